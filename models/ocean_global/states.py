"""The route from the global ocean's reference state to its steady states under hosing."""

import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from tams_hpc import SolverError, StateSearch

_STRIDE = 0.05
"""The longest step in beta, in Sv. Newton's method then keeps to the branch that it starts on."""
_FLOOD = 0.4
"""A hosing that no overturning of this ocean withstands."""
_LONGEST = 300.0
_STEPS = np.minimum(10 * 1.6 ** np.arange(10), _LONGEST).tolist()
"""The years by which a state is moved on after the hosing has changed."""
_TOLERANCE = 1e-3


class Hosed(Protocol):
    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]: ...

    def settle_at(self, beta: float, state: PETSc.Vec, step: float, tolerance: float) -> None: ...


class Route:
    """Finds A by hosing the `reference` state ever more, and B by ending a flood gradually.

    An overturning counts as collapsed if it is under half that of the reference state.
    """

    def __init__(self, ocean: Hosed, search: StateSearch, reference: PETSc.Vec) -> None:
        self._ocean, self._search, self._reference = ocean, search, reference
        self._half = ocean.diagnostics(reference)["amoc"] / 2

    def states(self, beta: float, with_collapsed: bool) -> dict[str, PETSc.Vec]:
        state = self._reference
        for value in _ramp(0.0, beta):
            if self.is_collapsed(state := self.steady(state, value)):
                self._search.refuse(
                    f"[model] beta = {beta:g} is past the tipping point: at {value:.3g} Sv the "
                    "overturning collapses with no noise. Choose a smaller beta, or put this one "
                    "in a [forcing]",
                    key="model.beta",
                )
                return {"A": self.steady(state, beta)}
        collapsed = self._collapsed(state.copy(), beta) if with_collapsed else None
        return {"A": state} if collapsed is None else {"A": state, "B": collapsed}

    def _collapsed(self, state: PETSc.Vec, beta: float) -> PETSc.Vec | None:
        flood = max(_FLOOD, beta + _STRIDE)
        for step in _STEPS:
            self._ocean.settle_at(flood, state, step, _TOLERANCE)
        ebb = product([*_ramp(flood, beta), *[beta] * 8], [_LONGEST])
        if not self.is_collapsed(state) or self._tips(state, ebb):
            return None
        state = self.steady(state, beta)
        return state if self.is_collapsed(state) else None

    def steady(self, state: PETSc.Vec, beta: float) -> PETSc.Vec:
        """The steady state near `state`, or the next past a fold. One that tips stays unsteady."""
        with suppress(SolverError):
            return self._search.newton(state, beta=beta)
        if self._tips(state := state.copy(), product([beta], _STEPS + [_LONGEST] * 10)):
            return state
        with suppress(SolverError):
            return self._search.newton(state, beta=beta)
        return self._search.relax(state, _STEPS[0], beta=beta)

    def _tips(self, state: PETSc.Vec, steps: Iterable[tuple[float, float]]) -> bool:
        """Move `state` on by these hosings and steps, and stop if it collapses or recovers."""
        was_collapsed = self.is_collapsed(state)
        for beta, step in steps:
            self._ocean.settle_at(beta, state, step, _TOLERANCE)
            if self.is_collapsed(state) != was_collapsed:
                return True
        return False

    def is_collapsed(self, state: PETSc.Vec) -> bool:
        return self._ocean.diagnostics(state)["amoc"] < self._half


def _ramp(start: float, stop: float) -> list[float]:
    steps = max(math.ceil(abs(stop - start) / _STRIDE - 1e-9), 1)
    return list(np.linspace(start, stop, steps + 1)[1:].tolist())
