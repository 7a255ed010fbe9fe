"""The linearized model  M dx/dt = J x,  and the states that it allows."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..linalg.conserved import Conserved
from ..linalg.linear import differential_rows
from ..linalg.preconditioners import Preconditioner
from ..linalg.shifted import ShiftedSolver
from .block import Block

_ROUNDING = 1e-13
_TOLERANCE = 1e-9


class Pencil:
    """Solves with sM - J, for one s at a time. Every call is collective.

    A vector is consistent if it meets the algebraic equations and changes no conserved quantity.

    Args:
        conserved: Vectors c with cᵀJ = 0.
        noise: B. A quantity that it changes is not held fixed.
        ladder: The preconditioners of the solves.

    Attributes:
        differential: One in the rows where M is not zero, and zero in the others.
    """

    def __init__(
        self,
        jacobian: PETSc.Mat,
        mass: PETSc.Mat,
        conserved: Sequence[PETSc.Vec],
        noise: PETSc.Mat,
        ladder: Sequence[Preconditioner],
    ) -> None:
        self.jacobian, self.mass, self._ladder = jacobian, mass, ladder
        self.template = jacobian.createVecRight()
        self.differential = differential_rows(mass)
        self._algebraic = 1 - self.differential
        kept = Conserved(mass, [c for c in conserved if _keeps(noise, c)])
        self.solver = ShiftedSolver(mass, ladder, "lyapunov_", _TOLERANCE, kept, has_units=True)

    def fastest_rate(self) -> float:
        """The size of the differential rows of J over that of M, or 1 if they are zero."""
        rows = self.jacobian.copy()
        rows.diagonalScale(L=self.differential)
        kind = PETSc.NormType.INFINITY
        return float(rows.norm(kind) / self.mass.norm(kind)) or 1.0

    def factor(self, shift: float) -> None:
        self.solver.factor(self.jacobian, shift)

    def solve(self, right_sides: Block, roughly: float | None = None) -> Block:
        """(sM - J)⁻¹ of the differential rows of `right_sides`; see `ShiftedSolver.solve`."""
        sides = right_sides.map(lambda side, out: out.pointwiseMult(side, self.differential))
        if not (self.solver.is_exact and len(sides)):
            return sides.map(lambda side, out: self.solver.solve(side, out, roughly))
        # LU factors are far quicker on all columns at once, and seldom leave anything to do.
        solutions = Block.from_rows(self.template, self.solver.precondition_all(sides.rows()))
        for side, solution in zip(sides, solutions, strict=True):
            self.solver.improve(side, solution)
        return solutions

    def make_consistent(self, block: Block) -> None:
        """Remove small inconsistencies from the columns.

        Orthogonalization magnifies them, because its inner product does not see them.
        """
        defect, change = self.template.duplicate(), self.template.duplicate()
        # One pass of LU or of a good field split meets the algebraic equations.
        remedies = (self.solver.precondition, self.solver.solve) if self._algebraic.sum() else ()
        for column in block:
            allowed = _ROUNDING * column.norm()
            for remedy in remedies:
                self.jacobian.mult(column, defect)
                defect.pointwiseMult(defect, self._algebraic)
                if (size := defect.norm()) <= allowed:
                    break
                remedy(defect, change)
                column.axpy(1.0, change)
                allowed = max(allowed, _TOLERANCE * size)
            self.solver.restrict(column)

    def breaks_constraint(self, noise: PETSc.Mat) -> bool:
        """Whether the noise pushes the differential unknowns off an algebraic equation in them.

        A constraint force then undoes a part of each kick, however short the time that it is given.
        """
        if not self._algebraic.sum():
            return False
        twin = Pencil(self.jacobian, self.mass, (), noise, self._ladder)
        kick = Block.random(noise.createVecRight(), 1, seed=0).map(noise.mult, self.template)
        (size,), undone = (column.norm() for column in kick), np.inf
        try:
            for speed in 1e4, 1e7:
                twin.factor(speed * self.fastest_rate())
                (jump,) = twin.solve(kick).into_vectors()
                before, undone = undone, (self.differential * (self.jacobian * jump)).norm()
            return bool(undone > max(before / 100, 1e-9 * size))
        except SolverError:
            return False
        finally:
            twin.destroy()

    def destroy(self) -> None:
        self.solver.destroy()


def _keeps(noise: PETSc.Mat, conserved: PETSc.Vec) -> bool:
    change = noise.createVecRight()
    noise.multTranspose(conserved, change)
    return bool(change.norm() <= 1e-10 * noise.norm() * conserved.norm())
