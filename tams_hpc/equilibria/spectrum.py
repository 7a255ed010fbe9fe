"""The eigenvalues λ of J y = λ M y that decide a steady state's stability. Collective.

Algebraic equations give the pencil infinite eigenvalues, and each conserved quantity a zero one
that no perturbation can excite. Shift-and-invert with `ShiftedSolver` maps both kinds to zero,
far from the large eigenvalues of (σM - J)⁻¹M that SLEPc looks for.
"""

import numpy as np
import scipy.linalg

from ..bindings import Mat, PETSc, SLEPc, Vec
from ..errors import SolverError
from ..farm.journal import UNWATCHED, Journal
from ..linalg.linear import differential_rows, local_rows
from ..linalg.shifted import ShiftedSolver
from ..model.contract import Model
from .newton import rate_at

_MOST_DENSE = 200
"""The most unknowns for which all eigenvalues are computed, if no equation is algebraic."""
_NEUTRAL = 1e-10
"""A real part below this share of the largest eigenvalue is rounding error, and is set to zero."""
_RUNGS, _RUNG_RATIO = 5, 4.0


def unstable(eigenvalues: np.ndarray) -> int:
    return int(np.count_nonzero(eigenvalues.real > 0))


class Spectrum:
    """Finds the leading eigenvalues of states of `model`, or of models that differ in parameters.

    Results are sorted by falling real part, and are the same on every rank.

    Args:
        count: How many of the eigenvalues nearest zero to find, at least.
    """

    def __init__(self, model: Model, count: int = 8, journal: Journal = UNWATCHED) -> None:
        self._count, self._journal = count, journal
        rows = differential_rows(model.mass())
        self._finite = round(rows.sum()) - len(model.conserved())
        self._is_dense = rows.getSize() <= _MOST_DENSE and rows.min()[1] > 0
        self._solver = None if self._is_dense else ShiftedSolver.for_states(model)

    def survey(self, model: Model, state: Vec) -> np.ndarray:
        """The eigenvalues nearest zero, and unstable ones up to a thousand times as fast."""
        if self._is_dense:
            return _all(model, state)
        try:
            found = self._slow(model, state, 0.0)
        except SolverError:  # J itself is singular at a bifurcation
            found = self._slow(model, state, 1e-6 * rate_at(model, state))
        radius = np.abs(found).max()
        for rung in range(_RUNGS):
            found = self._add_fast(model, state, found, radius * _RUNG_RATIO ** (rung + 0.5), 2)
        return found

    def track(self, model: Model, state: Vec, nearby: np.ndarray) -> np.ndarray:
        """The eigenvalues of a state close to one that had the eigenvalues `nearby`."""
        if self._is_dense:
            return _all(model, state)
        # A shift a little to the right of zero keeps the matrix regular at a fold.
        found = self._slow(model, state, 0.1 * float(np.median(np.abs(nearby))))
        covered = np.abs(found).max() / 2
        for size in np.sort(np.abs(nearby[nearby.real > 0])):
            if size > covered:
                found = self._add_fast(model, state, found, 2.1 * size, unstable(nearby))
                covered = 2 * size
        return found

    def _slow(self, model: Model, state: Vec, shift: float) -> np.ndarray:
        """The eigenvalues nearest `shift`: so many that enough of them are stable."""
        count = self._count
        while True:
            found = self._solve(model, state, shift, count, restarts=100)
            if not len(found):
                raise SolverError("the eigenvalue solver did not converge")
            if unstable(found) + self._count // 2 <= len(found) or len(found) < count:
                return found
            count *= 2

    def _add_fast(
        self, model: Model, state: Vec, found: np.ndarray, shift: float, count: int
    ) -> np.ndarray:
        """Seen from a shift far to the right, an unstable eigenvalue stands out and converges at
        once. The stable ones crowd together, and are not waited for."""
        far = self._solve(model, state, float(shift), count, restarts=3)
        new = [x for x in far if x.real > 0 and np.abs(found - x).min() > 1e-6 * shift]
        return _tidy(np.concatenate([found, new]))

    def _solve(
        self, model: Model, state: Vec, shift: float, count: int, restarts: int
    ) -> np.ndarray:
        """The eigenvalues that converge, among the `count` nearest `shift`."""
        assert self._solver is not None
        self._solver.linearize(model, state, shift)
        inverse = _ShiftInvert(self._solver, self._journal)
        sizes, count = state.getSizes(), min(count, self._finite)
        operator = PETSc.Mat().createPython((sizes, sizes), inverse, comm=state.comm)
        operator.setUp()
        solver = SLEPc.EPS().create(state.comm)
        try:
            solver.setOptionsPrefix("stability_")
            solver.setOperators(operator)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            solver.setDimensions(count, min(2 * count + 12, sizes[1]))
            solver.setTolerances(1e-8, restarts)
            solver.setFromOptions()
            solver.solve()
            inverted = np.array([solver.getEigenvalue(i) for i in range(solver.getConverged())])
        finally:
            solver.destroy()
            operator.destroy()
        if inverse.error is not None:
            raise inverse.error
        inverted = inverted[: self._finite]
        inverted = inverted[np.abs(inverted) > 1e-12 * np.abs(inverted).max(initial=0.0)]
        return _tidy(shift - 1 / inverted)


class _ShiftInvert:
    """The matrix (σM - J)⁻¹M. An exception must not pass through SLEPc, so `error` keeps it."""

    def __init__(self, solver: ShiftedSolver, journal: Journal) -> None:
        self._solver, self._journal, self._side = solver, journal, solver.mass.createVecLeft()
        self.error: SolverError | None = None

    def mult(self, _: Mat, vector: Vec, out: Vec) -> None:
        try:
            if self.error is None:
                self._solver.mass.mult(vector, self._side)
                self._solver.solve(self._side, out)
                self._journal.note(f"finding eigenvalues: {self._solver.solves} linear solves")
                return
        except SolverError as error:
            self.error = error
        vector.copy(out)


def _all(model: Model, state: Vec) -> np.ndarray:
    """Every eigenvalue, for perturbations that change no conserved quantity."""
    comm = model.comm

    def whole(matrix: Mat) -> np.ndarray:
        return np.concatenate(comm.allgather(local_rows(matrix).toarray()))

    jacobian, mass = whole(model.jacobian(state)), whole(model.mass())
    if not np.isfinite(jacobian).all():
        raise SolverError("the Jacobian is not finite")
    if conserved := [np.concatenate(comm.allgather(c.array_r)) for c in model.conserved()]:
        left, right = scipy.linalg.null_space(conserved), scipy.linalg.null_space(conserved @ mass)
        jacobian, mass = left.T @ jacobian @ right, left.T @ mass @ right
    eigenvalues = scipy.linalg.eigvals(jacobian, mass)
    return np.asarray(comm.bcast(_tidy(eigenvalues[np.isfinite(eigenvalues)])))


def _tidy(eigenvalues: np.ndarray) -> np.ndarray:
    values = np.array(eigenvalues, complex)
    values.real[np.abs(values.real) < _NEUTRAL * np.abs(values).max(initial=0.0)] = 0.0
    # The real parts of a conjugate pair may differ in the last digit.
    upper = values[values.imag > 0]
    values = np.concatenate([values[values.imag == 0], upper, upper.conj()])
    return values[np.lexsort((-values.imag, -values.real))]
