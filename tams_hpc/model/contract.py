"""The contract between the framework and a model  M dX = F(X) dt + g(X) dW."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, Protocol, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ..bindings import DMDA, MPI, Comm, Mat, PETSc, Vec, start_petsc
from ..compiling.code_cache import forget_stale_code
from ..compiling.kernel import Kernel
from ..compiling.time_argument import takes_time
from ..errors import InputError
from ..farm.collective import end_job_on_crash
from ..farm.launcher import no_network_if_alone
from .base import REASSIGNED, AnyModel, Picture
from .differences import step_length
from .functions import refusing_complex
from .land import Land
from .sde_parts import SdeParts
from .store import Store

_DRAWN_STARTS = 64


class StateSearch(Protocol):
    """The tools with which a model finds its steady states. Every call is collective.

    Keyword arguments set model parameters for that call; the others keep the job's values.
    """

    def newton(self, guess: Vec, **parameters: Any) -> Vec:
        """The steady state near `guess`."""

    def relax(self, start: Vec, first_step: float, **parameters: Any) -> Vec:
        """The steady state that implicit Euler steps of growing length reach from `start`."""

    def follow(
        self, state: Vec, parameter: str, start: float, stop: float, **parameters: Any
    ) -> Vec:
        """Continue a steady state as `parameter` goes from `start` to `stop`, short of any fold."""

    def round_fold(self, state: Vec, parameter: str, direction: int) -> Vec | None:
        """Continue a steady state through the next fold and back to the job's `parameter`.

        `direction` is +1 or -1. The result is None if the branch does not come back.
        """

    def interpolate(self, state: Vec, source: Model, target: Model) -> Vec:
        """A state of `source` on the grid of `target`, as a guess. Both models are set up."""

    def refuse(self, message: str, key: str | None = None) -> None:
        """Say that A or B does not exist at these parameters. This raises an `InputError`, but
        returns if any steady state will do, as for a bifurcation diagram; go on with what is left.
        """


class ConstraintSolver(Protocol):
    """Solves K y = r, where K is the block of the Jacobian in the algebraic rows and columns.

    It serves as a preconditioner, so an error costs iterations but no accuracy. It must be linear
    in r, and is collective over the model's ranks.
    """

    def __call__(self, right_side: np.ndarray, out: np.ndarray, transposed: bool) -> None:
        """Write y to `out`, for Kᵀ if `transposed`. Both arrays hold this rank's algebraic
        entries, in the order that they have in a state.
        """


class Model(AnyModel, ABC):
    """A model whose state is spread over the ranks of a communicator.

    Write a subclass as a dataclass: its fields are the keys of the job's `[model]` section.
    Constructing it only checks them; `setup` builds the distributed objects.

    Every method is collective over `comm`. Returned matrices belong to the model, which may
    overwrite them in the next call; returned vectors belong to the caller. Any units will do.
    """

    comm: Comm
    dm: DMDA

    time_unit: ClassVar[str] = "time units"
    distributed: ClassVar[bool] = True
    """Whether a state is spread over ranks. If not, a group's ranks share out its paths."""
    is_order_one: ClassVar[bool] = False
    """Whether to solve the unknowns and equations as they are, with absolute tolerances."""

    coordinate: Callable[..., float] | None = None
    """An optional `coordinate(state)` to replace the default one. B is then optional too."""
    coordinate_gradient: Callable[[Vec], Vec] | None = None
    """An optional `coordinate_gradient(state)`, in place of two calls for each unknown."""
    score: Callable[..., float] | None = None
    """An optional `score(state, time)`, which steers the sampling in place of the coordinate."""
    draw_start: Callable[..., Vec] | None = None
    """An optional `draw_start(generator)`, which gives starts in place of A, alike on all ranks."""
    branch_ranges: Mapping[str, tuple[float, float]] = MappingProxyType({})
    """The ranges that `tams branch` covers by default. The first key is its default parameter."""
    diagnostic_labels: Mapping[str, str] = MappingProxyType({})
    """What a report's figures call each diagnostic, with its unit. Default: its name."""
    state_labels: Mapping[str, str] = MappingProxyType({})
    """A few words for a report on what "A", "B" and "C" are."""

    problem_type = "tams_hpc.equations.problem:EquationsProblem"
    _solver = "auto"
    """The job's [solver] kind, once the model is set up."""
    _parts = cast(SdeParts | None, None)
    """The functions that it is made of, if it is an `SDE`."""
    _folder = Path()
    """The folder of the job file."""
    _store = cast(Store | None, None)
    """The results of `stored`, which the models of one job share."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not cls.__module__.startswith("tams_hpc."):
            start_ranks()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (attributes := vars(self)):
            attributes[REASSIGNED] = attributes.get(REASSIGNED, frozenset()) | {name}
        super().__setattr__(name, value)

    def on(self, comm: Comm) -> Self:
        """A copy of this model that is set up on `comm`."""
        return self._on(comm, self._store or Store(), self._folder)

    def _on(self, comm: Comm, store: Store, folder: Path) -> Self:
        model = copy.copy(self)
        model.comm = comm
        vars(model).update(_store=store, _folder=folder)
        anchor(comm)
        forget_stale_code()
        with refusing_complex():
            model.setup()
            model.set_time(0.0)
        return model

    def path_to(self, name: str) -> Path:
        """The file that a key names. A relative name starts at the job file. For `setup`."""
        return self._folder / Path(name).expanduser()

    def stored(self, function: Callable[..., Any], *arguments: Any) -> dict[str, np.ndarray]:
        """What `function(self.comm, *arguments)` returns: whole arrays, by name. For `setup`.

        It is computed once for all the models of a job, and kept with the job's set-up. So it must
        depend on nothing but its arguments, and not on the number of ranks.
        """
        return (self._store or Store()).get(self, function, arguments)

    @abstractmethod
    def setup(self) -> None:
        """Set `self.dm` to a DMDA on `self.comm`, and build whatever else the methods need."""

    @abstractmethod
    def residual(self, state: Vec, out: Vec) -> None:
        """Write F(state) to `out`."""

    @abstractmethod
    def noise(self, state: Vec) -> Mat:
        """g(state), one column per Wiener process, numbered alike on any rank count."""

    def jacobian(self, state: Vec) -> Mat:
        """dF/dx, with the same pattern of entries at every state, the diagonal included.

        Default: differences of `residual`, which must reach no further than the DMDA's stencil.
        """
        return coloured_jacobian(self.dm, self.residual, state)

    def _is_timed(self) -> bool:
        """Whether the drift or the noise depends on the time. The model need not be set up."""
        return "set_time" in vars(self) or type(self).set_time is not Model.set_time

    def _takes_time(self) -> bool:
        return self._is_timed() or takes_time(self.coordinate)

    def _use_differences(self) -> None:
        """Have this set-up model take its Jacobian by differences, whatever it defines."""
        vars(self)["jacobian"] = lambda state: Model.jacobian(self, state)

    def find_states(self, search: StateSearch) -> dict[str, Vec]:
        """The steady states "A" (the start), "B" (the target) and, if known, the saddle "C".

        A model with a `coordinate` needs only a start, steady or not. Default: the mean draw.
        """
        if self.draw_start is None:
            raise InputError(
                'the model has no start: give it find_states, which returns {"A": start}, or '
                "draw_start"
            )
        mean, generator = self.dm.createGlobalVec(), np.random.default_rng(0)
        for _ in range(_DRAWN_STARTS):
            mean.axpy(1 / _DRAWN_STARTS, self.draw_start(generator))
        return {"A": mean}

    def set_time(self, time: float) -> None:
        """Make the other methods those of this time. Define it only if they depend on the time.

        It is called a few times in each step, in any order of times, and is not collective.
        """

    def mass(self) -> Mat:
        """The constant matrix M. A row of zeros marks an algebraic equation. Default: identity."""
        return diagonal_matrix(vector_of(self.dm, 1.0))

    def conserved(self) -> list[Vec]:
        """Vectors c with c·F(x) = 0 for every x, so that no drift changes c·Mx.

        Each one makes the Jacobian singular. Steady states keep the value of the first guess.
        """
        return []

    def distance_weights(self) -> Vec:
        """The weights of the squared unknowns in the reaction coordinate. Default: all one."""
        return vector_of(self.dm, 1.0)

    def diagnostics(self, state: Vec) -> dict[str, float]:
        """A few numbers that describe a state, the same on every rank."""
        wet = state.array_r[Land.of(self.dm).is_wet(state.getLocalSize())]
        ends = self.comm.allgather((wet.min(initial=np.inf), wet.max(initial=-np.inf)))
        return {"minimum": float(np.min(ends, 0)[0]), "maximum": float(np.max(ends, 0)[1])}

    def branch_measure(self, diagnostics: dict[str, float]) -> tuple[str, float]:
        """The label and the value of a bifurcation diagram's vertical axis. Not collective."""
        return next(iter(diagnostics.items()))

    def unknowns(self) -> int | None:
        """The length of a state. Called before `setup`, to refuse a job that cannot fit at once."""
        return None

    def coarser(self) -> Mapping[str, Any] | None:
        """The parameters that give this model on a coarser grid, or None on the coarsest.

        The states are then found there and corrected here, and large ones are drawn there. Not
        collective.
        """
        return None

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        """What to draw of a state, by title. Not collective: `whole` is the gathered vector."""
        return field_pictures(self.dm, whole.reshape(*self.dm.getSizes()[::-1], -1))

    def constraint_solver(self) -> ConstraintSolver | None:
        """A fast solver of the algebraic equations. Time steps then use a field split, not LU.

        That pays if, within one step, the algebraic unknowns act back only weakly on the others.
        """
        return None

    def preconditioning_matrix(self, state: Vec) -> Mat | None:
        """A local approximation of dF/dx, in which the algebraic unknowns follow the others.

        It has the Jacobian's shape, and only its differential rows and columns are read. Iterative
        solves are then preconditioned by it, with a coarse correction. An error in it costs
        iterations but no accuracy. A model with algebraic equations needs a `constraint_solver`.
        """
        return None

    def _has_preconditioning_matrix(self) -> bool:
        return type(self).preconditioning_matrix is not Model.preconditioning_matrix

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        """A compiled theta step of the whole model on one core, if there is one. Not collective."""
        return None


