"""A model's equations as the solvers see them, with its units and its forcing applied once.

With x = S y, the equations R M S dy = R F(S y) dt + R g(S y) dW describe the same process. Solvers,
tolerances and bases see only y, so none of them depends on the units that the author chose.

A time of None means *at rest*: time zero, with the keys of [model] at their own values. So steady
states, eigenvalues and covariances never see a forcing.

The equations on land are replaced here too, for every model alike.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..bindings import Mat, PETSc, Vec
from ..compiling.kernel import Kernel
from ..compiling.time_argument import of_state_and_time
from ..linalg.layout import gather
from ..linalg.linear import constrained_rows, largest_over, local_rows
from ..model.base import Picture
from ..model.contract import ConstraintSolver, Model, StateSearch, set_sizes, vector_of
from ..model.functions import real_array
from ..model.land import Land
from ..model.sde_parts import SdeParts
from .sizes import groups_of, measure_sizes, power_of_two

Role = Literal["coordinate", "score"]

_SHARED = (
    "comm", "dm", "time_unit", "distributed", "is_order_one", "coordinate", "score", "draw_start",
    "branch_ranges", "diagnostic_labels", "state_labels", "_solver", "_parts",
)  # fmt: skip
_ORDINARY_MASS, _ORDINARY_CONSTRAINT = 1e2, 1e6
"""An equation is left as it is unless it is too large or too small by more than this factor."""


@dataclass(frozen=True)
class Units:
    """This rank's part of the diagonals of S and R. All are powers of two."""

    unknowns: np.ndarray
    equations: np.ndarray


