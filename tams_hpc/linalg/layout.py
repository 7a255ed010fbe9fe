"""Moving a model's vectors between rank counts and between grids.

The common currency is the DMDA's natural ordering, which does not depend on the rank count.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..bindings import DMDA, PETSc, Vec
from ..errors import InputError
from ..model.contract import Model, vector_of
from ..model.land import Land
from ..model.partition import Partition
from .linear import Conserved

MOST_WHOLE = 100_000
"""A state that is spread over ranks is gathered unasked only if it has at most so many unknowns."""

Piece = tuple[int, np.ndarray]
"""The position of a run of entries in the natural ordering, and their values."""


def natural_piece(model: Model, vector: Vec) -> Piece:
    """This rank's share of `vector` in the natural ordering. Collective over the model's ranks."""
    natural = model.dm.createNaturalVec()
    model.dm.globalToNatural(vector, natural)
    piece = natural.getOwnershipRange()[0], natural.array_r.copy()
    natural.destroy()
    return piece


def from_pieces(model: Model, pieces: Iterable[Piece]) -> Vec:
    """The vector that `pieces` make up. Collective over the model's ranks."""
    natural = model.dm.createNaturalVec()
    start, stop = natural.getOwnershipRange()
    for position, values in pieces:
        low, high = max(start, position), min(stop, position + len(values))
        if low < high:
            natural.array[low - start : high - start] = values[low - position : high - position]
    vector = model.dm.createGlobalVec()
    model.dm.naturalToGlobal(natural, vector)
    natural.destroy()
    return vector


def natural_numbers(model: Model) -> np.ndarray:
    """Where each of this rank's unknowns stands in the natural ordering. Collective."""
    natural, vector = model.dm.createNaturalVec(), model.dm.createGlobalVec()
    natural.array[:] = np.arange(*natural.getOwnershipRange())
    model.dm.naturalToGlobal(natural, vector)
    numbers = vector.array_r.astype(np.int64)
    natural.destroy()
    vector.destroy()
    return numbers


def scattered(numbers: np.ndarray, seed: int) -> np.ndarray:
    """An irregular value between 0.5 and 1.5 for each number. Fingerprints rest on this recipe."""
    bits = numbers.astype(np.uint64) + np.uint64((seed + 1) * 2**40)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(31)
    return 0.5 + (bits >> np.uint64(11)) * 2.0**-53


def pattern(model: Model, seed: int) -> Vec:
    """A vector of `scattered` values, the same on any rank count, and zero on land. Collective."""
    return Land.of(model.dm).cleared(vector_of(model.dm, scattered(natural_numbers(model), seed)))


def gather(model: Model, vector: Vec) -> np.ndarray:
    """The whole of `vector` on every rank, for plots and checks. Collective over its ranks."""
    return np.concatenate(model.comm.allgather(natural_piece(model, vector)[1]))


# A state on another grid over the same domain. Every call is collective.
#
# Values are taken to lie at the centres of equal cells. A rank fetches only the cells that it
# needs. One that is land stands for the nearest wet cell.


def interpolate(state: Vec, source: Model, target: Model) -> Vec:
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
    Land.of(target.dm).cleared(moved)
    before, after = (Conserved(model.mass(), model.conserved()) for model in (source, target))
    after.set_means(moved, before.means(state))
    return moved


def resampled(dm: DMDA, state: Vec, shape: Sequence[int], box: Sequence[slice]) -> np.ndarray:
    """The part `box` of `state`, interpolated linearly to a grid of `shape`. Fields come last."""
    partition, needed, stencils = Partition.of(dm), [], []
    for old, wraps, new, part in zip(partition.shape, partition.periodic, shape, box, strict=True):
        places = (np.arange(new)[part] + 0.5) * old / new - 0.5
        pairs = np.floor(places).astype(int) + np.array([[0], [1]])
        pairs = pairs % old if wraps else np.clip(pairs, 0, old - 1)
        needed.append(np.unique(pairs))
        stencils.append((np.searchsorted(needed[-1], pairs), places % 1))
    cells = np.ix_(*needed)
    if land := Land.of(dm):
        cells = tuple(index[cells] for index in land.nearest_wet)
    values = _fetched(state, partition.numbers(cells), dm.getDof())
    for axis, ((below, above), share) in enumerate(stencils):
        along = np.moveaxis(values, axis, -1)
        values = np.moveaxis((1 - share) * along[..., below] + share * along[..., above], -1, axis)
    return np.ascontiguousarray(values)


def _fetched(state: Vec, cells: np.ndarray, fields: int) -> np.ndarray:
    """The fields in the cells that have these numbers, from whichever rank holds them."""
    unknowns = (fields * cells[..., np.newaxis] + np.arange(fields)).astype(PETSc.IntType)
    wanted = PETSc.IS().createGeneral(unknowns.ravel(), comm=PETSc.COMM_SELF)
    values = np.empty(unknowns.shape)
    local = PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(state, wanted, local, None)
    scatter.scatter(state, local)
    scatter.destroy()
    return values
