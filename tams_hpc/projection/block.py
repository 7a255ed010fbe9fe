"""Tall matrices whose rows are spread over the ranks."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import svd
from scipy.linalg.blas import dgemm

_PANEL = 2048
"""The rows that are worked on at a time, where all at once would take a second copy."""


class Block:
    """Columns laid out like `template`. Every call is collective.

    Small matrices go in and come out as arrays that are the same on every rank. A block grows and
    shrinks where it lies, so that the largest is never held twice.
    """

    def __init__(self, template: PETSc.Vec, count: int = 0) -> None:
        self.template, self.comm = template, template.comm.tompi4py()
        self._columns = np.zeros((count, template.getLocalSize()))

    @classmethod
    def of(cls, template: PETSc.Vec, vectors: Sequence[PETSc.Vec]) -> "Block":
        return cls.first(template, iter(vectors), len(vectors))

    @classmethod
    def first(cls, template: PETSc.Vec, stream: Iterator[PETSc.Vec], most: int) -> "Block":
        """The next vectors of `stream`. Each is copied before another is asked for."""
        block, count = cls(template), 0
        block._columns = np.empty((most, template.getLocalSize()))  # pages cost once written
        for count, vector in enumerate(islice(stream, most), 1):
            block._columns[count - 1] = vector.array_r
        block._resize(count)
        return block

    @classmethod
    def from_rows(cls, template: PETSc.Vec, rows: np.ndarray) -> "Block":
        """The block of which this rank holds `rows`."""
        block = cls(template, rows.shape[1])
        block._columns[:] = rows.T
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
        return len(self._columns)

    def __iter__(self) -> Iterator[PETSc.Vec]:
        """Writable views of the columns, each valid until the next is asked for."""
        view = self.template.duplicate()
        for column in self._columns:
            view.placeArray(column)
            yield view
            view.resetArray()
        view.destroy()

    def rows(self) -> np.ndarray:
        """A copy of this rank's rows."""
        return self._columns.copy().T

    def into_vectors(self) -> list[PETSc.Vec]:
        """The columns. The block gives each up as it is copied, and is empty afterwards."""
        vectors = []
        while count := len(self):
            vectors.append(self.template.duplicate())
            vectors[-1].setArray(self._columns[-1])
            self._resize(count - 1)
        return vectors[::-1]

    def extend(self, other: "Block") -> None:
        before = len(self)
        self._resize(before + len(other))
        self._columns[before:] = other._columns

    def absorb(self, other: "Block") -> None:
        """Take over the columns of `other`, which is empty afterwards."""
        if len(self):
            self.extend(other)
        else:
            self._columns, other._columns = other._columns, self._columns
        other._resize(0)

    def map(
        self, operator: Callable[[PETSc.Vec, PETSc.Vec], object], template: PETSc.Vec | None = None
    ) -> "Block":
        """What `operator(column, out)` makes of each column, laid out like `template` if given."""
        images = Block(self.template if template is None else template, len(self))
        for column, image in zip(self, images, strict=True):
            operator(column, image)
        return images

    def dot(self, other: "Block") -> np.ndarray:
        """selfᵀ · other."""
        products: np.ndarray = self._columns @ other._columns.T
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, products)
        return products

    def add(self, other: "Block", coefficients: np.ndarray | None = None) -> None:
        """self += other · coefficients, which default to the identity."""
        if coefficients is None:
            self._columns += other._columns
        elif self._columns.size and len(other):
            dgemm(1.0, other._columns.T, coefficients, 1.0, self._columns.T, overwrite_c=True)

    def times(self, coefficients: np.ndarray) -> "Block":
        """self · coefficients."""
        product = Block(self.template, coefficients.shape[1])
        product.add(self, coefficients)
        return product

    def reduce_to(self, coefficients: np.ndarray) -> None:
        """self = self · coefficients, which has no more columns than this."""
        # NumPy leaves BLAS for a loop a hundred times as slow if an array has odd strides.
        count, mixing = coefficients.shape[1], np.ascontiguousarray(coefficients.T)
        for first in range(0, self._columns.shape[1], _PANEL):
            panel = self._columns[:, first : first + _PANEL]
            panel[:count] = mixing @ np.ascontiguousarray(panel)
        self._resize(count)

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
        if not len(self):
            return np.zeros(0), np.zeros((0, 0))
        triangle, height = np.zeros((0, len(self))), max(_PANEL, 8 * len(self))
        for first in range(0, self._columns.shape[1], height):
            rows = self._columns[:, first : first + height].T
            triangle = _triangle(triangle, rows[rows.any(axis=1)])
        triangle = self.comm.reduce(_triangle(triangle), op=_triangle)
        # The default driver, which divides and conquers, sometimes fails on such graded matrices.
        factors = svd(triangle, lapack_driver="gesvd")[1:] if self.comm.rank == 0 else None
        values, right = self.comm.bcast(factors)
        return values, right.T

    def _resize(self, count: int) -> None:
        """The system moves the pages, and copies none. No view of the columns may be in use."""
        self._columns.resize((count, self._columns.shape[1]), refcheck=False)


def _triangle(*parts: np.ndarray) -> np.ndarray:
    """The square R of the QR factorization of `parts`, stacked."""
    rows = np.vstack(parts)
    padding = max(rows.shape[1] - len(rows), 0)
    return np.asarray(np.linalg.qr(np.pad(rows, ((0, padding), (0, 0))), mode="r"))
