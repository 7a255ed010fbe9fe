"""The one solver of (σM - J) y = r.

Time steps and their retries, the adjoint, Newton's method, continuation, eigenvalues and the
Lyapunov equation all come down to this equation.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..bindings import Mat, PETSc, Vec
from ..errors import SolverError
from ..messages import logger
from ..model.contract import Model, vector_of
from .choice import preconditioners
from .ksp import Approximation, LinearSolver, Parts, Preconditioner
from .linear import Conserved, diagonal_within, differential_rows, largest, typical_rate


def approximation(model: Model, state: Vec) -> Approximation:
    if not model._has_preconditioning_matrix():
        return None
    values = state.array_r.copy()  # a vector would pile up, since only a collective call frees it
    return lambda: model.preconditioning_matrix(vector_of(model.dm, values))


class ShiftedSolver:
    """Solves with σM - J, for one J and σ at a time. Every call is collective.

    Each conserved c makes J singular. So one is added to the diagonal where c is largest, which
    gives a regular sparse matrix K. K⁻¹ of that unit vector is a direction that only this row of
    σM - J feels, and a multiple of it is added to K⁻¹r to make c·My zero. If c·r = 0, the result
    solves the equation itself.

    Args:
        ladder: The preconditioners. If a solve fails on one, the next takes over.
        prefix: That of this solver's PETSc options.
        tolerance: The relative residual of a solve, unless that is given its own.
        conserved: The quantities that no solution is to change.
        transposed: Whether to solve with the transposed matrix.
        has_units: Whether the size of J says what the unit of time is.

    Attributes:
        solves, iterations: How many solves there have been, and Krylov iterations in them.
    """

    def __init__(
        self,
        mass: Mat,
        ladder: Sequence[Preconditioner],
        prefix: str,
        tolerance: float,
        conserved: Conserved | None = None,
        transposed: bool = False,
        has_units: bool = False,
    ) -> None:
        self.mass, self.tolerance, self.conserved = mass, tolerance, conserved or Conserved(mass)
        self._ladder, self._prefix, self._transposed = list(ladder), prefix, transposed
        self._rung, self._rate, self._has_units = 0, 1.0, has_units
        self._matrix: Mat | None = None
        self._solver: LinearSolver | None = None
        self._responses: list[Vec] = []  # K⁻¹ of each pin
        self._carriers: list[Vec] | None = None
        self._has_told = False
        self.solves = self.iterations = 0

    @classmethod
    def for_states(cls, model: Model) -> Self:
        """The solver of a model near a steady state, which changes nothing that is conserved."""
        mass = model.mass()
        conserved = Conserved(mass, model.conserved())
        ladder, has_units = preconditioners(model), not model.is_order_one
        return cls(mass, ladder, "steady_", 1e-8, conserved, has_units=has_units)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None or issubclass(kind, SolverError):  # another error may be one rank's alone
            self.destroy()

    @property
    def is_exact(self) -> bool:
        """Whether solves are by LU."""
        solver = self._solver
        return (solver.preconditioner if solver else self._ladder[self._rung]).is_exact

    def linearize(self, model: Model, state: Vec, shift: float = 0.0) -> None:
        """Solve with shift·M - J(state) from now on."""
        self.factor(model.jacobian(state), shift, approximation(model, state))

    def factor(self, jacobian: Mat, shift: float = 0.0, approximate: Approximation = None) -> None:
        """Solve with shift·M - J from now on."""
        if self._rung and not self.is_exact:
            self.drop()  # the first preconditioner is far better, on a matrix that suits it
        if self._matrix is None and self._has_units:
            self._rate = typical_rate(jacobian, self.mass)
        # Over the rate, the matrix is of the size of the pins in any unit of time.
        self._assemble(jacobian, shift / self._rate, 1 / self._rate, 1.0, approximate)
        self.renew()

    def set_step(
        self, jacobian: Mat | None, dt: float, theta: float, approximate: Approximation = None
    ) -> None:
        """Make M - Δt Θ J the matrix, where Θ is θ in the differential rows and one in the others.

        An explicit step has no `jacobian`. Call `renew` next; only a transposed solver can go on
        with the preconditioner that it has.
        """
        self._assemble(self.mass if jacobian is None else jacobian, 1.0, dt, theta, approximate)

    def renew(self) -> None:
        """Build the preconditioner of the present matrix."""
        assert self._matrix is not None
        if self._solver is None:
            while not self._ladder[self._rung].suits(self._matrix):
                self._rung += 1
            self._solver = LinearSolver(self.mass.comm, self._prefix, self._ladder[self._rung])
        self._carriers = None
        if not self._transposed:
            return self._solver.factor(self._matrix)
        current = PETSc.Mat().createTranspose(self._matrix)
        if self._solver.preconditioner.applies_transposed:
            self._solver.factor(current)
        else:
            self._solver.factor(frozen := self._matrix.transpose(PETSc.Mat()))
            self._solver.ksp.setOperators(current, frozen)
            frozen.destroy()
        current.destroy()  # the solver keeps its own references

    def solve(self, right_side: Vec, out: Vec | None = None, roughly: float | None = None) -> Vec:
        """The solution, in `out` if that is given.

        Args:
            roughly: A looser tolerance, with which an iterative solver may be content.
        """
        out = right_side.duplicate() if out is None else out
        self._solve_pinned(right_side, out, roughly)
        if self._rate != 1:
            out.scale(1 / self._rate)
        self.restrict(out)
        return out

    def improve(self, right_side: Vec, guess: Vec) -> None:
        """Make the solution of a `guess` that `precondition_all` gave."""
        guess.scale(self._rate)
        self._solve_pinned(right_side, guess, None, from_out=True)
        guess.scale(1 / self._rate)
        self.restrict(guess)

    def precondition_all(self, right_sides: np.ndarray) -> np.ndarray:
        """Apply `precondition` to this rank's rows of many right sides at once."""
        shape = self.mass.getSizes()[0], (PETSc.DECIDE, right_sides.shape[1])
        source = PETSc.Mat().createDense(shape, comm=self.mass.comm)
        source.setUp()
        source.getDenseArray()[:] = right_sides
        source.assemble()
        target = source.duplicate()
        self._ready().ksp.getPC().matApply(source, target)
        return np.asarray(target.getDenseArray() / self._rate)

    def precondition(self, right_side: Vec, out: Vec) -> None:
        """A guess at K⁻¹ `right_side`, for the cost of one iteration."""
        self._ready().precondition(right_side, out)
        out.scale(1 / self._rate)

    def restrict(self, vector: Vec) -> None:
        """Take all that is conserved out of `vector`, in a way that meets the algebraic rows."""
        conserved = self.conserved
        if conserved and self._carriers is None:
            # They change little from one matrix to the next, so the last ones are a good start.
            is_known = bool(self._responses) and not self.is_exact
            self._responses = self._responses or [pin.duplicate() for pin in conserved.pins]
            for pin, response in zip(conserved.pins, self._responses, strict=True):
                self._solve_pinned(pin, response, None, is_known)
            self._carriers = conserved.along(self._responses)
        conserved.remove(vector, conserved.amounts(vector), self._carriers or ())

    def forget(self) -> None:
        """Make the solves after the next `renew` independent of all before."""
        self._ladder[0].forget()
        if self._rung or (self._solver is not None and self._solver.has_memory):
            self.drop()

    def drop(self) -> None:
        """Free the preconditioner. The next is built from nothing, and is the ladder's first."""
        if self._solver is not None:
            self._solver.destroy()
        self._ladder[0].forget()
        self._solver, self._rung, self._responses = None, 0, []

    def destroy(self) -> None:
        self.drop()
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = self._carriers = None

    def _assemble(
        self, jacobian: Mat, shift: float, weight: float, theta: float, approximate: Approximation
    ) -> None:
        """shift·M - weight·Θ J, and the pins."""
        if self._matrix is None:
            self._matrix = jacobian.copy()
            self._matrix.axpy(1.0, self.mass)  # makes room for both patterns
            self._differential = differential_rows(self.mass)
            self._diagonal = diagonal_within(self.mass, self._matrix)
        matrix = self._matrix
        subset = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        is_same = jacobian.getInfo()["nz_used"] == matrix.getInfo()["nz_used"]
        matrix.zeroEntries()
        matrix.axpy(-1.0, jacobian, PETSc.Mat.Structure.SAME_NONZERO_PATTERN if is_same else subset)
        rows = self._differential * (-weight * (1 - theta))
        rows.shift(weight)
        matrix.diagonalScale(L=rows)
        rows.destroy()
        if shift and self._diagonal is not None:  # which is ten times as fast
            matrix.setDiagonal(added := self._diagonal * shift, PETSc.InsertMode.ADD_VALUES)
            added.destroy()
        elif shift:
            matrix.axpy(shift, self.mass, subset)
        for pin in self.conserved.pins:
            matrix.setDiagonal(pin, PETSc.InsertMode.ADD_VALUES)
        parts = Parts(matrix, self.mass, shift, weight, theta, self.conserved.pins, approximate)
        for preconditioner in self._ladder:
            preconditioner.take(parts)

    def _ready(self) -> LinearSolver:
        if self._solver is None:
            self.renew()
        assert self._solver is not None
        return self._solver

    def _solve_pinned(
        self, right_side: Vec, out: Vec, roughly: float | None, from_out: bool = False
    ) -> None:
        while True:
            solver = self._ready()
            tolerance = self.tolerance if roughly is None or self.is_exact else roughly
            try:
                return solver.solve(right_side, out, tolerance, from_out)
            except SolverError as error:
                self._climb(error, right_side)
                from_out = False
            finally:
                self.solves += 1
                self.iterations += solver.iterations

    def _climb(self, error: SolverError, right_side: Vec) -> None:
        """Turn to the next preconditioner, or raise if none could do better."""
        assert self._solver is not None
        assert self._matrix is not None
        rung, was_exact = self._rung + 1, self.is_exact
        is_finite = largest(right_side) + self._matrix.norm() < float("inf")
        can_climb = is_finite and self._solver.preconditioner in self._ladder[:-1]
        self._solver.destroy()  # PETSc remembers some failures of a factorization for ever
        self._solver = None
        if can_climb and not was_exact:
            self._rung = rung
            if self._ladder[rung].is_exact and not self._has_told and self.mass.comm.rank == 0:
                logger.info("an iterative solve did not converge, so LU takes over")
            self._has_told = True
            return
        self._responses = []
        if was_exact or not is_finite:
            raise error
        raise SolverError(f'{error}; if the model is not too large, try [solver] kind = "direct"')
