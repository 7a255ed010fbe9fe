"""The checks of a model with equations and of its job. Every call is collective."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..config.settings import Settings
from ..equilibria.newton import is_steady
from ..errors import InputError, TamsError, survivable
from ..farm.collective import on_root
from ..linalg.ksp import LinearSolver
from ..linalg.layout import gather, pattern
from ..linalg.linear import largest, residual
from ..linalg.slope_check import jacobian_error
from ..model.contract import Model
from ..model.grid import Grid, Term
from ..problem.equations import Setup
from ..problem.event import require_start_outside
from ..problem.fast_paths import (
    check_forcing,
    check_plain_model,
    kernel_difference,
    settle_functions,
)
from ..problem.probes import tolerated
from ..problem.starts import one_start, start_of
from ..stepping.noise import CHECK_STREAM, Stream
from ..stepping.stepper import Stepper
from ..stepping.theta import ThetaSolver
from ..system.system import Scaled
from .check import Check, Verdict, attempt
from .level import on_hits, settle_level
from .resolution import check_step
from .stability import check_start, drifting_unknown

_MIXED_UNITS = 1e3
_DRAWN_STARTS = 64


def check_suitability(setup: Setup, stepper: Stepper) -> None:
    """Refuse a job whose number would be wrong, and settle its level. Collective.

    `stepper` is that of the full model. What a user should know besides goes to `setup.notes`.
    """
    has_own_level = setup.settings.has_level
    check_forcing(setup)
    for doubt in on_states_file(setup):
        raise InputError(doubt, key="solver.states_file")
    if setup.model.coordinate is None:
        _require_like_units(setup)
    else:
        settle_level(setup)
    _require_start_outside(setup, stepper)
    check_step(setup)
    settle_level(setup)
    if has_own_level and (note := on_hits(setup)):
        setup.note(note)
    if setup.settings.sampler.assumes_stationarity:
        _require_stationarity(setup, stepper)
    check_start(setup)


def on_states_file(setup: Setup) -> Iterator[str]:
    """A sentence for each state that was read from a file and is not steady. Collective."""
    for name, state in setup.states.items() if setup.settings.states_file else ():
        if not tolerated(setup.model.comm, partial(is_steady, setup.model, state)):
            yield (
                f"{name} in {setup.settings.states_file} is no steady state of the model at these "
                "parameters, or cannot be shown to be one. Make the file with `tams states` for "
                "this job; a start that is not steady belongs in the model's find_states"
            )


def _require_start_outside(setup: Setup, stepper: Stepper) -> None:
    start, coordinate, values = start_of(setup, stepper), setup.runner(stepper).coordinate, []
    for number in range(_DRAWN_STARTS if callable(start) else 1):
        stepper.load(one_start(start, Stream(0, 0, CHECK_STREAM), number))
        values.append(coordinate.value(stepper))
    require_start_outside(setup.settings, values)


def _require_like_units(setup: Setup) -> None:
    model, own = setup.model, setup.own
    if not isinstance(model, Scaled):
        return
    weights = own.distance_weights().array_r
    parts = (np.sqrt(weights) * model.units.unknowns)[weights > 0]
    ends = model.comm.allgather((parts.min(initial=np.inf), parts.max(initial=0.0)))
    if (ratio := np.max(ends, axis=0)[1] / np.min(ends, axis=0)[0]) > _MIXED_UNITS:
        raise InputError(
            "the default reaction coordinate adds up the squares of unknowns that differ in size "
            f"by a factor of {ratio:.0e}, so it sees only the largest, and B depends on their "
            "units. Give the model a coordinate that says what tipping is, or distance_weights"
        )


def _require_stationarity(setup: Setup, stepper: Stepper) -> None:
    try:
        unknown = drifting_unknown(setup, stepper)
    except survivable(setup.model.comm.size > 1):  # the sampling reports it
        return
    if unknown is not None:
        raise InputError(
            f"the model is not stationary: over plain paths, unknown {unknown} is distributed "
            "differently early and late in the horizon, as under a ramp or a slow drift. "
            f"{setup.settings.sampler.estimator.title} needs a constant rate of tipping; "
            'use [sampling] method = "tams"',
            key="sampling.method",
        )


def check_model(settings: Settings, world: MPI.Comm) -> list[Check]:
    """A model is gathered on one rank for these, so check a large one on a coarse grid."""
    checks = on_root(world, lambda: _Examination(settings).on_one_rank())
    model = settings.model.family.describe()
    if model.distributed and world.size > 1 and checks[0].passed:
        checks.append(_same_on_any_ranks(model, world))
    return checks


class _Examination:
    def __init__(self, settings: Settings) -> None:
        self._setup = Setup(settings, MPI.COMM_SELF, None, lambda _: None)
        try:
            self._model = self._setup.model
        except Exception:  # the check of the states reports it
            self._model = self._setup.own

    def on_one_rank(self) -> list[Check]:
        checks = [attempt("shapes", self._shapes)]
        if checks[0].passed:
            checks.append(attempt("Jacobian", self._jacobian))
            if self._model.conserved():
                checks.append(attempt("conserved quantities", self._conserved))
            checks += [attempt("states and event", self._event), attempt("time step", self._step)]
            if all(check.passed for check in checks):
                checks.append(attempt("job", self._job))
        return checks

    @cached_property
    def _state(self) -> PETSc.Vec:
        """Near A if that can be found, and with no symmetry that could hide a mistake."""
        try:
            centre = self._setup.states["A"]
        except Exception:  # the check of the states reports it
            return pattern(self._model, 0)
        return centre + 0.02 * pattern(self._model, 0)

    def _shapes(self) -> Verdict:
        model, state = self._model, self._state
        size, columns = state.getSize(), model.noise(state).getSize()[1]
        for name, matrix, shape in (
            ("Jacobian", model.jacobian(state), (size, size)),
            ("mass matrix", model.mass(), (size, size)),
            ("noise matrix", model.noise(state), (size, columns)),
        ):
            if matrix.getSize() != shape:
                return False, f"the {name} has shape {matrix.getSize()}, not {shape}"
        if largest(residual(model, state)) == np.inf:
            return False, "the residual is not finite near the start"
        return True, f"{size} unknowns, {columns} Wiener processes"

    def _jacobian(self) -> Verdict:
        with suppress(Exception):  # the check of the states reports it
            if fault := self._setup.jacobian_fault:
                return False, fault
        error, row = jacobian_error(self._model, self._state)
        if not error < 1e-4:
            return False, f"{row} is off by {error:.1e} from finite differences"
        return True, f"within {error:.0e} of finite differences"

    def _conserved(self) -> Verdict:
        drift = residual(self._model, self._state)
        leak = max(
            abs(c.dot(drift)) / (abs(c).dot(abs(drift)) or 1.0) for c in self._model.conserved()
        )
        return leak < 1e-9, f"the drift changes them by {leak:.0e} of its size"

    def _event(self) -> Verdict:
        setup = self._setup
        stepper = setup.full_stepper()
        settle_level(setup)
        coordinate, values = setup.runner(stepper).coordinate, {}
        for name, state in setup.states.items():
            stepper.load(stepper.pack(state))
            values[name] = coordinate.value(stepper)
        level, sign = setup.settings.target[:2]
        listed = ", ".join(f"{value:.3g} at {name}" for name, value in values.items())
        is_outside = sign * values["A"] <= sign * level or setup.settings.event.at_horizon
        holds = is_outside and sign * level < sign * values.get("B", sign * np.inf)
        return holds, f"the reaction coordinate is {listed}; the level is {level:g}"

    def _job(self) -> Verdict:
        """The checks that a run makes before it samples."""
        check_suitability(setup := self._setup, setup.full_stepper())
        passed = f"the steps resolve the model, and the level is {setup.settings.event.level:g}"
        return True, ". Note: ".join([passed, *setup.notes])

    def _step(self) -> Verdict:
        scheme, start = self._setup.scheme, self._setup.states["A"]
        solver = ThetaSolver(self._model, scheme, start)
        solver.normals.setArray(Stream(0, 0, 0).normals(0, 0, solver.normals.getSize()))
        solver.advance_carefully()
        if self._model.kernel(scheme.dt, scheme.theta, scheme.tolerance) is None:
            return True, "converges on the petsc engine; there is no compiled kernel"
        twin = self._setup.as_compiled()
        check_plain_model(twin)
        if difference := settle_functions(twin) or kernel_difference(twin):
            return False, difference
        if not twin.kernel_converges():
            return True, "converges on the petsc engine, but not in the compiled kernel"
        return not twin.notes, " ".join(twin.notes) or "the compiled and petsc engines agree"


def _same_on_any_ranks(model: Model, world: MPI.Comm) -> Check:
    def products(comm: MPI.Comm) -> dict[str, np.ndarray]:
        made = model.on(comm)
        state, direction = pattern(made, 0), pattern(made, 1)
        normals = made.noise(state).createVecRight()
        normals.setArray(Stream(0, 0, 0).normals(2, normals.owner_range[0], normals.local_size))
        return {
            "residual": gather(made, residual(made, state)),
            "Jacobian": gather(made, made.jacobian(state) * direction),
            "mass matrix": gather(made, made.mass() * direction),
            "noise matrix": gather(made, made.noise(state) * normals),
        }

    whole, spread = on_root(world, lambda: products(MPI.COMM_SELF)), products(world)
    for name, values in whole.items():
        if not np.allclose(
            spread[name], values, rtol=0, atol=1e-10 * np.nanmax(np.abs(values)), equal_nan=True
        ):
            return Check(
                "rank counts", False, f"the {name} differs between 1 and {world.size} ranks"
            )
    return Check("rank counts", True, f"the same equations on 1 and {world.size} ranks")


def check_petsc(world: MPI.Comm) -> list[Check]:
    """Collective."""
    return [_scalars(), _solver(world)]


def _scalars() -> Check:
    kind = np.dtype(PETSc.ScalarType)
    return Check("PETSc's numbers", kind == np.float64, f"{kind}; float64 is needed")


def _solver(world: MPI.Comm) -> Check:
    """Solve a small system on all ranks, and compare with the solution that it was made from."""
    grid = Grid(world, (8 * world.size,), ("u",))
    matrix = grid.matrix(
        Term("u", "u", (shift,), weight) for shift, weight in ((-1, -1), (0, 2), (1, -1))
    )
    exact, found = grid.vector(u=np.cos(grid.index("u"))), grid.vector()
    solver = LinearSolver(world, "")
    try:
        solver.factor(matrix)
        solver.solve(matrix * exact, found, 1e-12)
    except (TamsError, PETSc.Error) as error:
        return Check("linear solver", False, str(error))
    error_size = largest(found - exact)
    mumps = (
        "with MUMPS"
        if PETSc.Sys.hasExternalPackage("mumps")
        else "no MUMPS, so LU is not distributed"
    )
    return Check("linear solver", error_size < 1e-6, f"error {error_size:.0e}; {mumps}")
