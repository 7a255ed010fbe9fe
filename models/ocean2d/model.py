"""The ocean as a whole model."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from tams_hpc import StateSearch

from .discrete import DiscreteOcean
from .states import find_states, halved


@dataclass
class Ocean2D(DiscreteOcean):
    """Buoyancy-driven flow in a basin of latitude and depth, with a noisy freshwater flux."""

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        return find_states(self, search)

    def coarser(self) -> dict[str, Any] | None:
        # With convective adjustment many states lie close together, and the route decides on one.
        # The route of a subclass may know only its own grid.
        has_own_route = type(self).find_states is not Ocean2D.find_states
        return None if self.convective_adjustment or has_own_route else halved(self)
