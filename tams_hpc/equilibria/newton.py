"""Steady states F(x) = 0 of a model at fixed parameters. Every call is collective.

Newton's method is written out here, not left to SNES. Its line search and its stopping test look
at the size of the update, which does not depend on how the equations are scaled, where those of
SNES look at the size of F.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..bindings import PETSc, Vec
from ..errors import InputError, ModelError, SolverError
from ..farm.journal import UNWATCHED, Journal
from ..linalg.linear import constrained_rows, free_dropped, largest, residual, typical_rate
from ..linalg.shifted import ShiftedSolver
from ..linalg.slope_check import require_true_jacobian
from ..model.contract import Model
from ..system.system import System, steady_units

TOLERANCE = 1e-9
"""The largest last Newton update, relative to the state. The error left is far smaller."""
FORCING = 1e-4
"""The relative residual of an iterative solve within Newton's method."""
MOST_ITERATIONS = 25
_EULER_ITERATIONS = 20
_SHORTEST_SHARE = 1e-3


def rate_at(model: Model, state: Vec) -> float:
    """What a default rate is to be multiplied by, and a default time divided by."""
    return 1.0 if model.is_order_one else typical_rate(model.jacobian(state), model.mass())


def is_converged(update: Vec, state: Vec, tolerance: float = TOLERANCE) -> bool:
    """Whether Newton's method may stop after `update`. Raises if that is not finite."""
    size = largest(update)
    if size == np.inf:
        raise SolverError("Newton's method reached a state that is not finite")
    return size <= tolerance * max(1.0, largest(state))


def newton(
    model: Model, guess: Vec, iterations: int = MOST_ITERATIONS, journal: Journal = UNWATCHED
) -> Vec:
    """The steady state near `guess`, with the same conserved quantities.

    With LU, full steps are tried first: they are cheap, and may cross a ridge that stops others.
    """
    with ShiftedSolver.for_states(model) as solver:
        if solver.is_exact:
            with suppress(SolverError):
                return _newton(model, solver, guess, iterations, journal, is_damped=False)
        try:
            start = guess if solver.is_exact else completed(model, guess)
            return _newton(model, solver, start, iterations, journal, is_damped=True)
        except SolverError:
            require_true_jacobian(model, guess)
            raise


def _newton(
    model: Model,
    solver: ShiftedSolver,
    guess: Vec,
    iterations: int,
    journal: Journal,
    is_damped: bool,
) -> Vec:
    state, drift = guess.copy(), residual(model, guess)
    for number in range(1, iterations + 1):
        solver.linearize(model, state)
        update = solver.solve(drift, roughly=FORCING)
        if is_converged(update, full := state + update):
            solver.destroy()  # the check needs the room
            require_true_jacobian(model, full)
            return full
        if is_damped:
            state, drift = _search_line(model, solver, state, drift, update)
        else:
            state, drift = full, residual(model, full)
        journal.note(
            f"Newton's method on {state.getSize():,} unknowns: update {number} is "
            f"{largest(update):.1e}",
            [state],
        )
        PETSc.garbage_cleanup(model.comm)
    raise SolverError(f"Newton's method found no steady state in {iterations} iterations")


def implicit_change(model: Model, state: Vec, step: float, tolerance: float = 1e-8) -> Vec:
    """The change (M / step - J)⁻¹ F of one linearly implicit Euler step. Collective.

    An infinite `step` gives Newton's update. Nothing that the model conserves is changed.

    Args:
        model: One that is set up.
        tolerance: The relative residual of the solve.
    """
    if not step > 0:
        raise InputError(f"the step of implicit_change must be positive, not {step!r}")
    free_dropped(state)
    own = System(model)
    system = own.in_units(steady_units(own, [state]))
    with ShiftedSolver.for_states(system) as solver:
        solver.tolerance = tolerance
        solver.linearize(system, scaled := system.from_user(state), 1 / step)
        return system.to_user(solver.solve(residual(system, scaled)))


