"""The route from the global ocean's reference state to its steady states under hosing."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from tams_hpc import SolverError, StateSearch

_STRIDE = 0.05
"""The longest step in beta, in Sv. Newton's method then keeps to the branch that it starts on."""
_FLOOD = 0.4
"""A hosing that no overturning of this ocean withstands."""
_FIRST_STEP = 10.0


def find_states(
    reference: PETSc.Vec,
    beta: float,
    with_collapsed: bool,
    amoc: Callable[[PETSc.Vec], float],
    search: StateSearch,
) -> dict[str, PETSc.Vec]:
    """A is reached by hosing the reference state ever more, and B by ending a flood gradually.

    An overturning counts as collapsed if it is under half that of the reference state.
    """
    half, state = amoc(reference) / 2, reference
    for value in _ramp(0.0, beta):
        state = _settled(search, state, value, amoc)
        if amoc(state) < half:
            search.refuse(
                f"[model] beta = {beta:g} is past the tipping point: at {value:.3g} Sv the "
                "overturning collapses with no noise. Choose a smaller beta, or give it a [forcing]",
                key="model.beta",
            )
            return {"A": _settled(search, state, beta, amoc)}
    if not with_collapsed:
        return {"A": state}
    flood = max(_FLOOD, beta + _STRIDE)
    collapsed = search.relax(state, _FIRST_STEP, beta=flood)
    for value in _ramp(flood, beta):
        if amoc(collapsed) < half:
            collapsed = _settled(search, collapsed, value, amoc)
    return {"A": state, "B": collapsed} if amoc(collapsed) < half else {"A": state}


def _ramp(start: float, stop: float) -> list[float]:
    steps = max(math.ceil(abs(stop - start) / _STRIDE - 1e-9), 1)
    return list(np.linspace(start, stop, steps + 1)[1:].tolist())


def _settled(
    search: StateSearch, state: PETSc.Vec, beta: float, amoc: Callable[[PETSc.Vec], float]
) -> PETSc.Vec:
    """The steady state that `state` goes to at this hosing."""
    try:
        return search.newton(state, beta=beta)
    except SolverError:
        return search.relax(state, _FIRST_STEP, beta=beta)
