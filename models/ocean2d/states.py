"""The route to the ocean's three steady states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from tams_hpc import InputError, StateSearch

from .equations import TRACERS

if TYPE_CHECKING:
    from .model import Ocean2D

_SALTY_NORTH = -0.2
"""A beta at which an ocean at rest starts to sink in the north. At zero it stays symmetric."""


def find_states(ocean: Ocean2D, search: StateSearch) -> dict[str, PETSc.Vec]:
    """A sinks in the north, B in the south, and C is on A's branch just past the fold."""
    sinking = search.relax(ocean.grid.vector(), first_step=1.0, beta=_SALTY_NORTH)
    north = search.follow(sinking, "beta", _SALTY_NORTH, 0.0)
    psi = ocean.diagnostics(north)
    if psi["psi_max"] + psi["psi_min"] < 1e-3 * psi["psi_max"]:
        raise InputError(
            f"with mu = {ocean.mu:g} and these constants the circulation at beta = 0 does not "
            "sink in one hemisphere alone, so there is no second stable state to tip to"
        )
    south = search.newton(_mirror_tracers(ocean, north), beta=0.0)
    states = {
        "A": search.follow(north, "beta", 0.0, ocean.beta),
        "B": search.follow(south, "beta", 0.0, ocean.beta),
    }
    saddle = search.round_fold(states["A"], "beta", +1)
    return states if saddle is None else {**states, "C": saddle}


def _mirror_tracers(ocean: Ocean2D, state: PETSc.Vec) -> PETSc.Vec:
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
