"""The Galerkin projection of a Lyapunov equation on a growing space."""

import numpy as np
from petsc4py import PETSc

from .bilinear import BilinearTerm
from .block import Block
from .pencil import Pencil


class Projection:
    """The equation tested with MV, for consistent V with orthonormal MV. Every call is collective.

    V is the only tall matrix that is kept.

    Attributes:
        basis: V.
        operator: (MV)ᵀ J V.
    """

    def __init__(self, pencil: Pencil, noise: PETSc.Mat, bilinear: BilinearTerm | None) -> None:
        self.pencil, self.bilinear, self._noise = pencil, bilinear, noise
        self.basis = Block(pencil.template)
        self.operator = np.zeros((0, 0))
        self._processes = noise.createVecRight()
        self._noise_seen = Block(self._processes)  # Bᵀ M V

    def forcing(self) -> np.ndarray:
        """(MV)ᵀ B Bᵀ MV."""
        return self._noise_seen.dot(self._noise_seen)

    def residual_rank(self) -> int:
        """A bound on the rank of R. With no bilinear term, JV stays in the span of MV and B."""
        size = self.pencil.template.getSize()
        return 2 * self._processes.getSize() if self.bilinear is None else size

    def test(self, block: Block) -> np.ndarray:
        """(MV)ᵀ · block."""
        return self.basis.dot(block.map(self.pencil.mass.multTranspose))

    def outside(self, block: Block) -> Block:
        """The part of `block` that is orthogonal to MV."""
        rest = self.basis.times(-self.test(block)).map(self.pencil.mass.mult)
        rest.add(block)
        return rest

    def extend(self, new: Block) -> Block:
        """Add what is new in the span of consistent vectors; return the new columns of MV."""
        mass, jacobian = self.pencil.mass, self.pencil.jacobian
        for is_first in True, False:
            images = new.map(mass.mult)
            size = max((image.norm() for image in images), default=0.0)
            new.add(self.basis, -self.test(images))
            values, right = new.map(mass.mult).singular()
            kept = values > (1e-10 if is_first else 0.5) * size
            new = new.times(right[:, kept] / values[kept])
            if is_first:
                self.pencil.make_consistent(new)
        images = new.map(mass.mult)
        new_rows = self.basis.dot(images.map(jacobian.multTranspose)).T
        self.basis.extend(new)
        new_columns = self.test(new.map(jacobian.mult))
        self.operator = np.hstack([np.vstack([self.operator, new_rows]), new_columns])
        self._noise_seen.extend(images.map(self._noise.multTranspose, self._processes))
        if self.bilinear is not None:
            self.bilinear.extend(new)
        return images

    def reduce_to(self, directions: np.ndarray) -> None:
        """Keep only V · directions, whose columns are orthonormal."""
        self.basis.reduce_to(directions)
        self._noise_seen.reduce_to(directions)
        self.operator = directions.T @ self.operator @ directions
        if self.bilinear is not None:
            self.bilinear.clear()
            self.bilinear.extend(self.basis)

    def residual_times(self, covariance: np.ndarray, discount: float, block: Block) -> Block:
        """R · block, where R is the residual of the equation at C = V · covariance · Vᵀ."""
        mass, jacobian, noise = self.pencil.mass, self.pencil.jacobian, self._noise
        out = block.map(noise.multTranspose, self._processes).map(noise.mult, block.template)
        if len(self.basis):
            by_mass = self.test(block)
            by_jacobian = self.basis.dot(block.map(jacobian.multTranspose)) - 2 * discount * by_mass
            for matrix, seen in (jacobian, by_mass), (mass, by_jacobian):
                for column, total in zip(self.basis.times(covariance @ seen), out, strict=True):
                    matrix.multAdd(column, total, total)
            if self.bilinear is not None:
                out.add(self.bilinear.times(covariance, block))
        return out

    def dominant_residual(
        self, covariance: np.ndarray, discount: float, count: int, passes: int
    ) -> tuple[float, Block]:
        """‖R‖₂, and R times its `count` leading eigenvectors, by subspace iteration."""
        count = min(count, self.pencil.template.getSize())
        block = Block.random(self.pencil.template, count, seed=len(self.basis))
        block = self.residual_times(covariance, discount, block)
        norm, (_, coefficients) = 0.0, block.leading(1e-6)
        for _ in range(passes):
            block = self.residual_times(covariance, discount, block.times(coefficients))
            before, (norm, coefficients) = norm, block.leading(1e-6)
            if norm <= (1 + 1e-6) * before:
                break
        return norm, block

    def is_eigenvector(self, value: complex, coordinates: np.ndarray, error: float) -> bool:
        """Whether ‖(J - value·M) V coordinates‖ ≤ error, for a Ritz pair of unit length."""
        parts = self.basis.times(np.column_stack([coordinates.real, coordinates.imag]))
        defect = parts.map(self.pencil.jacobian.mult)
        turn = np.array([[value.real, value.imag], [-value.imag, value.real]])
        defect.add(parts.map(self.pencil.mass.mult), -turn)
        return bool(np.trace(defect.dot(defect)) <= error**2)
