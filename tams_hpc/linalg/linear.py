"""Small questions to a model's matrices and vectors, and the quantities that it conserves."""

import ctypes
import gc
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..bindings import MPI, Comm, Mat, PETSc, Vec
from ..compiling.code_cache import largest_entry
from ..model.contract import Model
from ..model.land import Land

_WORTH_TRIMMING = 20_000
"""The unknowns from which a solver leaves tens of megabytes behind."""


def free_dropped(state: Vec) -> None:
    """Free what Python has dropped on the ranks of `state`, after work on such states. Collective.

    MPI libraries tell the C library to keep freed memory, whose holes the next solver may not fit.
    """
    if is_large := state.getSize() > _WORTH_TRIMMING:
        gc.collect()  # a stepper's callbacks form cycles, which hold its solver
    PETSc.garbage_cleanup(state.comm)
    if is_large and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def differential_rows(mass: Mat) -> Vec:
    """A mask of the rows in which M is not zero: 1 there, and 0 in algebraic rows. Collective."""
    starts, _, values = mass.getValuesCSR()
    entries_so_far = np.concatenate([[0], np.cumsum(values != 0)])
    rows = mass.createVecLeft()
    rows.array[:] = np.diff(entries_so_far[starts]) > 0
    return rows


def diagonal_within(matrix: Mat, pattern: Mat) -> Vec | None:
    """The diagonal of `matrix`, if that is all of it and `pattern` has room for it. Collective."""
    diagonal, entries = matrix.getDiagonal(), local_rows(pattern)
    entries.data[:] = 1.0
    has_room = entries.diagonal(diagonal.owner_range[0]).all()
    is_all = np.count_nonzero(matrix.getValuesCSR()[2]) == np.count_nonzero(diagonal.array_r)
    return diagonal if matrix.comm.tompi4py().allreduce(has_room and is_all, MPI.LAND) else None


def constrained_rows(model: Model) -> np.ndarray:
    """True in this rank's algebraic rows, but for those on land. Collective."""
    is_algebraic = differential_rows(model.mass()).array_r == 0
    return np.asarray(is_algebraic & Land.of(model.dm).is_wet(len(is_algebraic)))


def local_rows(matrix: Mat) -> scipy.sparse.csr_matrix:
    """A copy of this rank's rows."""
    try:
        starts, columns, values = matrix.getValuesCSR()
    except PETSc.Error:  # a matrix that is only an operator
        starts, columns, values = matrix.convert("aij", PETSc.Mat()).getValuesCSR()
    return scipy.sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def typical_rate(jacobian: Mat, mass: Mat) -> float:
    """The size of J over that of M; one if the unit of time is ordinary. Collective."""
    kind = PETSc.NormType.INFINITY
    rate = float(jacobian.norm(kind) / (mass.norm(kind) or 1.0))
    return rate if 0 < rate < 1e-3 or 1e6 < rate < np.inf else 1.0


def residual(model: Model, state: Vec) -> Vec:
    """F(state) as a new vector. Collective."""
    out = state.duplicate()
    model.residual(state, out)
    return out


def largest(vector: Vec) -> float:
    """The largest magnitude in `vector`, or infinity if an entry is not finite. Collective."""
    return largest_over(vector.comm.tompi4py(), largest_entry(vector.array_r))


def largest_of(*vectors: Vec) -> list[float]:
    """`largest` of each vector, in one reduction. Collective."""
    sizes = np.array([largest_entry(vector.array_r) for vector in vectors])
    return list(reduced(vectors[0].comm.tompi4py(), sizes, MPI.MAX).tolist())


def largest_over(comm: Comm, value: float) -> float:
    """The largest of the ranks' values. None may be NaN, which MPI's maximum can drop."""
    return value if comm.size == 1 else float(reduced(comm, np.array([value]), MPI.MAX)[0])


def reduced(comm: Comm, part: np.ndarray, operation: Any = None) -> np.ndarray:
    """`part`, summed in place over the ranks, or joined by another `operation`."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, part, operation or MPI.SUM)
    return part


class Conserved:
    """The amounts c·Mx, for the vectors c with c·F = 0. Every call is collective.

    Attributes:
        weights: Each c.
        totals: Each Mᵀc.
    """

    def __init__(self, mass: Mat, weights: Sequence[Vec] = ()) -> None:
        self.weights, self.totals = list(weights), [each.duplicate() for each in weights]
        for each, total in zip(self.weights, self.totals, strict=True):
            mass.multTranspose(each, total)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def pins(self) -> list[Vec]:
        """A unit vector for each c, in the row of its pivot in Gaussian elimination on all c."""
        pins, left = list[Vec](), [each.copy() for each in self.weights]
        while left:
            weights = left.pop(0)
            pin = abs(weights)
            row, _ = pin.max()
            pin.array[:] = np.arange(*pin.getOwnershipRange()) == row
            for later in left:
                later.axpy(-pin.dot(later) / (pin.dot(weights) or np.inf), weights)
            pins.append(pin)
        return pins

    def amounts(self, vector: Vec) -> np.ndarray:
        return np.array([total.dot(vector) for total in self.totals])

    def along(self, carriers: Sequence[Vec]) -> list[Vec]:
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

    def remove(self, vector: Vec, excess: np.ndarray, along: Sequence[Vec]) -> None:
        """Lower the amounts in `vector` by `excess`, in directions that `along` gave."""
        if self:
            vector.maxpy(-excess, list(along))

    def means(self, vector: Vec) -> np.ndarray:
        """The amounts as weighted means, which do not grow with the number of cells."""
        return np.asarray(self.amounts(vector) / self._volumes())

    def set_means(self, vector: Vec, means: np.ndarray) -> None:
        """Give `vector` these `means`, by adding a constant to the unknowns that they are of."""
        signs = [total.copy() for total in self.totals]
        for each in signs:
            each.array[:] = np.sign(each.array_r)
        self.remove(vector, self.amounts(vector) - means * self._volumes(), self.along(signs))

    def _volumes(self) -> np.ndarray:
        return np.array([total.norm(PETSc.NormType.NORM_1) or 1.0 for total in self.totals])
