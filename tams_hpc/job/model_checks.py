"""Checks that a model keeps the contract. Every call is collective."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import TamsError
from ..farm.collective import on_root
from ..model.contract import Model
from ..model.kernel import invoke
from ..model.layout import from_pieces, gather
from ..model.linear import largest, residual
from ..stepping.noise import Stream
from ..stepping.theta import ThetaSolver
from .checkup import Check
from .settings import Settings
from .setup import Setup

Verdict = tuple[bool, str]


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
        self._model = self._setup.model

    def on_one_rank(self) -> list[Check]:
        checks = [_attempt("shapes", self._shapes)]
        if checks[0].passed:
            checks.append(_attempt("Jacobian", self._jacobian))
            if self._model.conserved():
                checks.append(_attempt("conserved quantities", self._conserved))
            checks += [_attempt("states and event", self._event), _attempt("time step", self._step)]
        return checks

    @cached_property
    def _state(self) -> PETSc.Vec:
        """Near A if that can be found, and with no symmetry that could hide a mistake."""
        try:
            centre = self._setup.states["A"]
        except Exception:  # the check of the states reports it
            return _pattern(self._model, 0)
        return centre + 0.1 * _pattern(self._model, 0) * (abs(centre) + 0.1)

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
        model, state, direction = self._model, self._state, _pattern(self._model, 1)
        product = (model.jacobian(state) * direction).array_r.copy()
        errors = []
        for nudge in 1e-4, 1e-6, 1e-8:  # the best of these, so that a steep model passes too
            change = residual(model, state + nudge * direction) - residual(
                model, state - nudge * direction
            )
            errors.append(np.abs(change.array_r / (2 * nudge) - product))
        relative = np.min(errors, axis=0) / (
            np.abs(product) + 1e-3 * np.abs(product).max() + 1e-300
        )
        row = int(np.argmax(relative))
        if not relative[row] < 1e-4:
            field = model.dm.getFieldName(row % model.dm.getDof())
            return (
                False,
                f"row {row} (field {field}) is off by {relative[row]:.1e} from finite differences",
            )
        return True, f"within {relative[row]:.0e} of finite differences"

    def _conserved(self) -> Verdict:
        drift = residual(self._model, self._state)
        leak = max(
            abs(c.dot(drift)) / (abs(c).dot(abs(drift)) or 1.0) for c in self._model.conserved()
        )
        return leak < 1e-9, f"the drift changes them by {leak:.0e} of its size"

    def _event(self) -> Verdict:
        setup = self._setup
        stepper = setup.full_stepper()
        coordinate, values = setup.runner(stepper).coordinate, {}
        for name, state in setup.states.items():
            stepper.load(stepper.pack(state))
            values[name] = coordinate.value(stepper)
        level = setup.settings.event.level
        listed = ", ".join(f"{value:.3g} at {name}" for name, value in values.items())
        holds = values["A"] <= level < values.get("B", np.inf)
        return holds, f"the reaction coordinate is {listed}; the level is {level:g}"

    def _step(self) -> Verdict:
        scheme, start = self._setup.scheme, self._setup.states["A"]
        solver = ThetaSolver(self._model, scheme, start)
        normals = Stream(0, 0, 0).normals(0, 0, solver.normals.getSize())
        solver.normals.setArray(normals)
        solver.step_carefully()
        kernel = self._model.kernel(scheme.step, scheme.theta, scheme.tolerance)
        if kernel is None:
            return True, "converges on the petsc engine; there is no compiled kernel"
        kernel.work[: kernel.size] = kernel.pack(start.array_r)
        if not all(invoke(each, kernel.work, normals, 0) for each in (kernel.begin, kernel.step)):
            return True, "converges on the petsc engine, but not in the compiled kernel"
        gap = np.abs(kernel.work[: kernel.size] - kernel.pack(solver.state.array_r)).max()
        return gap < 10 * scheme.tolerance, f"the compiled and petsc engines differ by {gap:.0e}"


def _same_on_any_ranks(model: Model, world: MPI.Comm) -> Check:
    def products(comm: MPI.Comm) -> dict[str, np.ndarray]:
        made = model.on(comm)
        state, direction = _pattern(made, 0), _pattern(made, 1)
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


def _pattern(model: Model, number: int) -> PETSc.Vec:
    """Random values between 0.5 and 1.5 that do not depend on the rank count."""
    size = model.dm.createGlobalVec().getSize()
    return from_pieces(model, [(0, np.random.default_rng(number).uniform(0.5, 1.5, size))])


def _attempt(name: str, check: Callable[[], Verdict]) -> Check:
    try:
        passed, detail = check()
    except Exception as error:
        kind = "" if isinstance(error, TamsError) else f"{type(error).__name__}: "
        return Check(name, False, f"{kind}{error}")
    return Check(name, bool(passed), detail)
