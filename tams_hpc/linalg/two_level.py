"""An incomplete factorization and a coarse correction, both built from one matrix on a grid.

On a grid with three axes, the unknowns of a *column* along the last axis make one dense block. With
fewer axes, those of a cell do. Each rank factors its own blocks by ILU(0). The coarse grid has a
tile for each 4 × 4 columns, and in it an unknown for each field, level and connected piece of sea.
That is solved by LU.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy  # which loads `ndimage` only when it is used
import scipy.sparse

from ..bindings import DMDA, MPI, Mat
from ..compiling.code_cache import jit
from ..model.land import Land
from ..model.partition import Partition
from .blocks import Factors, Strips, with_fill
from .linear import local_rows, reduced

_TILE, _TAG = 4, 72
_MOST_TILES = 1000
"""Tiles grow until the coarse grid has about so many, since every rank holds its factors."""


class _Numbering(NamedTuple):
    """Blocks of unknowns.

    Attributes:
        numbers: The number of each of the model's unknowns among these, or -1.
        sizes, pattern: The size of each block, and which blocks are coupled.
    """

    numbers: np.ndarray
    sizes: np.ndarray
    pattern: scipy.sparse.csr_matrix


class Levels:
    """The numberings of both levels, for the `chosen` ones of this rank's unknowns. Collective.

    Attributes:
        rows: This rank's part of the model's unknowns.
        pieces: The coarse unknown of each chosen one.
    """

    def __init__(self, dm: DMDA, chosen: np.ndarray) -> None:
        self.comm = comm = dm.comm.tompi4py()
        partition, fields = Partition.of(dm), dm.getDof()
        shape, is_chosen = partition.shape, np.concatenate(comm.allgather(chosen))
        first = comm.scan(len(chosen)) - len(chosen)
        self.rows, plane = slice(first, first + len(chosen)), shape[:2]
        # PETSc's number of each unknown, a row for each block.
        cells = partition.numbers(np.ix_(*map(np.arange, shape))).reshape(math.prod(plane), -1, 1)
        unknowns = (fields * cells + np.arange(fields)).reshape(len(cells), -1)
        counts, axes = is_chosen[unknowns], zip(plane, partition.periodic, strict=False)
        along = (_neighbours(length, wraps, dm.getStencilWidth()) for length, wraps in axes)
        pattern = scipy.sparse.csr_matrix(reduce(scipy.sparse.kron, along))

        sizes = (counts & (first <= unknowns) & (unknowns < self.rows.stop)).sum(axis=1)
        blocks, numbers = np.flatnonzero(sizes), np.full(len(is_chosen), -1, np.int32)
        numbers[first + np.flatnonzero(chosen)] = np.arange(sizes.sum())
        self.fine = _Numbering(numbers, sizes[blocks], pattern[blocks][:, blocks])
        self.coarse = _coarse(dm, shape, unknowns, counts, pattern)
        self.pieces = self.coarse.numbers[self.rows][chosen].astype(np.uint32)


class TwoLevel:
    """The factors of a sum of multiples of matrices, or of its transpose. Calls are collective."""

    def __init__(
        self, levels: Levels, terms: Sequence[tuple[float, Mat]], transposed: bool
    ) -> None:
        self._levels, both = levels, (levels.fine, levels.coarse)
        fine, coarse = (Strips.zeros(each.pattern, each.sizes, np.float64) for each in both)
        for factor, matrix in terms:
            rows = local_rows(matrix)
            for strips, each in zip((fine, coarse), both, strict=True):
                strips.add(rows, factor, each.numbers[levels.rows], each.numbers)
        reduced(levels.comm, coarse.values)
        self._coarse = Factors(coarse, levels.coarse.pattern, transposed)
        self._fine = Factors(fine, levels.fine.pattern, transposed)

    def apply(self, right_side: np.ndarray, out: np.ndarray) -> None:
        """Write the sum of what both levels make of `right_side` to `out`.

        Both hold the chosen unknowns alone. One level after the other would take a product with the
        matrix, and save a tenth of the iterations. An overlap between ranks saves even less.
        """
        levels = self._levels
        fine, sums = right_side.astype(np.float32), np.zeros(levels.coarse.sizes.sum())
        _restrict(right_side, levels.pieces, sums)
        comm, coarse = levels.comm, reduced(levels.comm, sums).astype(np.float32)
        # The first rank begins the coarse solve before its own work, and the last ends it after.
        last, sending = comm.size - 1, MPI.REQUEST_NULL
        if comm.rank == 0:
            self._coarse.forward(coarse)
            sending = comm.Isend(coarse, last, _TAG) if last else sending
        self._fine.solve(fine)
        if comm.rank == last:
            if last:
                comm.Recv(coarse, 0, _TAG)
            self._coarse.backward(coarse)
        sending.Wait()
        comm.Bcast(coarse, last)
        _prolong(fine, coarse, levels.pieces, out)


@jit
def _restrict(vector: np.ndarray, pieces: np.ndarray, sums: np.ndarray) -> None:
    for n in range(len(vector)):
        sums[pieces[n]] += vector[n]


@jit
def _prolong(fine: np.ndarray, coarse: np.ndarray, pieces: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(out)):
        out[n] = fine[n] + coarse[pieces[n]]


def _neighbours(cells: int, wraps: bool, reach: int) -> scipy.sparse.csr_matrix:
    """Which cells along an axis lie within `reach` of each other."""
    own = np.repeat(np.arange(cells), 2 * reach + 1)
    near = own + np.tile(np.arange(-reach, reach + 1), cells)
    others = near % cells if wraps else np.clip(near, 0, cells - 1)
    return scipy.sparse.csr_matrix((np.ones(len(own)), (own, others))).astype(bool)


def _coarse(
    dm: DMDA,
    shape: tuple[int, ...],
    unknowns: np.ndarray,
    counts: np.ndarray,
    pattern: scipy.sparse.csr_matrix,
) -> _Numbering:
    """The coarse grid. `unknowns` has a row for each fine block, and `counts` marks the chosen."""
    plane, used, fields = shape[:2], np.flatnonzero(counts.any(axis=1)), dm.getDof()
    width = max(_TILE, math.ceil((len(used) / _MOST_TILES) ** (1 / len(plane))))
    places = np.array(np.unravel_index(used, plane)) // width
    tiles = np.unique(np.ravel_multi_index(tuple(places), plane), return_inverse=True)[1]
    members = scipy.sparse.csr_matrix((np.ones(len(used)), (np.arange(len(used)), tiles)))
    order, filled = with_fill(members.T @ pattern[used][:, used] @ members)

    pieces = _pieces(Land.of(dm).mask, shape, width).reshape(len(counts), -1, 1)
    kinds = (fields * pieces + np.arange(fields)).reshape(len(counts), -1)
    span = int(kinds.max()) + 1
    keys = span * order[tiles].astype(np.int64)[:, np.newaxis] + kinds[used]
    distinct, found = np.unique(keys[counts[used]], return_inverse=True)
    numbers = np.full(unknowns.size, -1, np.int32)
    numbers[unknowns[counts]] = found
    return _Numbering(numbers, np.bincount(distinct // span), filled)


def _pieces(mask: np.ndarray | None, shape: tuple[int, ...], width: int) -> np.ndarray:
    """For each cell, the number of its connected piece of sea within its tile and its level."""
    # Land is put between the tiles, so that no piece reaches from one into the next.
    spots = np.ix_(*(np.arange(n) + np.arange(n) // width for n in shape[:2]))
    apart = np.zeros([each.max() + 1 for each in spots] + list(shape[2:]), bool)
    apart[spots] = True if mask is None else mask
    links = scipy.ndimage.generate_binary_structure(len(shape), 1)
    if len(shape) == 3:
        links[1, 1] = False, True, False
    return np.asarray(scipy.ndimage.label(apart, links)[0][spots])