def field_pictures(dm: DMDA, cells: np.ndarray) -> dict[str, Picture]:
    """A picture of each field, in the middle plane if there are three axes. Fields come last.

    `cells` may cover the grid of `dm` more coarsely. Land is left blank.
    """
    if (mask := Land.of(dm).mask) is not None:
        shapes = zip(cells.shape, mask.shape, strict=False)
        centres = np.ix_(*((2 * np.arange(n) + 1) * whole // (2 * n) for n, whole in shapes))
        cells = np.where(mask[centres][..., np.newaxis], cells, np.nan)
    if cells.ndim == 4:
        cells = cells[len(cells) // 2]
    lengths = zip(cells.shape[:-1], dm.getSizes()[cells.ndim - 2 :: -1], strict=True)
    axes = {
        f"cell along axis {i}": np.arange(n) if n == whole else (np.arange(n) + 0.5) * whole / n
        for i, (n, whole) in enumerate(lengths)
    }
    return {
        dm.getFieldName(i) or f"field {i}": Picture(cells[..., i], axes) for i in range(dm.getDof())
    }


def diagonal_matrix(diagonal: Vec) -> Mat:
    """The sparse matrix with this diagonal. Collective."""
    sizes = diagonal.getSizes()
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=(1, 0), comm=diagonal.comm)
    matrix.setDiagonal(diagonal)
    matrix.assemble()
    return matrix


# Keeping PETSc's private copy of a communicator alive on all ranks alike.
#
# PETSc frees that copy with the last object on it, and makes a new one collectively for the next.
# But Python collects garbage at other moments on each rank, so an object may outlive its twins. Its
# rank would then keep the old copy, and the others would wait for ever for it to join in a new one.


@cache
def _key() -> int:
    return int(MPI.Comm.Create_keyval())


def anchor(comm: Comm) -> None:
    """Give `comm` an empty object that stays, unless it has one. Collective."""
    if comm.size > 1 and comm.Get_attr(_key()) is None:
        comm.Set_attr(_key(), PETSc.Vec().create(comm))


def release(comm: Comm) -> None:
    """Take that object away, from a `comm` that is about to be freed. Collective."""
    if (held := comm.Get_attr(_key())) is not None:
        held.destroy()
        comm.Delete_attr(_key())


# The Jacobian of a model on a DMDA, by PETSc's finite differences.
#
# Unknowns that share no equation get one *colour* and are nudged together. So it takes as many
# values of F as the stencil has entries, on any grid.

Residual = Callable[[Vec, Vec], None]

_DIFFERENCES, _SIZES = "tams_differences", "tams_sizes"
_PREFIX = "tams_coloured_"
_STRETCH = 4.0
"""PETSc nudges by the root of the rounding error, which is short for a size that is a guess."""


def coloured_jacobian(dm: DMDA, residual: Residual, state: Vec) -> Mat:
    """dF/dx at `state`, in a matrix that the next call on this `dm` overwrites. Collective."""
    if (differences := dm.getAttr(_DIFFERENCES)) is None:
        dm.setAttr(_DIFFERENCES, differences := _Differences(dm.clone()))
    return differences.at(residual, state, sizes_of(dm))


def sizes_of(dm: DMDA) -> Any:
    """The sizes that were set for `dm`, or None."""
    return dm.getAttr(_SIZES)


def set_sizes(dm: DMDA, sizes: np.ndarray) -> None:
    """Have the nudges follow these sizes of this rank's unknowns."""
    dm.setAttr(_SIZES, sizes)


class _Differences:
    """PETSc differentiates y ↦ F(x + lengths · y) at zero, so its nudges suit any units."""

    def __init__(self, dm: DMDA) -> None:
        self._matrix, self._snes = dm.createMatrix(), PETSc.SNES().create(dm.comm)
        self._zero, self._lengths, self._moved, self._value = (
            dm.createGlobalVec() for _ in range(4)
        )
        self._snes.setOptionsPrefix(_PREFIX)
        self._snes.setDM(dm)
        self._fields = dm.getDof()
        # The DMDA's own colouring wraps round only if the stencil divides the axis.
        self._wraps = PETSc.DM.BoundaryType.PERIODIC in dm.getBoundaryType()
        # PETSc keeps the first function that it is given, so that one looks the present one up.
        self._now = now = list[Residual]()
        self._snes.setFunction(lambda _, y, out: now[0](y, out), self._value)
        self._snes.setJacobian(None, self._matrix)
        self._snes.setUseFD(True)
        self._snes.setSolution(self._zero)
        self._snes.setUp()

    def at(self, residual: Residual, state: Vec, sizes: np.ndarray | None) -> Mat:
        sizes = self._magnitudes(state) if sizes is None else sizes
        self._lengths.setArray(_STRETCH * step_length(state.array_r, sizes))

        def moved(y: Vec, out: Vec) -> None:
            self._moved.pointwiseMult(y, self._lengths)
            self._moved.axpy(1.0, state)
            residual(self._moved, out)

        options = PETSc.Options(_PREFIX)
        options["snes_fd_color_use_mat"] = self._wraps
        self._now.append(moved)
        try:
            self._snes.computeFunction(self._zero, self._value)  # which the differences start from
            self._snes.computeJacobian(self._zero, self._matrix)
        finally:
            self._now.clear()
            del options["snes_fd_color_use_mat"]
        self._lengths.reciprocal()
        self._matrix.diagonalScale(R=self._lengths)
        return self._matrix

    def _magnitudes(self, state: Vec) -> np.ndarray:
        """The sizes of the unknowns. Until they are measured, the largest value of each field."""
        mine = abs(state.array_r).reshape(-1, self._fields).max(axis=0, initial=0.0)
        largest = np.max(state.comm.tompi4py().allgather(mine), axis=0)
        return np.resize(np.where(largest > 0, largest, 1.0), state.getLocalSize())


def vector_of(dm: DMDA, values: ArrayLike) -> Vec:
    """A new vector on `dm` with these values in this rank's part, or with one value throughout."""
    vector = dm.createGlobalVec()
    vector.array[:] = values
    return vector


@cache
def start_ranks() -> None:
    """Start PETSc as a model is defined: all ranks do that, and only some may go on to use it."""
    with no_network_if_alone():
        start_petsc()
    end_job_on_crash()
