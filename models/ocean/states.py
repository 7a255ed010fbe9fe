"""The route to the ocean's three steady states."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc

from tams_hpc import InputError, SolverError, StateSearch

from .overturning import Overturning

_SALTY_NORTH = -0.2
"""A beta at which an ocean at rest starts to sink in the north. At zero it stays symmetric."""
_LEAST_ASYMMETRY = 1e-3
"""The asymmetry below which the hemispheres count as alike."""
_RAMP = 0.02
"""The longest step in beta, with convective adjustment."""
_SETTLING_STEP = 10.0
"""The first time step, in years, from a state that is nearly steady."""

Route = Callable[[Overturning, StateSearch], PETSc.Vec]


def find_states(ocean: Overturning, search: StateSearch) -> dict[str, PETSc.Vec]:
    """A sinks in the north, B in the south, and C is on A's branch just past the fold."""
    north = _northern_sinking(ocean, search)
    if ocean.convective_adjustment:
        north = search.relax(north, _SETTLING_STEP, beta=0.0)
    if _asymmetry(ocean, north) < _LEAST_ASYMMETRY:
        search.refuse(
            f"with mu = {ocean.mu:g} and these constants the circulation at beta = 0 does not "
            "sink in one hemisphere alone, so there is no second stable state to tip to"
        )
    south = search.newton(_mirrored(ocean, north), beta=0.0)
    if ocean.convective_adjustment:
        # Dozens of saddles lie between A and B, and none of them is the one that η stands for.
        return {"A": _ramp(ocean, search, north, +1), "B": _ramp(ocean, search, south, -1)}
    states = {
        "A": search.follow(north, "beta", 0.0, ocean.beta),
        "B": search.follow(south, "beta", 0.0, ocean.beta),
    }
    saddle = search.round_fold(states["A"], "beta", +1)
    return states if saddle is None else {**states, "C": saddle}


def halved(ocean: Overturning, least: Mapping[str, int]) -> dict[str, Any] | None:
    """The keys of the next coarser grid with at least these cells, if there is one."""
    own = _cells(ocean)
    cells = {key: max(n // 2, min(n, least[key])) for key, n in own.items()}
    cells["ny"] = max(cells["ny"], ocean.comm.size)
    return None if cells == own else cells


def _cells(ocean: Overturning) -> dict[str, Any]:
    return {key: getattr(ocean, key) for key in ocean.coarse_grids[0]}


def _plain_keys(ocean: Overturning) -> dict[str, Any]:
    """The keys that give the job's model on this grid, with no convective adjustment."""
    return _cells(ocean) | ({"convective_adjustment": False} if ocean.convective_adjustment else {})


def _northern_sinking(ocean: Overturning, search: StateSearch) -> PETSc.Vec:
    """The state at beta = 0 with no convective adjustment, on the grid of `ocean`."""
    keys = _plain_keys(ocean)

    def refined(cells: dict[str, Any], find: Route, beta: float) -> PETSc.Vec:
        coarse = replace(ocean, **cells).on(ocean.comm)
        guess = search.interpolate(find(coarse, search), coarse, ocean)
        try:
            return search.newton(guess, beta=beta, **keys)
        except SolverError:
            return search.relax(guess, _SETTLING_STEP, beta=beta, **keys)

    if cells := halved(ocean, ocean.coarse_grids[0]):
        return refined(cells, _northern_sinking, 0.0)
    if cells := halved(ocean, ocean.coarse_grids[-1]):
        # So coarse a grid may lack this state, though not the one with a salty north.
        with suppress(InputError, SolverError):
            if (
                _asymmetry(ocean, state := refined(cells, _northern_sinking, 0.0))
                >= _LEAST_ASYMMETRY
            ):
                return state
        sinking = refined(cells, _spun_up, _SALTY_NORTH)
    else:
        sinking = _spun_up(ocean, search)
    try:
        return search.follow(sinking, "beta", _SALTY_NORTH, 0.0, **keys)
    except InputError:  # it would tell the user to change a beta that is not theirs
        raise InputError(
            f"with mu = {ocean.mu:g} and these constants, northern sinking ends at a fold before "
            "beta has risen to 0, so the two stable states cannot be found"
        ) from None


def _spun_up(ocean: Overturning, search: StateSearch) -> PETSc.Vec:
    """The state with a salty north that an ocean at rest comes to."""
    return search.relax(ocean.grid.vector(), 1.0, beta=_SALTY_NORTH, **_plain_keys(ocean))


def _ramp(ocean: Overturning, search: StateSearch, state: PETSc.Vec, hemisphere: int) -> PETSc.Vec:
    """Take `state` from beta = 0 to the job's beta, letting it settle at each step.

    Convective adjustment breaks a branch into many short pieces, with a fold wherever a cell
    starts or stops convecting. Time stepping drops from each piece to the next.
    """
    weakens = hemisphere * ocean.beta > 0
    steps = math.ceil(abs(ocean.beta) / _RAMP - 1e-9) if weakens else 1
    for before, beta in pairwise(np.linspace(0.0, ocean.beta, steps + 1).tolist()):
        state = search.relax(state, _SETTLING_STEP, beta=beta)
        if hemisphere * _asymmetry(ocean, state) <= 0:
            search.refuse(
                f"[model] beta = {ocean.beta:g} is outside the bistable range: with convective "
                f"adjustment, {'northern' if hemisphere > 0 else 'southern'} sinking collapses "
                f"between beta = {before:.3g} and {beta:.3g}; choose a beta nearer to zero",
                key="model.beta",
            )
            return search.relax(state, _SETTLING_STEP)
    return state


def _asymmetry(ocean: Overturning, state: PETSc.Vec) -> float:
    """+1 for sinking in the north alone, and -1 for the south."""
    psi = ocean.diagnostics(state)
    return (psi["psi_max"] + psi["psi_min"]) / (psi["psi_max"] - psi["psi_min"] or 1.0)


def _mirrored(ocean: Overturning, state: PETSc.Vec) -> PETSc.Vec:
    """`state` reflected about the equator. Newton's method restores the level of p."""
    grid, per_latitude = ocean.grid, state.getSize() // ocean.ny
    latitude = np.indices(grid.local_shape, sparse=True)[0] + grid.rows.start
    mirrored = grid.vector()
    for field in map(ocean.dm.getFieldName, range(ocean.dm.getDof())):
        # The northern face of a cell is the image of the southern face of its mirror cell.
        shift, sign = (1, -1) if field == "v" else (0, 1)
        image = (ocean.ny - 1 - shift - latitude) % ocean.ny
        sources = grid.index(field) + (image - latitude) * per_latitude
        indices = PETSc.IS().createGeneral(sources.astype(PETSc.IntType).ravel(), comm=ocean.comm)
        values = state.getSubVector(indices)
        grid.owned(mirrored, field)[...] = sign * values.array_r.reshape(grid.local_shape)
        state.restoreSubVector(indices, values)
    return mirrored
