"""First guesses made from another state. Every call is collective."""

import numpy as np
from petsc4py import PETSc

from .discrete import DiscreteOcean
from .equations import FIELDS, TRACERS


def refine(coarse: DiscreteOcean, state: PETSc.Vec, fine: DiscreteOcean) -> PETSc.Vec:
    """`state` interpolated linearly to a finer grid, with a mean salinity of zero."""
    whole = np.concatenate(coarse.comm.allgather(state.array_r))
    cells = whole.reshape(coarse.ny, coarse.nz, len(FIELDS))
    guess = fine.grid.vector()
    for number, field in enumerate(FIELDS):
        across = _interpolation(coarse.ny, fine.ny, on_faces=field == "v")[fine.grid.rows]
        upward = _interpolation(coarse.nz, fine.nz, on_faces=field == "w")
        fine.grid.owned(guess, field)[...] = across @ cells[..., number] @ upward.T
    (volumes,) = fine.conserved()
    mean = volumes.dot(guess) / volumes.sum()
    fine.grid.owned(guess, "S")[...] -= mean
    return guess


def _interpolation(old: int, new: int, on_faces: bool) -> np.ndarray:
    """The matrix that takes values in `old` cells, or on their far faces, to `new` cells."""
    if on_faces:  # the first wall has no cell, and no flow through it
        known, wanted = np.arange(old + 1) / old, np.arange(1, new + 1) / new
    else:
        known, wanted = (np.arange(old) + 0.5) / old, (np.arange(new) + 0.5) / new
    return np.transpose([np.interp(wanted, known, unit) for unit in np.eye(len(known))[-old:]])


def mirror(ocean: DiscreteOcean, state: PETSc.Vec) -> PETSc.Vec:
    """`state` reflected about the equator. Newton's method restores w and p, which are linear."""
    grid, per_latitude = ocean.grid, state.getSize() // ocean.ny
    latitude = np.arange(ocean.ny)[grid.rows, np.newaxis]
    mirrored = grid.vector()
    # The northern face of a cell is the image of the southern face of its mirror cell.
    for field, shift, sign in (*((tracer, 0, 1) for tracer in TRACERS), ("v", 1, -1)):
        image = (ocean.ny - 1 - shift - latitude) % ocean.ny
        sources = grid.index(field) + (image - latitude) * per_latitude
        indices = PETSc.IS().createGeneral(sources.astype(PETSc.IntType).ravel(), comm=ocean.comm)
        values = state.getSubVector(indices)
        grid.owned(mirrored, field)[...] = sign * values.array_r.reshape(grid.local_shape)
        state.restoreSubVector(indices, values)
    return mirrored
