"""The coarser grids of geometric multigrid, for cell-centred fields on boxes of any size."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..model.partition import Partition

_WEAK = 6.0
"""An axis is not halved while another couples the cells more strongly by this factor.

The smoother leaves errors that are rough along a weak axis, and a coarse grid has to hold them.
"""


class Transfer(NamedTuple):
    """Between a grid and the next coarser one.

    Restriction sums over cells. The transposed interpolation would double the coarse stencils.
    """

    interpolation: PETSc.Mat
    restriction: PETSc.Mat


def couplings(dm: PETSc.DMDA, matrix: PETSc.Mat, chosen: np.ndarray) -> np.ndarray:
    """For each axis, its mean share in the diffusion among the `chosen` unknowns. Collective.

    Flipping the sign of every other cell along an axis changes a row's sum by twice its entries
    for the neighbours on that axis. Centred advection cancels between the two.

    Args:
        chosen: True for the unknowns of this rank that count.
    """
    vector, image = matrix.createVecs()

    def row_sums(signs: np.ndarray) -> np.ndarray:
        vector.array[:] = pattern = chosen * np.repeat(signs, dm.getDof())
        matrix.mult(vector, image)
        return np.asarray((pattern * image.array_r)[chosen])

    cells = np.mgrid[Partition.of(dm).box(dm.comm.rank)]
    plain = row_sums(np.ones(cells[0].size))
    strengths = np.abs([row_sums(1 - 2 * (along % 2)) - plain for along in cells])
    vector.destroy()
    image.destroy()
    with np.errstate(all="ignore"):
        shares = np.nansum(strengths / strengths.sum(axis=0), axis=1)
    return np.asarray(dm.comm.tompi4py().allreduce(shares))


def grids(dm: PETSc.DMDA, fields: int, coarsest: int, strengths: np.ndarray) -> list[Partition]:
    """That of `dm`, and coarser ones until at most `coarsest` unknowns are left; at least one.

    Args:
        strengths: The `couplings` on the finest grid.
    """
    found = [Partition.of(dm)]
    while len(found) == 1 or fields * prod(found[-1].shape) > max(coarsest, fields):
        strengths = strengths * (np.array(found[-1].shape) > 1)
        is_strong = _WEAK * strengths >= strengths.max()
        found.append(found[-1].halved(is_strong.tolist()))
        strengths = np.where(is_strong, strengths / 4, strengths)
    return found


def transfers(partitions: Sequence[Partition], fields: int, comm: PETSc.Comm) -> list[Transfer]:
    """Between the `grids`, for `fields` fields in each cell, coarsest first. Collective."""
    found = []
    for fine, coarse in pairwise(partitions):
        sums = _interpolation(_constant, fine, coarse, fields, comm).transpose()
        found.append(Transfer(_interpolation(_linear, fine, coarse, fields, comm), sums))
    return found[::-1]


def _interpolation(
    along_axis: Callable[[int, bool], scipy.sparse.csr_matrix],
    fine: Partition,
    coarse: Partition,
    fields: int,
    comm: PETSc.Comm,
) -> PETSc.Mat:
    """To the grid `fine`, from one that is halved along some axes."""
    axes = zip(fine.shape, coarse.shape, fine.periodic, fine.box(comm.rank), strict=True)
    factors = [
        (along_axis(cells, wraps) if fewer < cells else scipy.sparse.eye(cells).tocsr())[mine]
        for cells, fewer, wraps, mine in axes
    ]
    cells = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), factors)
    cells.indices[:] = coarse.numbers(np.unravel_index(cells.indices, coarse.shape))
    local = scipy.sparse.kron(cells, scipy.sparse.identity(fields), format="csr").sorted_indices()
    columns = fields * prod(part.stop - part.start for part in coarse.box(comm.rank))
    sizes = (local.shape[0], None), (columns, local.shape[1])
    rows = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)


def _constant(cells: int, wraps: bool) -> scipy.sparse.csr_matrix:
    fine = np.arange(cells)
    return scipy.sparse.csr_matrix((np.ones(cells), (fine, fine // 2)))


def _linear(cells: int, wraps: bool) -> scipy.sparse.csr_matrix:
    """Linear between the centres of pairs of cells, and constant toward any walls."""
    fine, pairs = np.arange(cells), (cells + 1) // 2
    beside = fine // 2 + 2 * (fine % 2) - 1
    beside = beside % pairs if wraps else np.clip(beside, 0, pairs - 1)
    places = np.tile(fine, 2), np.concatenate([fine // 2, beside])
    return scipy.sparse.csr_matrix((np.repeat([0.75, 0.25], cells), places))