class System(Model):
    """The equations of `original`, a model that is set up. Every call is collective over its ranks.

    It has the author's units until `in_units` gives it others. Its `coordinate`, `score` and
    `pictures` always keep the author's.

    Attributes:
        own: This system in the author's units, and with no [forcing].
        units: None for the author's.
        forcing: Gives the equations along paths, if the job has a [forcing].
        is_timed: Whether the drift or the noise depends on the time.
    """

    _columns: Vec
    _rows: Vec
    _in_user_units: Vec
    _mass: Mat
    _matrices: dict[str, Mat]

    def __init__(self, original: Model) -> None:
        self.original, self.own, self.is_timed = original, self, original._is_timed()
        self.units: Units | None = None
        self.forcing: Forcing | None = None
        self._time, self._land = 0.0, Land.of(original.dm)
        self._undo: Callable[[], None] | None = None
        vars(self).update({name: getattr(original, name) for name in _SHARED})
        if self._land and (draw := self.draw_start) is not None:
            self.draw_start = lambda generator, land=self._land: land.cleared(draw(generator))

    def forced_by(self, forcing: Forcing) -> System:
        system = copy.copy(self)
        vars(system).update(forcing=forcing, is_timed=True, _parts=forcing.parts)
        return system

    def in_units(self, units: Units | None) -> System:
        """A copy of this system, which has the author's units, in these."""
        if units is None:
            return self
        system = copy.copy(self)
        system.units, system._matrices = units, {}
        system._columns = vector_of(self.dm, units.unknowns)
        system._rows = vector_of(self.dm, units.equations)
        system._in_user_units = system._columns.duplicate()
        system._mass = system._scaled("mass", self.mass())
        if (draw := self.draw_start) is not None:
            system.draw_start = lambda generator: system.from_user(draw(generator))
        self.tell_sizes(units.unknowns)
        return system

    def tell_sizes(self, sizes: np.ndarray) -> None:
        """Have the differences and the kernel follow these sizes of this rank's unknowns."""
        for each in self, self.own, *(self.forcing.members if self.forcing else ()):
            set_sizes(each.dm, sizes)
            if each._parts is not None:
                each._parts.sizes = sizes

    def to_user(self, state: Vec) -> Vec:
        """A copy of a state, in the author's units."""
        return state.copy() if self.units is None else state * self._columns

    def from_user(self, state: Vec) -> Vec:
        """A copy of a state that has the author's units, in those of this system."""
        return self._land.cleared(state.copy() if self.units is None else state / self._columns)

    def whole(self, state: Vec) -> np.ndarray:
        """The whole of a state on every rank, in the author's units."""
        values = gather(self, own := self.to_user(state))
        own.destroy()
        return values

    def drift(self, state: Vec, time: float | None, out: Vec | None = None) -> Vec:
        """F(state, time), in `out` or else in a new vector."""
        out = state.duplicate() if out is None else out
        if self.forcing is None or time is None:
            self._at(time).residual(own := self._unscaled(state), out)
            self._land.hold(own, out)
        else:
            self.forcing.drift(self._unscaled(state), time, out)
        if self.units is not None:
            out.pointwiseMult(out, self._rows)
        return out

    def residual(self, state: Vec, out: Vec) -> None:
        self.drift(state, None, out)

    def jacobian(self, state: Vec, time: float | None = None) -> Mat:
        return self._matrix("jacobian", state, time)

    def noise(self, state: Vec, time: float | None = None) -> Mat:
        return self._matrix("noise", state, time)

    def mass(self) -> Mat:
        if self.units is not None:
            return self._mass
        return self._land.with_rows(self._at(None).mass(), 0.0)

    def preconditioning_matrix(self, state: Vec) -> Mat | None:
        """The model's own matrix at rest, which serves at any time."""
        matrix = self._at(None).preconditioning_matrix(self._unscaled(state))
        if matrix is None or self.units is None:
            return matrix
        return self._scaled("preconditioning", matrix)

    def _has_preconditioning_matrix(self) -> bool:
        return self.original._has_preconditioning_matrix()

    def observe(self, role: Role, state: Vec, time: float = 0.0) -> float:
        """The model's own coordinate or score. The job's [forcing] does not act on either.

        An `SDE`'s function gets an array, and any other model's its distributed vector.
        """
        function, parts, own = getattr(self, role), self._at(time)._parts, self.to_user(state)
        if parts is not None:
            value = parts.observed(function, role)(own.array_r, time)
        else:
            value = real_array(of_state_and_time(function, role)(own, time), role)
        own.destroy()
        return float(value.item())

    def claimed_gradient(self, state: Vec, time: float) -> Vec | None:
        """What the model gives as the gradient of its own coordinate, if anything."""
        if (function := self._at(time).coordinate_gradient) is None:
            return None
        gradient = self._land.cleared(function(self.to_user(state)))
        return gradient if self.units is None else gradient * self._columns

    def diagnostics(self, state: Vec, time: float | None = None) -> dict[str, float]:
        return self._at(time).diagnostics(self._unscaled(state))

    def conserved(self) -> list[Vec]:
        if self.units is None:
            return list(map(self._land.cleared, self._at(None).conserved()))
        scaled = [weights / self._rows for weights in self.own.conserved()]
        return [each / (each.norm(PETSc.NormType.INFINITY) or 1.0) for each in scaled]

    def distance_weights(self) -> Vec:
        """The author's weights, since they define the event. Only the distance's unit changes."""
        if self.units is None:
            return self._land.cleared(self._at(None).distance_weights())
        weights = self.own.distance_weights() * self._columns * self._columns
        return weights / float(power_of_two(weights.max()[1] or 1.0))

    def constraint_solver(self) -> ConstraintSolver | None:
        solver = self._at(None).constraint_solver()
        if solver is None or self.units is None:
            return solver
        algebraic = constrained_rows(self)
        rows, columns = self.units.equations[algebraic], self.units.unknowns[algebraic]

        def solve(right_side: np.ndarray, out: np.ndarray, transposed: bool) -> None:
            solver(right_side / (columns if transposed else rows), out, transposed)
            out /= rows if transposed else columns

        return solve

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        """The model's kernel, whose stored states keep the author's units."""
        if self.units is not None and self._parts is None:  # an SDE's kernel knows the sizes
            tolerance *= self.units.unknowns.min()
        kernel = (self.forcing or self._at(None)).kernel(step, theta, tolerance)
        if kernel is None or self.units is None:
            return kernel
        sizes = self.units.unknowns
        return replace(
            kernel,
            pack=lambda state: kernel.pack(state * sizes),
            unpack=lambda stored: kernel.unpack(stored) / sizes,
            adjoint=None,
        )

    def find_states(self, search: StateSearch) -> dict[str, Vec]:
        return {name: self.from_user(x) for name, x in self._at(None).find_states(search).items()}

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        return self._at(None).pictures(whole)

    def unknowns(self) -> int | None:
        return self.original.unknowns()

    def setup(self) -> None:
        raise TypeError("a system is made from a model that is set up")

    def before_next_use(self, undo: Callable[[], None]) -> None:
        """Have `undo` called before the author's model is next asked for anything."""
        self.own._undo = undo

    def _at(self, time: float | None) -> Model:
        """The author's model, which is told the time only if that has changed."""
        own = self.own
        if own._undo is not None:
            undo, own._undo = own._undo, None
            undo()
        if own.is_timed and own._time != (now := time or 0.0):
            self.original.set_time(now)
            own._time = now
        return self.original

    def _unscaled(self, state: Vec) -> Vec:
        if self.units is None:
            return state
        self._in_user_units.pointwiseMult(state, self._columns)
        return self._in_user_units

    def _matrix(self, name: str, state: Vec, time: float | None) -> Mat:
        if self.forcing is None:
            matrix = getattr(self._at(time), name)(self._unscaled(state))
            self._land.with_rows(matrix, -1.0 if name == "jacobian" else 0.0)
        else:
            matrix = self.forcing.matrix(name, self._unscaled(state), time)
        return matrix if self.units is None else self._scaled(name, matrix)

    def _scaled(self, name: str, matrix: Mat) -> Mat:
        """R · matrix · S, in a matrix that the next call of this name overwrites."""
        if name in self._matrices:
            self._matrices[name].destroy()
        scaled = self._matrices[name] = matrix.copy()
        scaled.diagonalScale(L=self._rows, R=None if name == "noise" else self._columns)
        return scaled


