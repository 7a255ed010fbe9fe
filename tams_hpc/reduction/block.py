"""Tall matrices whose rows are spread over the ranks."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from petsc4py import PETSc
from scipy.linalg import svd
from slepc4py import SLEPc


class Block:
    """Columns laid out like `template`, in a SLEPc BV. Every call is collective.

    Small matrices go in and come out as arrays that are the same on every rank.
    """

    def __init__(self, template: PETSc.Vec, count: int = 0) -> None:
        self.template, self._count = template, count
        self.comm = template.comm.tompi4py()
        self._bv = SLEPc.BV().create(template.comm)
        self._bv.setSizesFromVec(template, max(count, 1))  # a BV cannot be empty
        self._bv.setFromOptions()

    @classmethod
    def of(cls, template: PETSc.Vec, vectors: Sequence[PETSc.Vec]) -> "Block":
        block = cls(template, len(vectors))
        for number, vector in enumerate(vectors):
            block._bv.insertVec(number, vector)
        return block

    @classmethod
    def from_rows(cls, template: PETSc.Vec, rows: np.ndarray) -> "Block":
        """The block of which this rank holds `rows`."""
        block = cls(template, rows.shape[1])
        for number, column in enumerate(block):
            column.setArray(rows[:, number])
        return block

    @classmethod
    def random(cls, template: PETSc.Vec, count: int, seed: int) -> "Block":
        """Uniform entries with no mean, which depend on their place and not on the rank count."""
        first, last = template.getOwnershipRange()
        counters_per_row = -(-count // 4)
        bits = np.random.Philox(key=seed, counter=first * counters_per_row)
        rows = np.random.Generator(bits).uniform(-1, 1, (last - first, 4 * counters_per_row))
        return cls.from_rows(template, rows[:, :count])

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[PETSc.Vec]:
        """Writable views of the columns, each valid until the next is asked for."""
        for number in range(self._count):
            column = self._bv.getColumn(number)
            try:
                yield column
            finally:
                self._bv.restoreColumn(number, column)

    def rows(self) -> np.ndarray:
        """A copy of this rank's rows."""
        rows = np.empty((self.template.getLocalSize(), self._count), order="F")
        for number, column in enumerate(self):
            rows[:, number] = column.array_r
        return rows

    def vectors(self) -> list[PETSc.Vec]:
        """Copies of the columns."""
        return [column.copy(self.template.duplicate()) for column in self]

    def extend(self, other: "Block") -> None:
        if len(other):
            self._bv.resize(self._count + len(other))
            self._bv.setActiveColumns(0, self._count + len(other))
            for number, column in enumerate(other, self._count):
                self._bv.insertVec(number, column)
            self._count += len(other)

    def map(
        self, operator: Callable[[PETSc.Vec, PETSc.Vec], object], template: PETSc.Vec | None = None
    ) -> "Block":
        """What `operator(column, out)` makes of each column, laid out like `template` if given."""
        images = Block(self.template if template is None else template, self._count)
        for column, image in zip(self, images, strict=True):
            operator(column, image)
        return images

    def dot(self, other: "Block") -> np.ndarray:
        """selfᵀ · other."""
        if not (self._count and len(other)):
            return np.zeros((self._count, len(other)))
        products = other._bv.dot(self._bv)
        return np.array(products.getDenseArray())

    def add(self, other: "Block", coefficients: np.ndarray | None = None) -> None:
        """self += other · coefficients, which default to the identity."""
        if self._count and len(other):
            small = np.eye(self._count) if coefficients is None else coefficients
            matrix = PETSc.Mat().createDense(small.shape, comm=PETSc.COMM_SELF)
            matrix.setUp()
            matrix.getDenseArray()[:] = small
            matrix.assemble()
            self._bv.mult(1.0, 1.0, other._bv, matrix)

    def times(self, coefficients: np.ndarray) -> "Block":
        """self · coefficients."""
        product = Block(self.template, coefficients.shape[1])
        for column in product:
            column.set(0.0)
        product.add(self, coefficients)
        return product

    def leading(self, cut: float) -> tuple[float, np.ndarray]:
        """The largest singular value, and X such that self · X holds the left singular vectors.

        Those below `cut` times the largest are left out. This is several times quicker than
        `singular`, but goes through the Gram matrix, so `cut` must be well above 1e-8.
        """
        gram = self.dot(self)
        squares, right = self.comm.bcast(np.linalg.eigh(gram) if self.comm.rank == 0 else None)
        largest = float(np.sqrt(squares.max(initial=0.0)))
        kept = np.flatnonzero(squares > (cut * largest) ** 2)[::-1]
        return largest, right[:, kept] / np.sqrt(squares[kept])

    def singular(self) -> tuple[np.ndarray, np.ndarray]:
        """The singular values, largest first, and the right singular vectors as columns.

        They come from the QR factors of each rank's rows. The Gram matrix would lose the values
        below 1e-8 of the largest.
        """
        if not self._count:
            return np.zeros(0), np.zeros((0, 0))
        rows = self.rows()
        triangle = self.comm.reduce(_triangle(rows[rows.any(axis=1)]), op=_triangle)
        # The default driver, which divides and conquers, sometimes fails on such graded matrices.
        factors = svd(triangle, lapack_driver="gesvd")[1:] if self.comm.rank == 0 else None
        values, right = self.comm.bcast(factors)
        return values, right.T


def _triangle(*parts: np.ndarray) -> np.ndarray:
    """The square R of the QR factorization of `parts`, stacked."""
    rows = np.vstack(parts)
    padding = max(rows.shape[1] - len(rows), 0)
    return np.asarray(np.linalg.qr(np.pad(rows, ((0, padding), (0, 0))), mode="r"))
