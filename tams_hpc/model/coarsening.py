"""The coarser grids of geometric multigrid, for cell-centred fields on slabs of any size."""

from functools import reduce

import numpy as np
import scipy.sparse
from petsc4py import PETSc


def is_in_slabs(dm: PETSc.DMDA) -> bool:
    """Whether the ranks divide only the slowest axis, as in a `Grid`."""
    return all(count == 1 for count in dm.getProcSizes()[:-1])


def interpolations(dm: PETSc.DMDA, fields: int, coarsest: int) -> list[PETSc.Mat]:
    """The matrices that take `fields` fields from each grid to the next finer, coarsest first.

    Every axis is halved, until at most `coarsest` unknowns are left. Collective.
    """
    shape, (first, last), matrices = dm.getSizes()[::-1], dm.getRanges()[-1], []
    while fields * np.prod(shape) > max(coarsest, fields):
        across, *others = map(_along_axis, shape)
        factors = across[first:last], *others, scipy.sparse.identity(fields)
        local = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), factors)
        shape, first, last = [_halved(n) for n in shape], _halved(first), _halved(last)
        per_slab = fields * int(np.prod(shape[1:]))
        sizes = (local.shape[0], None), ((last - first) * per_slab, local.shape[1])
        rows = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        matrices.append(PETSc.Mat().createAIJ(sizes, csr=rows, comm=dm.comm))
    return matrices[::-1]


def _halved(cells: int) -> int:
    return (cells + 1) // 2


def _along_axis(cells: int) -> scipy.sparse.csr_matrix:
    """Linear between the centres of pairs of cells, and constant toward the walls."""
    fine = np.arange(cells)
    own = fine // 2
    next_nearest = np.clip(own + 2 * (fine % 2) - 1, 0, _halved(cells) - 1)
    places = np.tile(fine, 2), np.concatenate([own, next_nearest])
    return scipy.sparse.csr_matrix((np.repeat([0.75, 0.25], cells), places))
