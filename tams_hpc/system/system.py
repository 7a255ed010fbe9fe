"""A model in units that make its unknowns and equations of order one.

With x = S y, the equations R M S dy = R F(S y) dt + R g(S y) dW describe the same process. Solvers,
tolerances and bases see only y, so none of them depends on the units that the author chose.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..compiling.kernel import Kernel
from ..linalg.layout import gather
from ..linalg.linear import differential_rows, largest_over, local_rows
from ..model.base import SOLVER_KIND, Picture
from ..model.contract import ConstraintSolver, Model, StateSearch
from ..model.sde import SDE, parts_of
from ..model.sde_parts import SdeParts
from .sizes import groups_of, measure_sizes, power_of_two, tell_sizes

_SHARED = (
    "comm", "dm", "time_unit", "distributed", "coordinate", "score", "draw_start",
    "branch_ranges", "diagnostic_labels", "state_labels",
)  # fmt: skip


class Wrapped(Model):
    """Passes every call on to `inner`, which is set up.

    Attributes:
        members: The set-up models whose equations it is made of.
        parts: The functions that its kernel calls, if it is that of an `SDE`.
        is_forced: Whether it adds a dependence on time of its own.
    """

    parts: SdeParts | None = None
    is_forced = False

    def __init__(self, inner: Model) -> None:
        self.inner = inner
        self.members: Sequence[Model] = [inner]
        vars(self).update({name: getattr(inner, name) for name in _SHARED})
        vars(self)[SOLVER_KIND] = vars(inner).get(SOLVER_KIND, "auto")

    def setup(self) -> None:
        raise TypeError("this model is made from one that is set up")

    def set_time(self, time: float) -> None:
        for member in self.members:
            member.set_time(time)

    def rest(self) -> None:
        """Go back to the model that the steady states belong to."""
        for member in self.members:
            rest(member)

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self.inner.residual(state, out)

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        return self.inner.jacobian(state)

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self.inner.noise(state)

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        return self.inner.find_states(search)

    def mass(self) -> PETSc.Mat:
        return self.inner.mass()

    def conserved(self) -> list[PETSc.Vec]:
        return self.inner.conserved()

    def distance_weights(self) -> PETSc.Vec:
        return self.inner.distance_weights()

    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]:
        return self.inner.diagnostics(state)

    def branch_measure(self, diagnostics: dict[str, float]) -> tuple[str, float]:
        return self.inner.branch_measure(diagnostics)

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        return self.inner.pictures(whole)

    def constraint_solver(self) -> ConstraintSolver | None:
        return self.inner.constraint_solver()


def original(model: Model) -> Model:
    """The model as its author wrote it."""
    return original(model.inner) if isinstance(model, Wrapped) else model


def rest(model: Model) -> None:
    """Put `model` at time zero, with none of the job's [forcing]."""
    if isinstance(model, Wrapped):
        model.rest()
    else:
        model.set_time(0.0)


# Models whose equations change with time.
#
# Outside `at_time` a model is *at rest*: at time zero, and with the keys of [model] at their own
# values. So steady states, eigenvalues and covariances never see a forcing.


def is_timed(model: Model) -> bool:
    """Whether the drift or the noise of `model`, which need not be set up, depends on the time."""
    if isinstance(model, Wrapped):
        return model.is_forced or is_timed(model.inner)
    plain, parts = SDE if isinstance(model, SDE) else Model, parts_of(model)
    has_own = "set_time" in vars(model) or type(model).set_time is not plain.set_time
    return has_own or (parts is not None and parts.is_timed)


@contextmanager
def at_time(model: Model, time: float) -> Iterator[None]:
    model.set_time(time)
    try:
        yield
    finally:
        rest(model)


_ORDINARY_MASS, _ORDINARY_CONSTRAINT = 1e2, 1e6
"""An equation is left as it is unless it is too large or too small by more than this factor."""


@dataclass(frozen=True)
class Units:
    """This rank's part of the diagonals of S and R. All are powers of two."""

    unknowns: np.ndarray
    equations: np.ndarray


def units_for(model: Model, sizes: np.ndarray, state: PETSc.Vec) -> Units | None:
    """The units that go with `sizes` near `state`, or None if the model's own do. Collective."""
    unknowns, mass = sizes[groups_of(model)], model.mass()
    tell_sizes(model, unknowns)
    columns = _vector(model, unknowns)

    def row_sizes(matrix: PETSc.Mat) -> np.ndarray:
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


