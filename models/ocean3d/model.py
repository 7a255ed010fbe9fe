"""The three-dimensional ocean as a whole model."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from petsc4py import PETSc

from tams_hpc import ConstraintSolver, Grid, Picture, StateSearch

from ..ocean.basin import Basin
from ..ocean.overturning import Overturning
from ..ocean.states import find_states, halved
from .equations import FIELDS, Equations3D
from .flow import FlowSolver
from .parameters import Parameters3D


@dataclass
class Ocean3D(Parameters3D, Overturning):
    """Buoyancy-driven flow in a rotating basin, with a noisy freshwater flux."""

    branch_ranges = MappingProxyType({"beta": (-0.2, 0.2)})
    coarse_grids = {"nx": 16, "ny": 32, "nz": 16}, {"nx": 8, "ny": 16, "nz": 8}

    def setup(self) -> None:
        shape, basin = (self.ny, self.nx, self.nz), Basin(self)
        grid = Grid(self.comm, shape, FIELDS, periodic=[1] if self.periodic else [])
        self._assemble(grid, basin, Equations3D(basin, grid.rows))
        self._flow = FlowSolver(self, basin, grid.rows, self.comm)

    def unknowns(self) -> int:
        return self.nx * self.ny * self.nz * len(FIELDS)

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        return find_states(self, search)

    def coarser(self) -> dict[str, Any] | None:
        # The route of a subclass may know only its own grid.
        has_own_route = type(self).find_states is not Ocean3D.find_states
        return None if has_own_route else halved(self, self.coarse_grids[0])

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        fields = self._fields(whole)
        u, v, temperature, salinity = (fields[name][..., -1].T for name in "uvTS")
        centres = {
            "longitude (°E)": (np.arange(self.nx) + 0.5) * self.basin_width / self.nx,
            "latitude (°N)": np.degrees(self.basin.centres),
        }
        # The velocity on a wall is zero, so the last face may stand for the first.
        return {
            "Ψ (Sv)": self._overturning(fields["v"]),
            "surface T − T₀ (K)": Picture(temperature, centres),
            "surface S − S₀ (psu)": Picture(salinity, centres),
            "surface u (mm/s)": Picture((u + np.roll(u, 1, axis=0)) / 2, centres),
            "surface v (mm/s)": Picture((v + np.roll(v, 1, axis=1)) / 2, centres),
        }

    def constraint_solver(self) -> ConstraintSolver | None:
        return self._flow

    def _bands(self) -> int:
        return self.noise_bands
