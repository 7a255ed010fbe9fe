"""The coarser grids of geometric multigrid, for cell-centred fields on boxes of any size."""

from collections.abc import Callable
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..model.partition import Partition


class Transfer(NamedTuple):
    """Between a grid and the next coarser one.

    Restriction sums over cells. The transposed interpolation would double the coarse stencils.
    """

    interpolation: PETSc.Mat
    restriction: PETSc.Mat


def transfers(dm: PETSc.DMDA, fields: int, coarsest: int) -> list[Transfer]:
    """For `fields` fields in each cell, coarsest first.

    Every axis is halved, once and then until at most `coarsest` unknowns are left. Collective.
    """
    partition, found = Partition.of(dm), list[Transfer]()
    while not found or fields * prod(partition.shape) > max(coarsest, fields):
        grid = partition, fields, dm.comm
        sums = _interpolation(_constant, *grid).transpose()
        found.append(Transfer(_interpolation(_linear, *grid), sums))
        partition = partition.halved()
    return found[::-1]


def _interpolation(
    along_axis: Callable[[int, bool], scipy.sparse.csr_matrix],
    fine: Partition,
    fields: int,
    comm: PETSc.Comm,
) -> PETSc.Mat:
    """To the grid `fine`, from the halved one."""
    coarse = fine.halved()
    axes = zip(fine.shape, fine.periodic, fine.box(comm.rank), strict=True)
    factors = [along_axis(cells, wraps)[mine] for cells, wraps, mine in axes]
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
