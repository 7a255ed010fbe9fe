"""The coarser grids of geometric multigrid, for cell-centred fields on slabs of any size."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc


class Transfer(NamedTuple):
    """Between a grid and the next coarser one.

    Restriction sums over cells. The transposed interpolation would double the coarse stencils.
    """

    interpolation: PETSc.Mat
    restriction: PETSc.Mat


def is_in_slabs(dm: PETSc.DMDA) -> bool:
    """Whether the ranks divide only the slowest axis, as in a `Grid`."""
    return all(count == 1 for count in dm.getProcSizes()[:-1])


def transfers(dm: PETSc.DMDA, fields: int, coarsest: int) -> list[Transfer]:
    """For `fields` fields in each cell, coarsest first.

    Every axis is halved, once and then until at most `coarsest` unknowns are left. Collective.
    """
    shape, slabs = dm.getSizes()[::-1], dm.getRanges()[-1]
    found: list[Transfer] = []
    while not found or fields * np.prod(shape) > max(coarsest, fields):
        grid = shape, slabs, fields, dm.comm
        sums = _interpolation(_constant, *grid).transpose()
        found.append(Transfer(_interpolation(_linear, *grid), sums))
        shape, slabs = tuple(map(_halved, shape)), tuple(map(_halved, slabs))
    return found[::-1]


def _interpolation(
    along_axis: Callable[[int], scipy.sparse.csr_matrix],
    shape: tuple[int, ...],
    slabs: tuple[int, int],
    fields: int,
    comm: PETSc.Comm,
) -> PETSc.Mat:
    """To a grid of `shape`, of which this rank has the range `slabs`, from the halved one."""
    (first, last), (across, *others) = slabs, map(along_axis, shape)
    factors = across[first:last], *others, scipy.sparse.identity(fields)
    local = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), factors)
    columns = (_halved(last) - _halved(first)) * local.shape[1] // across.shape[1]
    sizes = (local.shape[0], None), (columns, local.shape[1])
    rows = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)


def _halved(cells: int) -> int:
    return (cells + 1) // 2


def _constant(cells: int) -> scipy.sparse.csr_matrix:
    fine = np.arange(cells)
    return scipy.sparse.csr_matrix((np.ones(cells), (fine, fine // 2)))


def _linear(cells: int) -> scipy.sparse.csr_matrix:
    """Linear between the centres of pairs of cells, and constant toward the walls."""
    fine = np.arange(cells)
    own = fine // 2
    next_nearest = np.clip(own + 2 * (fine % 2) - 1, 0, _halved(cells) - 1)
    places = np.tile(fine, 2), np.concatenate([own, next_nearest])
    return scipy.sparse.csr_matrix((np.repeat([0.75, 0.25], cells), places))
