"""The checks of a model with equations and of its job. Every call is collective."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ..bindings import MPI, Comm, Vec
from ..config.settings import Settings
from ..equilibria.newton import is_steady
from ..errors import InputError, survivable
from ..farm.collective import on_root
from ..linalg.layout import gather, pattern
from ..linalg.linear import largest, residual
from ..linalg.slope_check import jacobian_error
from ..messages import saying
from ..model.contract import Model
from ..problem.equations import E, Equations
from ..problem.event import require_level, require_start_outside
from ..problem.fast_paths import (
    check_forcing,
    check_plain_model,
    kernel_difference,
    settle_functions,
)
from ..problem.probes import tolerated
from ..problem.problem import Check, attempt
from ..problem.starts import one_start, start_of
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.stepper import Stepper
from ..stepping.theta import ThetaSolver
from .level import on_hits, with_level
from .resolution import check_step
from .stability import check_start, drifting_unknown

_MIXED_UNITS = 1e3
_DRAWN_STARTS = 64


def checked_job(problem: E, stepper: Stepper) -> E:
    """The problem with its level settled. A job whose number would be wrong is refused.

    `stepper` steps the full model. Any warnings go to the problem's notes.
    """
    has_own_level = problem.settings.has_level
    check_forcing(problem)
    for doubt in on_states_file(problem):
        raise InputError(doubt, key="solver.states_file")
    if problem.system.coordinate is None:
        _require_like_units(problem)
    else:
        require_level(problem.settings)
    _require_start_outside(problem, stepper)
    check_step(problem)
    problem = with_level(problem)
    if has_own_level and (note := on_hits(problem)):
        problem.note(note)
    if problem.settings.sampler.assumes_stationarity:
        _require_stationarity(problem, stepper)
    check_start(problem)
    return problem


def on_states_file(problem: Equations) -> Iterator[str]:
    """A sentence for each state that was read from a file and is not steady. Collective."""
    for name, state in problem.states.items() if problem.settings.states_file else ():
        if not tolerated(problem.system.comm, partial(is_steady, problem.system, state)):
            yield (
                f"{name} in {problem.settings.states_file} is no steady state of the model at "
                "these parameters, or cannot be shown to be one. Make the file with `tams states` "
                "for this job; a start that is not steady belongs in the model's find_states"
            )


def _require_start_outside(problem: Equations, stepper: Stepper) -> None:
    start, coordinate, values = start_of(problem, stepper), problem.runner(stepper).coordinate, []
    for number in range(_DRAWN_STARTS if callable(start) else 1):
        stepper.load(one_start(start, Noise(0, 0, CHECK_STREAM), number))
        values.append(coordinate.value(stepper))
    require_start_outside(problem.settings, values)


def _require_like_units(problem: Equations) -> None:
    model, own = problem.system, problem.own
    if model.units is None:
        return
    weights = own.distance_weights().array_r
    parts = (np.sqrt(weights) * model.units.unknowns)[weights > 0]
    ends = model.comm.allgather((parts.min(initial=np.inf), parts.max(initial=0.0)))
    if (ratio := np.max(ends, axis=0)[1] / np.min(ends, axis=0)[0]) > _MIXED_UNITS:
        raise InputError(
            "the default reaction coordinate adds up the squares of unknowns that differ in size "
            f"by a factor of {ratio:.0e}, so it sees only the largest, and B depends on their "
            "units. Give the model a coordinate that says what tipping is"
            + ("" if own._parts else ", or distance_weights")
        )


def _require_stationarity(problem: Equations, stepper: Stepper) -> None:
    try:
        unknown = drifting_unknown(problem, stepper)
    except survivable(problem.system.comm.size > 1):  # the sampling reports it
        return
    if unknown is not None:
        raise InputError(
            f"the model is not stationary: over plain paths, unknown {unknown} is distributed "
            "differently early and late in the horizon, as under a ramp or a slow drift. "
            f"{problem.settings.sampler.estimator.title} needs a constant rate of tipping; "
            'use [sampling] method = "tams"',
            key="sampling.method",
        )


def check_model(whole: Callable[[], Equations], settings: Settings, world: Comm) -> list[Check]:
    """The checks of `tams doctor`. The first rank makes most of them, on the `whole` problem."""
    with saying(None):
        checks = on_root(world, lambda: _Examination(whole()).on_one_rank())
    model = settings.model.family.describe()
    if model.distributed and world.size > 1 and checks[0].passed:
        checks.append(_same_on_any_ranks(model, world))
    return checks


class _Examination:
    def __init__(self, problem: Equations) -> None:
        self._problem = problem
        try:
            self._model = self._problem.system
        except Exception:  # the check of the states reports it
            self._model = self._problem.own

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
    def _state(self) -> Vec:
        """Near A if that can be found, and with no symmetry that could hide a mistake."""
        try:
            centre = self._problem.states["A"]
        except Exception:  # the check of the states reports it
            return pattern(self._model, 0)
        return centre + 0.02 * pattern(self._model, 0)

    def _shapes(self) -> tuple[bool, str]:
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

    def _jacobian(self) -> tuple[bool, str]:
        with suppress(Exception):  # the check of the states reports it
            if fault := self._problem.jacobian_faults[0]:
                return False, fault
        error, row = jacobian_error(self._model, self._state)
        if not error < 1e-4:
            return False, f"{row} is off by {error:.1e} from finite differences"
        return True, f"within {error:.0e} of finite differences"

    def _conserved(self) -> tuple[bool, str]:
        drift = residual(self._model, self._state)
        leak = max(
            abs(c.dot(drift)) / (abs(c).dot(abs(drift)) or 1.0) for c in self._model.conserved()
        )
        return leak < 1e-9, f"the drift changes them by {leak:.0e} of its size"

    def _event(self) -> tuple[bool, str]:
        problem = self._problem
        stepper = problem.full_stepper()
        self._problem = problem = with_level(problem)
        coordinate, values = problem.runner(stepper).coordinate, {}
        for name, state in problem.states.items():
            stepper.load(stepper.pack(state))
            values[name] = coordinate.value(stepper)
        target = problem.settings.target
        listed = ", ".join(f"{value:.3g} at {name}" for name, value in values.items())
        is_outside = not target.is_passed_by(values["A"]) or problem.settings.event.at_horizon
        holds = is_outside and ("B" not in values or target.is_passed_by(values["B"]))
        return holds, f"the reaction coordinate is {listed}; the level is {target.level:g}"

    def _job(self) -> tuple[bool, str]:
        """The checks that a run makes before it samples."""
        problem = checked_job(self._problem, self._problem.full_stepper())
        passed = f"the steps resolve the model, and the level is {problem.settings.event.level:g}"
        return True, ". Note: ".join([passed, *problem.notes])

    def _step(self) -> tuple[bool, str]:
        scheme, start = self._problem.scheme, self._problem.states["A"]
        solver = ThetaSolver(self._model, scheme, start)
        solver.normals.setArray(Noise(0, 0, 0).normals(0, 0, solver.normals.getSize()))
        solver.advance_carefully()
        if self._model.kernel(scheme.dt, scheme.theta, scheme.tolerance) is None:
            return True, "converges on the petsc engine; there is no compiled kernel"
        twin = self._problem.as_compiled()
        check_plain_model(twin)
        if difference := settle_functions(twin) or kernel_difference(twin):
            return False, difference
        if not twin.kernel_converges():
            return True, "converges on the petsc engine, but not in the compiled kernel"
        return not twin.notes, " ".join(twin.notes) or "the compiled and petsc engines agree"


def _same_on_any_ranks(model: Model, world: Comm) -> Check:
    def products(comm: Comm) -> dict[str, np.ndarray]:
        made = model.on(comm)
        state, direction = pattern(made, 0), pattern(made, 1)
        normals = made.noise(state).createVecRight()
        normals.setArray(Noise(0, 0, 0).normals(2, normals.owner_range[0], normals.local_size))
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
