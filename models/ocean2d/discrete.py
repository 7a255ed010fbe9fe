"""The ocean's equations as distributed vectors and matrices."""

from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from tams_hpc import ConstraintSolver, Grid, Kernel, Model, Picture, Term

from .basin import Basin
from .equations import FIELDS, HERE, TRACERS, Equations
from .flow import FlowSolver
from .kernel import build_kernel
from .parameters import Parameters


@dataclass
class DiscreteOcean(Parameters, Model):
    """All of the ocean but the search for its steady states, which is built on this.

    Each rank holds whole water columns of a band of latitudes.
    """

    time_unit = "years"
    is_order_one = True
    branch_ranges = MappingProxyType({"beta": (-0.5, 0.5)})
    diagnostic_labels = MappingProxyType({"psi_max": "Ψ⁺ (Sv)", "psi_min": "Ψ⁻ (Sv)"})
    state_labels = MappingProxyType(
        {"A": "sinking in the north", "B": "reversed: sinking in the south", "C": "the edge state"}
    )

    def setup(self) -> None:
        self.grid = Grid(self.comm, (self.ny, self.nz), FIELDS)
        self.dm = self.grid.dm
        self.basin = Basin(self)
        self._equations = Equations(self.basin, self.grid.rows)
        self._linear_terms = self._equations.linear_terms()
        self._linear = self.grid.matrix(self._linear_terms)
        self._forcing = self.grid.vector(**self._equations.forcing())
        self._jacobian: PETSc.Mat | None = None

    def unknowns(self) -> int:
        return self.ny * self.nz * len(FIELDS)

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self._linear.multAdd(state, self._forcing, out)
        self._equations.add_advection(self.grid.padded(state), out.array)
        if self.convective_adjustment:
            for tracer, gain in self._equations.convection(self.grid.neighbours(state)).items():
                self.grid.owned(out, tracer)[...] += gain

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        at = self.grid.neighbours(state)
        terms = [*self._linear_terms, *self._equations.advection_derivative(at)]
        if self.convective_adjustment:
            terms += self._equations.convection_derivative(at)
        self._jacobian = self.grid.matrix(terms, self._jacobian)
        return self._jacobian

    def mass(self) -> PETSc.Mat:
        return self._mass

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._noise

    def conserved(self) -> list[PETSc.Vec]:
        return [self.grid.vector(S=self._equations.column(self.basin.cos))]

    def distance_weights(self) -> PETSc.Vec:
        return self.grid.vector(v=1.0)

    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]:
        psi = self.basin.streamfunction(self.grid.owned(state, "v"), self.grid.rows)
        highs, lows = zip(*self.comm.allgather((psi.max(), psi.min())), strict=True)
        return {"psi_max": float(max(highs)), "psi_min": float(min(lows))}

    def branch_measure(self, diagnostics: dict[str, float]) -> tuple[str, float]:
        return "Ψ⁺ + Ψ⁻ (Sv)", diagnostics["psi_max"] + diagnostics["psi_min"]

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        basin = self.basin
        fields = dict(
            zip(FIELDS, whole.reshape(self.ny, self.nz, -1).transpose(2, 0, 1), strict=True)
        )
        heights = np.linspace(-self.depth, 0.0, self.nz + 1)
        corners = {"latitude (°N)": np.degrees(basin.faces), "z (m)": heights}
        centres = {label: (edges[1:] + edges[:-1]) / 2 for label, edges in corners.items()}
        psi = np.pad(basin.streamfunction(fields["v"], slice(None)), ((1, 0), (1, 0)))
        return {
            "Ψ (Sv)": Picture(psi, corners),
            "T − T₀ (K)": Picture(fields["T"], centres),
            "S − S₀ (psu)": Picture(fields["S"], centres),
        }

    def constraint_solver(self) -> ConstraintSolver | None:
        return FlowSolver(self.basin, self.grid.rows, self.comm)

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        return build_kernel(Basin(self), step, theta, tolerance)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self.grid.matrix(Term(tracer, tracer, HERE, 1.0) for tracer in TRACERS)

    @cached_property
    def _noise(self) -> PETSc.Mat:
        """Column j salts top cell j, and takes as much salt out as the salt balance says."""
        basin, top = self.basin, self._equations.top
        first, last = self._linear.getOwnershipRange()
        shape = (last - first, self.ny)
        rows = self.grid.index("S") - first
        latitudes = np.arange(self.ny)[self.grid.rows]
        source = scipy.sparse.csr_matrix((basin.noise[latitudes], (rows[:, -1], latitudes)), shape)

        top_sink, deep_sink = basin.salt_sink()
        sink = self.grid.vector(S=self._equations.column(top_sink) * top + deep_sink * (1 - top))
        net_salt = scipy.sparse.csr_matrix(basin.cos * basin.noise)
        local = (source - scipy.sparse.csr_matrix(sink.array_r[:, np.newaxis]) @ net_salt).tocsr()
        local.sort_indices()
        return PETSc.Mat().createAIJ(
            ((shape[0], None), (len(latitudes), self.ny)),
            csr=(local.indptr, local.indices, local.data),
            comm=self.comm,
        )
