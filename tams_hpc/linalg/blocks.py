"""Matrices made of dense blocks of any sizes, and their LU factors, on one rank.

The factors keep the matrix's pattern of blocks. So they are incomplete, ILU(0), unless the pattern
has room for all the fill. They are stored in single precision, since applying them is bound by the
speed of the memory.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `sparse.linalg` only when it is used
import scipy.sparse

from ..compiling.code_cache import jit


class Strips(NamedTuple):
    """The rows of a matrix, each row of blocks as one dense strip in the order of a C array.

    Attributes:
        edges: Where each block's unknowns begin, and last their number.
        columns: The columns of all the strips, one strip after the other.
        starts, offsets: Where each strip begins in `columns`, and in `values`.
    """

    edges: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    values: np.ndarray

    @classmethod
    def zeros(
        cls, pattern: scipy.sparse.spmatrix, sizes: np.ndarray, kind: type, backward: bool = False
    ) -> "Strips":
        """The matrix with a block for each entry of `pattern`. Block i has `sizes[i]` unknowns.

        Args:
            backward: Whether to store the last strip first. Memory is twice as fast read forward.
        """
        pattern, edges = scipy.sparse.csr_matrix(pattern).sorted_indices(), np.cumsum([0, *sizes])
        widths = sizes[pattern.indices]
        ends = np.append(0, np.cumsum(widths))
        columns = np.arange(ends[-1]) + np.repeat(edges[pattern.indices] - ends[:-1], widths)
        starts = ends[pattern.indptr]
        counts = sizes * np.diff(starts)
        total, after = counts.sum(), np.cumsum(counts)
        offsets = total - after if backward else after - counts
        return cls(edges, columns.astype(np.uint32), starts, offsets, np.zeros(total, kind))

    def add(
        self, matrix: scipy.sparse.csr_matrix, factor: float, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        """Add a multiple of `matrix`, whose rows and columns go to these, or nowhere for -1.

        Entries outside the pattern are dropped.
        """
        _add(self, matrix.indptr, matrix.indices, matrix.data, factor, rows, columns)


class Factors:
    """The factors of `matrix`, which has this `pattern` of blocks, or of its transpose."""

    def __init__(self, matrix: Strips, pattern: scipy.sparse.spmatrix, transposed: bool) -> None:
        sizes, self._transposed = np.diff(matrix.edges), transposed
        self._lower = Strips.zeros(scipy.sparse.tril(pattern), sizes, np.float32, transposed)
        self._upper = Strips.zeros(scipy.sparse.triu(pattern, 1), sizes, np.float32, not transposed)
        try:
            _factor(matrix, self._lower, self._upper)
        except np.linalg.LinAlgError:  # on this rank alone, perhaps, so the solves are to show it
            self._lower.values[:] = np.nan

    def solve(self, vector: np.ndarray) -> None:
        """Overwrite a right side, in single precision, with the solution."""
        self.forward(vector)
        self.backward(vector)

    def forward(self, vector: np.ndarray) -> None:
        """The first half of `solve`."""
        if self._transposed:
            _sweep_transposed(self._upper, vector, False)
        else:
            _sweep(self._lower, vector, True)

    def backward(self, vector: np.ndarray) -> None:
        """The second half of `solve`."""
        if self._transposed:
            _sweep_transposed(self._lower, vector, True)
        else:
            _sweep(self._upper, vector, False)


def with_fill(pattern: scipy.sparse.spmatrix) -> tuple[np.ndarray, scipy.sparse.csr_matrix]:
    """A new number for each block, by minimum degree, and the pattern of the factors in those."""
    links = scipy.sparse.csc_matrix(pattern + pattern.T).astype(bool).astype(float)
    dominant = scipy.sparse.diags(np.diff(links.indptr) + 0.01) - links
    keys = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    factors = scipy.sparse.linalg.splu(dominant.tocsc(), "MMD_AT_PLUS_A", **keys)
    return factors.perm_c, (abs(factors.L) + abs(factors.L.T)).astype(bool).tocsr()


@jit
def _add(
    strips: Strips,
    starts: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    factor: float,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    edges, own, own_starts, offsets, values = strips
    places, block, start, stop = np.full(edges[-1] + 1, -1, np.int32), 0, 0, 0
    for source in range(len(rows)):
        row = rows[source]
        if row < 0:
            continue
        if start == stop or not edges[block] <= row < edges[block + 1]:
            for n in range(start, stop):
                places[own[n]] = -1
            block = np.searchsorted(edges, row, side="right") - 1
            start, stop = own_starts[block], own_starts[block + 1]
            for n in range(start, stop):
                places[own[n]] = n - start
        first = offsets[block] + (row - edges[block]) * (stop - start)
        for entry in range(starts[source], starts[source + 1]):
            place = places[columns[indices[entry]]]  # the last is that of -1
            if place >= 0:
                values[first + place] += factor * data[entry]


@jit
def _strip(strips: Strips, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a row of blocks, and its values."""
    columns = strips.columns[strips.starts[block] : strips.starts[block + 1]]
    first, size = strips.offsets[block], strips.edges[block + 1] - strips.edges[block]
    return columns, strips.values[first : first + size * len(columns)].reshape(size, len(columns))