def steady_units(model: Model, states: Sequence[PETSc.Vec]) -> Units | None:
    """The units in which to look for steady states near `states`. Collective."""
    if model.is_order_one:
        return None
    return units_for(model, measure_sizes(model, states, least_share=1.0).rounded, states[0])


def in_units(model: Model, units: Units | None) -> Model:
    """`model`, which is set up, in these units."""
    return model if units is None else Scaled(model, units)


def to_own(model: Model, state: PETSc.Vec) -> PETSc.Vec:
    """A copy of a state of `model`, in the author's units."""
    own = state.copy()
    if isinstance(model, Scaled):
        own.array[:] *= model.units.unknowns
    return own


def from_own(model: Model, own: PETSc.Vec) -> PETSc.Vec:
    """A copy of a state in the author's units, as one of `model`."""
    state = own.copy()
    if isinstance(model, Scaled):
        state.array[:] /= model.units.unknowns
    return state


def gather_own(model: Model, state: PETSc.Vec) -> np.ndarray:
    """All of a state on every rank, in the author's units, as users see it. Collective."""
    own = to_own(model, state)
    whole = gather(model, own)
    own.destroy()
    return whole


class Scaled(Wrapped):
    """`inner` in other `units`. Its `coordinate`, `score` and `pictures` keep the author's."""

    def __init__(self, inner: Model, units: Units) -> None:
        super().__init__(inner)
        self.units, self.parts = units, parts_of(inner)
        if (draw := inner.draw_start) is not None:
            self.draw_start = lambda generator: from_own(self, draw(generator))
        tell_sizes(inner, units.unknowns)
        self._columns, self._rows = _vector(self, units.unknowns), _vector(self, units.equations)
        self._own = self._columns.duplicate()
        self._matrices: dict[str, PETSc.Mat] = {}
        self._mass = self._scaled("mass", inner.mass(), self._columns)

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        return {name: from_own(self, x) for name, x in self.inner.find_states(search).items()}

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self.inner.residual(self._in_own(state), out)
        out.pointwiseMult(out, self._rows)

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._scaled("jacobian", self.inner.jacobian(self._in_own(state)), self._columns)

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._scaled("noise", self.inner.noise(self._in_own(state)), None)

    def mass(self) -> PETSc.Mat:
        return self._mass

    def conserved(self) -> list[PETSc.Vec]:
        scaled = [weights / self._rows for weights in self.inner.conserved()]
        return [each / (each.norm(PETSc.NormType.INFINITY) or 1.0) for each in scaled]

    def distance_weights(self) -> PETSc.Vec:
        """The distance stays the author's, since it defines the event; only its unit changes."""
        weights = self.inner.distance_weights() * self._columns * self._columns
        return weights / float(power_of_two(weights.max()[1] or 1.0))

    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]:
        return self.inner.diagnostics(self._in_own(state))

    def constraint_solver(self) -> ConstraintSolver | None:
        solver = self.inner.constraint_solver()
        if solver is None:
            return None
        algebraic = differential_rows(self._mass).array_r == 0
        rows, columns = self.units.equations[algebraic], self.units.unknowns[algebraic]

        def solve(right_side: np.ndarray, out: np.ndarray, transposed: bool) -> None:
            solver(right_side / (columns if transposed else rows), out, transposed)
            out /= rows if transposed else columns

        return solve

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        """Stored states stay in the author's units. Only an SDE's kernel knows the sizes."""
        sizes = self.units.unknowns
        if self.parts is None:
            tolerance *= sizes.min()
        kernel = self.inner.kernel(step, theta, tolerance)
        if kernel is None:
            return None
        return replace(
            kernel,
            pack=lambda state: kernel.pack(state * sizes),
            unpack=lambda stored: kernel.unpack(stored) / sizes,
            adjoint=None,
        )

    def _in_own(self, state: PETSc.Vec) -> PETSc.Vec:
        self._own.pointwiseMult(state, self._columns)
        return self._own

    def _scaled(self, name: str, matrix: PETSc.Mat, columns: PETSc.Vec | None) -> PETSc.Mat:
        """R · matrix · columns, in a matrix that the next call of this name overwrites."""
        if name in self._matrices:
            self._matrices[name].destroy()
        scaled = self._matrices[name] = matrix.copy()
        scaled.diagonalScale(L=self._rows, R=columns)
        return scaled


def _vector(model: Model, values: np.ndarray) -> PETSc.Vec:
    vector = model.dm.createGlobalVec()
    vector.setArray(values)
    return vector
