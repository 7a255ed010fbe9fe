"""The linearized model  M dx/dt = J x,  and the states that it allows."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..linalg.linear import LinearSolver, differential_rows
from .block import Block

_ROUNDING = 1e-13
_TOLERANCE = 1e-9


class Pencil:
    """Solves with J - sM, for one s at a time. Every call is collective.

    A vector is consistent if it meets the algebraic equations and changes no conserved quantity.

    Args:
        conserved: Vectors c with cᵀJ = 0.
        noise: B. A quantity that it changes is not held fixed.

    Attributes:
        differential: One in the rows where M is not zero, and zero in the others.
    """

    def __init__(
        self,
        jacobian: PETSc.Mat,
        mass: PETSc.Mat,
        conserved: Sequence[PETSc.Vec],
        noise: PETSc.Mat,
    ) -> None:
        self.jacobian, self.mass = jacobian, mass
        self.template = jacobian.createVecRight()
        self.differential = differential_rows(mass)
        self._algebraic = 1 - self.differential
        self._conserved = Block.of(self.template, [c for c in conserved if _keeps(noise, c)])
        self._totals = self._conserved.map(mass.multTranspose)
        self._solver = LinearSolver(jacobian.comm, "lyapunov_", _TOLERANCE, many_solves=True)
        self._matrix = jacobian.copy()
        self._matrix.axpy(1.0, mass)  # makes room for both patterns

    def fastest_rate(self) -> float:
        """The size of the differential rows of J over that of M, or 1 if they are zero."""
        rows = self.jacobian.copy()
        rows.diagonalScale(L=self.differential)
        kind = PETSc.NormType.INFINITY
        return float(rows.norm(kind) / self.mass.norm(kind)) or 1.0

    def factor(self, shift: float) -> None:
        subset = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        self._matrix.zeroEntries()
        self._matrix.axpy(1.0, self.jacobian, subset)
        self._matrix.axpy(-shift, self.mass, subset)
        self._solver.factor(self._matrix)
        self._carriers = self.solve(self._conserved)

    def solve(self, right_sides: Block) -> Block:
        """(J - sM)⁻¹ of the differential rows of `right_sides`."""
        sides = right_sides.map(lambda side, out: out.pointwiseMult(side, self.differential))
        solutions, defect = self._precondition(sides), self.template.duplicate()
        for side, solution in zip(sides, solutions, strict=True):
            self._matrix.mult(solution, defect)
            defect.axpy(-1.0, side)
            if not defect.norm() <= _TOLERANCE * side.norm():
                self._solver.solve(side, solution)
        return solutions

    def make_consistent(self, block: Block) -> None:
        """Remove small inconsistencies from the columns.

        Orthogonalization magnifies them, because its inner product does not see them.
        """
        defect, change = self.template.duplicate(), self.template.duplicate()
        if self._algebraic.sum():
            for column in block:
                self.jacobian.mult(column, defect)
                defect.pointwiseMult(defect, self._algebraic)
                if defect.norm() > _ROUNDING * column.norm():
                    self._solver.solve(defect, change)
                    column.axpy(-1.0, change)
        if len(self._totals):
            excess = np.linalg.solve(self._totals.dot(self._carriers), self._totals.dot(block))
            block.add(self._carriers, -excess)

    def breaks_constraint(self, noise: PETSc.Mat) -> bool:
        """Whether the noise pushes the differential unknowns off an algebraic equation in them.

        A constraint force then undoes a part of each kick, however short the time that it is given.
        """
        if not self._algebraic.sum():
            return False
        twin = Pencil(self.jacobian, self.mass, (), noise)
        kick = Block.random(noise.createVecRight(), 1, seed=0).map(noise.mult, self.template)
        (size,), undone = (column.norm() for column in kick), np.inf
        try:
            for speed in 1e4, 1e7:
                twin.factor(speed * self.fastest_rate())
                (jump,) = twin.solve(kick).vectors()
                before, undone = undone, (self.differential * (self.jacobian * jump)).norm()
            return bool(undone > max(before / 100, 1e-9 * size))
        except SolverError:
            return False
        finally:
            twin.destroy()

    def destroy(self) -> None:
        self._solver.destroy()
        self._matrix.destroy()

    def _precondition(self, sides: Block) -> Block:
        """LU factors are far quicker on all columns at once, and seldom leave anything to do."""
        if not len(sides):
            return Block(self.template)
        shape = self.template.getSizes(), (PETSc.DECIDE, len(sides))
        source = PETSc.Mat().createDense(shape, comm=self.template.comm)
        source.setUp()
        source.getDenseArray()[:] = sides.rows()
        source.assemble()
        target = source.duplicate()
        self._solver.ksp.getPC().matApply(source, target)
        return Block.from_rows(self.template, target.getDenseArray())


def _keeps(noise: PETSc.Mat, conserved: PETSc.Vec) -> bool:
    change = noise.createVecRight()
    noise.multTranspose(conserved, change)
    return bool(change.norm() <= 1e-10 * noise.norm() * conserved.norm())
