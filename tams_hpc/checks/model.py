"""Checks that a model keeps the contract. Every call is collective."""

from contextlib import suppress
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..config.settings import Settings
from ..farm.collective import on_root
from ..linalg.layout import gather, pattern
from ..linalg.linear import largest, residual
from ..linalg.slope_check import jacobian_error
from ..model.contract import Model
from ..problem.equations import Setup
from ..problem.fast_paths import check_plain_model, kernel_difference, settle_functions
from ..stepping.noise import Stream
from ..stepping.theta import ThetaSolver
from .check import Check, Verdict, attempt
from .level import settle_level
from .suitability import check_suitability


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