class Forcing(ABC):
    """The equations of a system in the author's units, under the job's [forcing].

    Attributes:
        members: The other systems that they are made of.
        parts: The functions that their kernel calls, if they are those of an `SDE`.
    """

    members: Sequence[System] = ()
    parts: SdeParts | None = None

    @abstractmethod
    def drift(self, state: Vec, time: float, out: Vec) -> None: ...

    @abstractmethod
    def matrix(self, name: str, state: Vec, time: float | None) -> Mat:
        """The "jacobian" or the "noise"."""

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        return None


def units_for(model: System, sizes: np.ndarray, state: Vec) -> Units | None:
    """The units that go with `sizes` near `state`, or None if the model's own do. Collective."""
    unknowns, mass = sizes[groups_of(model)], model.mass()
    model.tell_sizes(unknowns)
    columns = vector_of(model.dm, unknowns)

    def row_sizes(matrix: Mat) -> np.ndarray:
        scaled = matrix.copy()
        scaled.diagonalScale(R=columns)
        rows = abs(local_rows(scaled))
        scaled.destroy()
        return np.asarray(rows.max(axis=1).toarray()).ravel()

    weights = row_sizes(mass)
    is_algebraic = weights == 0
    equations = 1 / power_of_two(np.where(is_algebraic, 1.0, weights))
    equations[(unknowns == 1) & (abs(np.log(equations)) <= np.log(_ORDINARY_MASS))] = 1.0
    if largest_over(model.comm, float(is_algebraic.any())):
        # An algebraic equation is given the size of the fastest differential one.
        slopes = row_sizes(model.jacobian(state))
        rate = largest_over(model.comm, (slopes * equations)[~is_algebraic].max(initial=0.0))
        chosen = is_algebraic & (slopes > 0) & (slopes < np.inf)
        factors = power_of_two((rate if 0 < rate < np.inf else 1.0) / slopes[chosen])
        is_ordinary = abs(np.log(factors)) <= np.log(_ORDINARY_CONSTRAINT)
        equations[chosen] = np.where(is_ordinary & (sizes == 1).all(), 1.0, factors)
    is_changed = (unknowns != 1).any() or (equations != 1).any()
    return Units(unknowns, equations) if largest_over(model.comm, float(is_changed)) else None


def steady_units(model: System, states: Sequence[Vec]) -> Units | None:
    """The units in which to look for steady states near `states`. Collective."""
    if model.is_order_one:
        return None
    return units_for(model, measure_sizes(model, states, least_share=1.0).rounded, states[0])
