"""Steady states F(x) = 0 of a model at fixed parameters. Every call is collective."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..errors import ModelError, SolverError
from ..linalg.linear import LinearSolver, largest, residual, typical_rate
from ..linalg.slope_check import require_true_jacobian
from ..model.contract import Model

TOLERANCE = 1e-9
"""The largest last Newton update, relative to the state. The error left is about its square."""
_EULER_ITERATIONS = 20


class SteadyJacobian:
    """Solves J y = r for the y that changes no conserved quantity.

    Each conserved c makes J singular. Subtracting one from the diagonal where c is largest gives
    a regular sparse matrix K. For r with c·r = 0, K⁻¹r solves J y = r, and K⁻¹ of that unit
    vector is a null vector of J, of which a multiple restores c·My = 0.
    """

    def __init__(self, model: Model) -> None:
        self._solver = _new_solver(model)
        self._has_failed, self._rate = False, 1.0
        self._matrix: PETSc.Mat | None = None
        self._totals: list[PETSc.Vec] = []
        self._pins: list[PETSc.Vec] = []
        self._null_vectors: list[PETSc.Vec] = []
        free = model.dm.createGlobalVec()
        free.set(1.0)
        for weights in model.conserved():
            self._totals.append(weights.duplicate())
            model.mass().multTranspose(weights, self._totals[-1])
            row, _ = (abs(weights) * free).max()
            pin = weights.duplicate()
            pin.array[:] = np.arange(*pin.getOwnershipRange()) == row
            free.axpy(-1.0, pin)
            self._pins.append(pin)

    def factor(self, model: Model, state: PETSc.Vec, shift: float = 0.0) -> None:
        """Solve with J - shift·M at `state` from now on."""
        jacobian, subset = model.jacobian(state), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        if self._matrix is None:
            self._matrix = jacobian.copy()
            self._matrix.axpy(1.0, model.mass())  # makes room for both patterns
            self._rate = typical_rate(model, jacobian)
        self._matrix.zeroEntries()
        # Over the rate, the matrix is of the size of the pins in any unit of time.
        self._matrix.axpy(1 / self._rate, jacobian, subset)
        if shift:
            self._matrix.axpy(-shift / self._rate, model.mass(), subset)
        for pin in self._pins:
            self._matrix.setDiagonal(-pin, PETSc.InsertMode.ADD_VALUES)
        if self._has_failed:  # PETSc remembers some failures of a factorization for ever
            self._solver.destroy()
            self._solver, self._has_failed = _new_solver(model), False
        self._solver.factor(self._matrix)
        self._null_vectors = [self._solve_pinned(pin) for pin in self._pins]

    def solve(self, right_side: PETSc.Vec) -> PETSc.Vec:
        solution = self._solve_pinned(right_side)
        solution.scale(1 / self._rate)
        if self._totals:
            overlap = [[total.dot(null) for null in self._null_vectors] for total in self._totals]
            excess = [total.dot(solution) for total in self._totals]
            solution.maxpy(-np.linalg.solve(overlap, excess), self._null_vectors)
        return solution

    def _solve_pinned(self, right_side: PETSc.Vec) -> PETSc.Vec:
        solution = right_side.duplicate()
        try:
            self._solver.solve(right_side, solution)
        except SolverError:
            self._has_failed = True
            raise
        return solution


def _new_solver(model: Model) -> LinearSolver:
    return LinearSolver(model.comm, "steady_", tolerance=1e-8)


def rate_at(model: Model, state: PETSc.Vec) -> float:
    """What a default rate is to be multiplied by, and a default time divided by."""
    return 1.0 if model.is_order_one else typical_rate(model, model.jacobian(state))


def is_converged(update: PETSc.Vec, state: PETSc.Vec, tolerance: float = TOLERANCE) -> bool:
    """Whether Newton's method may stop after `update`. Raises if that is not finite."""
    size = largest(update)
    if size == np.inf:
        raise SolverError("Newton's method reached a state that is not finite")
    return size <= tolerance * max(1.0, largest(state))


def newton(model: Model, guess: PETSc.Vec, iterations: int = 25) -> PETSc.Vec:
    """The steady state near `guess`, with the same conserved quantities."""
    state = guess.copy()
    jacobian = SteadyJacobian(model)
    for _ in range(iterations):
        jacobian.factor(model, state)
        update = jacobian.solve(residual(model, state))
        state.axpy(-1.0, update)
        if is_converged(update, state):
            require_true_jacobian(model, state)
            return state
    require_true_jacobian(model, guess)
    raise SolverError(f"Newton's method found no steady state in {iterations} iterations")


@contextmanager
def model_errors_as_failures(model: Model) -> Iterator[None]:
    """Make it a `SolverError` when an iteration strays to where the model is not defined."""
    try:
        yield
    except (ValueError, ArithmeticError, ModelError) as error:
        if model.comm.size > 1:
            raise  # the other ranks may know nothing of it
        raise SolverError(f"the model raised {type(error).__name__}: {error}") from None


def is_steady(model: Model, state: PETSc.Vec) -> bool:
    """Whether `state` is a steady state, to the three or four digits that people type."""
    drift = residual(model, state)
    if largest(drift) < 1e-12 * rate_at(model, state):
        return True
    jacobian = SteadyJacobian(model)
    try:
        jacobian.factor(model, state)
        return is_converged(jacobian.solve(drift), state, 1e-3)
    except SolverError:
        return False


def polish(model: Model, state: PETSc.Vec) -> PETSc.Vec:
    """The steady state near one that a user gave. If Newton fails, the one it flows to."""
    with model_errors_as_failures(model):
        if largest(residual(model, state)) == 0:
            return state
        try:
            return newton(model, state)
        except SolverError:
            require_true_jacobian(model, state)
            return relax(model, state, first_step=1e-3 / rate_at(model, state))


def relax(model: Model, start: PETSc.Vec, first_step: float) -> PETSc.Vec:
    """The steady state that implicit Euler steps of growing length reach from `start`."""
    solver, state, step = _new_solver(model), start.copy(), first_step
    for _ in range(1000):
        try:
            after, iterations = _implicit_euler(model, solver, state, step)
        except SolverError:
            solver.destroy()
            solver, step = _new_solver(model), step / 4
            if step < 1e-12 * first_step:
                break
            continue
        if step > 1e3 * first_step and is_converged(after - state, after, 1e-4):
            return newton(model, after)
        state, step = after, step * (2.0 if iterations <= _EULER_ITERATIONS / 2 else 1.2)
        if step > 1e30 * first_step:
            break
    raise SolverError("time stepping settled on no steady state")


def _implicit_euler(
    model: Model, solver: LinearSolver, old: PETSc.Vec, step: float
) -> tuple[PETSc.Vec, int]:
    """Solve F(x) - M (x - old) / step = 0, and count the iterations."""
    state, update, mass = old.copy(), old.duplicate(), model.mass()
    for iteration in range(1, _EULER_ITERATIONS + 1):
        defect = residual(model, state)
        mass.multAdd((old - state) / step, defect, defect)
        matrix = model.jacobian(state).copy()
        matrix.axpy(-1.0 / step, mass)
        solver.factor(matrix)
        solver.solve(defect, update)
        state.axpy(-1.0, update)
        if is_converged(update, state, 1e-3):
            return state, iteration
    raise SolverError("an implicit Euler step did not converge")
