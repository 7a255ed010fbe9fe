"""The two-dimensional ocean as a whole model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from tams_hpc import ConstraintSolver, Grid, Kernel, Picture, StateSearch, Term

from ..ocean.basin import Basin
from ..ocean.equations import Neighbours
from ..ocean.overturning import Overturning
from ..ocean.states import find_states, halved
from .equations import FIELDS, Equations2D
from .flow import FlowSolver
from .kernel import build_kernel


@dataclass
class Ocean2D(Overturning):
    """Buoyancy-driven flow in a basin of latitude and depth, with a noisy freshwater flux."""

    coarse_grids = ({"ny": 32, "nz": 16},)

    def setup(self) -> None:
        grid, basin = Grid(self.comm, (self.ny, self.nz), FIELDS), Basin(self)
        self._equations: Equations2D
        self._assemble(grid, basin, Equations2D(basin, grid.rows))

    def unknowns(self) -> int:
        return self.ny * self.nz * len(FIELDS)

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        super().residual(state, out)
        if self.convective_adjustment:
            for tracer, gain in self._equations.convection(self.grid.neighbours(state)).items():
                self.grid.owned(out, tracer)[...] += gain

    def _derivative(self, at: Neighbours) -> Iterator[Term]:
        yield from super()._derivative(at)
        if self.convective_adjustment:
            yield from self._equations.convection_derivative(at)

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        return find_states(self, search)

    def coarser(self) -> dict[str, Any] | None:
        # With convective adjustment many states lie close together, and the route decides on one.
        # The route of a subclass may know only its own grid.
        has_own_route = type(self).find_states is not Ocean2D.find_states
        if self.convective_adjustment or has_own_route:
            return None
        return halved(self, self.coarse_grids[0])

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        fields = self._fields(whole)
        psi = self._overturning(fields["v"])
        centres = {label: (edges[1:] + edges[:-1]) / 2 for label, edges in psi.axes.items()}
        return {
            "Ψ (Sv)": psi,
            "T − T₀ (K)": Picture(fields["T"], centres),
            "S − S₀ (psu)": Picture(fields["S"], centres),
        }

    def constraint_solver(self) -> ConstraintSolver | None:
        return FlowSolver(self.basin, self.grid.rows, self.comm)

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        return build_kernel(Basin(self), step, theta, tolerance)