def _search_line(
    model: Model, solver: ShiftedSolver, state: Vec, drift: Vec, update: Vec
) -> tuple[Vec, Vec]:
    """The state along `update` that is nearer to a solution, and F there.

    That is so if F has fallen, or else the update that the same Jacobian would give next has:
    the natural monotonicity test of Deuflhard (2004).
    """
    share = 1.0
    while share >= _SHORTEST_SHARE:
        with suppress(SolverError), model_errors_as_failures(model):
            after = residual(model, trial := state + share * update)
            gain = 1 - share / 4
            if after.norm() <= gain * drift.norm() or (
                solver.solve(after, roughly=1e-2).norm() <= gain * update.norm()
            ):
                return trial, after
        share /= 2
    raise SolverError("Newton's method found no steady state, since no step brings one nearer")


def completed(model: Model, guess: Vec) -> Vec:
    """`guess` with the algebraic unknowns of the model's constraint solver, if those fit better.

    A field split needs that: in a flow that is not free of divergence, transport is unstable.
    """
    if (solve := model.constraint_solver()) is None:
        return guess
    rows, state = constrained_rows(model), guess.copy()

    def size(defect: np.ndarray) -> float:
        return float(model.comm.allreduce(defect @ defect))

    before, change = residual(model, guess).array_r[rows], np.zeros(np.count_nonzero(rows))
    solve(before.copy(), change, False)
    state.array[rows] -= change
    return state if size(residual(model, state).array_r[rows]) < size(before) else guess


@contextmanager
def model_errors_as_failures(model: Model) -> Iterator[None]:
    """Make it a `SolverError` when an iteration strays to where the model is not defined."""
    try:
        yield
    except (ValueError, ArithmeticError, ModelError) as error:
        if model.comm.size > 1:
            raise  # the other ranks may know nothing of it
        raise SolverError(f"the model raised {type(error).__name__}: {error}") from None


def is_steady(model: Model, state: Vec) -> bool:
    """Whether `state` is a steady state, to the three or four digits that people type."""
    drift = residual(model, state)
    if largest(drift) < 1e-12 * rate_at(model, state):
        return True
    with suppress(SolverError), ShiftedSolver.for_states(model) as solver:
        solver.linearize(model, state)
        return is_converged(solver.solve(drift, roughly=FORCING), state, 1e-3)
    return False


def polish(model: Model, state: Vec) -> Vec:
    """The steady state near one that a user gave. If Newton fails, the one it flows to."""
    with model_errors_as_failures(model):
        if largest(residual(model, state)) == 0:
            return state
        try:
            return newton(model, state)
        except SolverError:
            require_true_jacobian(model, state)
            return relax(model, state, first_step=1e-3 / rate_at(model, state))


def relax(model: Model, start: Vec, first_step: float, journal: Journal = UNWATCHED) -> Vec:
    """The steady state that implicit Euler steps of growing length reach from `start`."""
    with ShiftedSolver.for_states(model) as solver:
        state, step = start.copy() if solver.is_exact else completed(model, start), first_step
        for number in range(1, 1001):
            try:
                after, iterations = _implicit_euler(model, solver, state, step)
            except SolverError:
                solver.drop()
                if (step := step / 4) < 1e-12 * first_step:
                    break
                continue
            journal.note(f"implicit Euler step {number}, of {step:.3g} {model.time_unit}", [after])
            if step > 1e3 * first_step and is_converged(after - state, after, 1e-4):
                solver.destroy()
                return newton(model, after, journal=journal)
            state, step = after, step * (2.0 if iterations <= _EULER_ITERATIONS / 2 else 1.2)
            if step > 1e30 * first_step:
                break
    raise SolverError("time stepping settled on no steady state")


def _implicit_euler(model: Model, solver: ShiftedSolver, old: Vec, step: float) -> tuple[Vec, int]:
    """Solve F(x) - M (x - old) / step = 0, and count the iterations."""
    state = old.copy()
    for iteration in range(1, _EULER_ITERATIONS + 1):
        PETSc.garbage_cleanup(model.comm)
        defect = residual(model, state)
        solver.mass.multAdd((old - state) / step, defect, defect)
        solver.linearize(model, state, 1 / step)
        state.axpy(1.0, update := solver.solve(defect, roughly=FORCING))
        if is_converged(update, state, 1e-3):
            return state, iteration
    raise SolverError("an implicit Euler step did not converge")
