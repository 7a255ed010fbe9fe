"""A state on another grid over the same domain. Every call is collective.

Values are taken to lie at the centres of equal cells. A rank fetches only the cells that it needs.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..model.contract import Model
from ..model.partition import Partition
from .conserved import Conserved


def interpolate(state: PETSc.Vec, source: Model, target: Model) -> PETSc.Vec:
    """A state of `source` on the grid of `target`, with the same mean of what is conserved."""
    layouts = [(model.dm.getDim(), model.dm.getDof()) for model in (source, target)]
    if layouts[0] != layouts[1]:
        raise InputError(
            "a state cannot be interpolated from {} axes and {} fields to {} axes and {} fields; "
            "a coarser model may differ only in its numbers of cells".format(*np.ravel(layouts))
        )
    partition, moved = Partition.of(target.dm), target.dm.createGlobalVec()
    box = partition.box(target.comm.rank)
    moved.setArray(resampled(source.dm, state, partition.shape, box))
    before, after = (Conserved(model.mass(), model.conserved()) for model in (source, target))
    after.set_means(moved, before.means(state))
    return moved


def resampled(
    dm: PETSc.DMDA, state: PETSc.Vec, shape: Sequence[int], box: Sequence[slice]
) -> np.ndarray:
    """The part `box` of `state`, interpolated linearly to a grid of `shape`. Fields come last."""
    partition, needed, stencils = Partition.of(dm), [], []
    for old, wraps, new, part in zip(partition.shape, partition.periodic, shape, box, strict=True):
        places = (np.arange(new)[part] + 0.5) * old / new - 0.5
        pairs = np.floor(places).astype(int) + np.array([[0], [1]])
        pairs = pairs % old if wraps else np.clip(pairs, 0, old - 1)
        needed.append(np.unique(pairs))
        stencils.append((np.searchsorted(needed[-1], pairs), places % 1))
    values = _fetched(state, partition.numbers(np.ix_(*needed)), dm.getDof())
    for axis, ((below, above), share) in enumerate(stencils):
        along = np.moveaxis(values, axis, -1)
        values = np.moveaxis((1 - share) * along[..., below] + share * along[..., above], -1, axis)
    return np.ascontiguousarray(values)


def _fetched(state: PETSc.Vec, cells: np.ndarray, fields: int) -> np.ndarray:
    """The fields in the cells that have these numbers, from whichever rank holds them."""
    unknowns = (fields * cells[..., np.newaxis] + np.arange(fields)).astype(PETSc.IntType)
    wanted = PETSc.IS().createGeneral(unknowns.ravel(), comm=PETSc.COMM_SELF)
    values = np.empty(unknowns.shape)
    local = PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(state, wanted, local, None)
    scatter.scatter(state, local)
    scatter.destroy()
    return values
