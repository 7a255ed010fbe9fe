"""The quantities that a model's drift conserves."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc


class Conserved:
    """The amounts c·Mx, for the vectors c with c·F = 0. Every call is collective.

    Attributes:
        weights: Each c.
        totals: Each Mᵀc.
    """

    def __init__(self, mass: PETSc.Mat, weights: Sequence[PETSc.Vec] = ()) -> None:
        self.weights, self.totals = list(weights), [each.duplicate() for each in weights]
        for each, total in zip(self.weights, self.totals, strict=True):
            mass.multTranspose(each, total)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def pins(self) -> list[PETSc.Vec]:
        """For each c a unit vector, in the row of its pivot in Gaussian elimination on all c."""
        pins, reduced = list[PETSc.Vec](), [each.copy() for each in self.weights]
        while reduced:
            weights = reduced.pop(0)
            pin = abs(weights)
            row, _ = pin.max()
            pin.array[:] = np.arange(*pin.getOwnershipRange()) == row
            for later in reduced:
                later.axpy(-pin.dot(later) / (pin.dot(weights) or np.inf), weights)
            pins.append(pin)
        return pins

    def amounts(self, vector: PETSc.Vec) -> np.ndarray:
        return np.array([total.dot(vector) for total in self.totals])

    def along(self, carriers: Sequence[PETSc.Vec]) -> list[PETSc.Vec]:
        """The combinations of `carriers` that each change one amount by one, and no other."""
        if not self:
            return []
        overlap = np.transpose([self.amounts(carrier) for carrier in carriers])
        # A c in algebraic rows alone, as for a pressure that is free up to a constant, has none.
        sizes = abs(overlap).max(axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        combined = [0.0 * carriers[0] for _ in self.weights]
        for each, shares in zip(combined, np.linalg.pinv(overlap / sizes).T / sizes, strict=True):
            each.maxpy(shares, list(carriers))
        return combined

    def remove(self, vector: PETSc.Vec, excess: np.ndarray, along: Sequence[PETSc.Vec]) -> None:
        """Lower the amounts in `vector` by `excess`, in directions that `along` gave."""
        if self:
            vector.maxpy(-excess, list(along))

    def means(self, vector: PETSc.Vec) -> np.ndarray:
        """The amounts as weighted means, which do not grow with the number of cells."""
        return np.asarray(self.amounts(vector) / self._volumes())

    def set_means(self, vector: PETSc.Vec, means: np.ndarray) -> None:
        """Give `vector` these `means`, by adding a constant to the unknowns that they are of."""
        signs = [total.copy() for total in self.totals]
        for each in signs:
            each.array[:] = np.sign(each.array_r)
        self.remove(vector, self.amounts(vector) - means * self._volumes(), self.along(signs))

    def _volumes(self) -> np.ndarray:
        return np.array([total.norm(PETSc.NormType.NORM_1) or 1.0 for total in self.totals])