@jit
def _factor(matrix: Strips, lower: Strips, upper: Strips) -> None:
    """With matrix ≈ (L + D)(I + D⁻¹U), make the strips D⁻¹[-L, I] and -D⁻¹U."""
    edges = matrix.edges
    places = np.full(edges[-1], -1, np.int32)
    for block in range(len(edges) - 1):
        columns, work = _strip(matrix, block)
        size, done = len(work), 0
        for place, column in enumerate(columns):
            places[column] = place
        while columns[done] < edges[block]:
            earlier = np.searchsorted(edges, columns[done], side="right") - 1
            targets, solved = _strip(upper, earlier)
            if len(targets):
                part = work[:, done : done + len(solved)].copy()
                update = part @ solved.astype(np.float64)
                for row in range(size):
                    for n in range(len(targets)):
                        place = places[targets[n]]
                        if place >= 0:
                            work[row, place] += update[row, n]
            done += len(solved)
        inverse = np.linalg.inv(work[:, done : done + size].copy())
        scaled, left, right = inverse @ work, _strip(lower, block)[1], _strip(upper, block)[1]
        for row in range(size):
            for n in range(done):
                left[row, n] = -scaled[row, n]
            for n in range(size):
                left[row, done + n] = inverse[row, n]
            for n in range(right.shape[1]):
                right[row, n] = -scaled[row, done + size + n]
        for column in columns:
            places[column] = -1


@jit
def _sweep(strips: Strips, vector: np.ndarray, is_lower: bool) -> None:
    edges, columns, starts, offsets, values = strips
    count, known = len(edges) - 1, np.empty(len(vector), np.float32)
    for step in range(count):
        block = step if is_lower else count - 1 - step
        # Unsigned indices need no test for a negative value, so these loops vectorize.
        start, width = np.uint64(starts[block]), np.uint64(starts[block + 1] - starts[block])
        for n in range(width):
            known[n] = vector[columns[start + n]]
        first = np.uint64(offsets[block])
        for row in range(edges[block], edges[block + 1]):
            total = np.float32(0.0)
            for n in range(width):
                total += values[first + n] * known[n]
            vector[row] = total if is_lower else vector[row] + total
            first += width


@jit
def _sweep_transposed(strips: Strips, vector: np.ndarray, is_lower: bool) -> None:
    edges, columns, starts, offsets, values = strips
    count, gains = len(edges) - 1, np.zeros(len(vector), np.float32)
    for step in range(count):
        block = count - 1 - step if is_lower else step
        start, width = np.uint64(starts[block]), np.uint64(starts[block + 1] - starts[block])
        first = np.uint64(offsets[block])
        for row in range(edges[block], edges[block + 1]):
            value = vector[row]
            if is_lower:
                vector[row] = 0.0
            for n in range(width):
                gains[n] += values[first + n] * value
            first += width
        for n in range(width):
            vector[columns[start + n]] += gains[n]
            gains[n] = 0.0
