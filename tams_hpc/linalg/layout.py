"""Moving a model's vectors between rank counts, one rank's share at a time.

The common currency is the DMDA's natural ordering, which does not depend on the rank count.
"""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

from ..model.contract import Model

MOST_WHOLE = 100_000
"""A state that is spread over ranks is gathered unasked only if it has at most so many unknowns."""

Piece = tuple[int, np.ndarray]
"""The position of a run of entries in the natural ordering, and their values."""


def natural_piece(model: Model, vector: PETSc.Vec) -> Piece:
    """This rank's share of `vector` in the natural ordering. Collective over the model's ranks."""
    natural = model.dm.createNaturalVec()
    model.dm.globalToNatural(vector, natural)
    piece = natural.getOwnershipRange()[0], natural.array_r.copy()
    natural.destroy()
    return piece


def from_pieces(model: Model, pieces: Iterable[Piece]) -> PETSc.Vec:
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


def pattern(model: Model, seed: int) -> PETSc.Vec:
    """A vector of `scattered` values, the same on any rank count. Collective."""
    vector = model.dm.createGlobalVec()
    vector.setArray(scattered(natural_numbers(model), seed))
    return vector


def gather(model: Model, vector: PETSc.Vec) -> np.ndarray:
    """All of `vector` on every rank, for plots and checks. Collective over the model's ranks."""
    return np.concatenate(model.comm.allgather(natural_piece(model, vector)[1]))
