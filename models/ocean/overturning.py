"""The ocean's equations as distributed vectors and matrices, in two dimensions or in three."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import ClassVar

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from tams_hpc import Grid, Model, Picture, Term

from .basin import Basin
from .equations import TRACERS, Equations, Neighbours
from .parameters import Parameters


@dataclass
class Overturning(Parameters, Model):
    """An ocean but for its grid, its flow solver and its steady states.

    Each rank holds whole water columns of a band of latitudes.
    """

    time_unit = "years"
    is_order_one = True
    branch_ranges = MappingProxyType({"beta": (-0.5, 0.5)})
    diagnostic_labels = MappingProxyType({"psi_max": "Ψ⁺ (Sv)", "psi_min": "Ψ⁻ (Sv)"})
    state_labels = MappingProxyType(
        {"A": "sinking in the north", "B": "reversed: sinking in the south", "C": "the edge state"}
    )
    coarse_grids: ClassVar[tuple[Mapping[str, int], ...]]
    """The cells of one or two grids that finer ones start from.

    The states of the first are close to those of any finer grid. The last is for the spin-up.
    """

    def _assemble(self, grid: Grid, basin: Basin, equations: Equations) -> None:
        """The part of `setup` that is the same in any dimension."""
        self.grid, self.dm, self.basin, self._equations = grid, grid.dm, basin, equations
        self._linear_terms = equations.linear_terms()
        self._linear = grid.matrix(self._linear_terms)
        self._forcing = grid.vector(**equations.forcing())
        self._jacobian: PETSc.Mat | None = None
        for name in "_mass", "_noise":  # a copy of a model that was set up has that one's
            vars(self).pop(name, None)

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self._linear.multAdd(state, self._forcing, out)
        self._equations.add_advection(self.grid.padded(state), out.array)

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        terms = [*self._linear_terms, *self._derivative(self.grid.neighbours(state))]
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
        psi = self.basin.streamfunction(_zonal_mean(self.grid.owned(state, "v")), self.grid.rows)
        highs, lows = zip(*self.comm.allgather((psi.max(), psi.min())), strict=True)
        return {"psi_max": float(max(highs)), "psi_min": float(min(lows))}

    def branch_measure(self, diagnostics: dict[str, float]) -> tuple[str, float]:
        return "Ψ⁺ + Ψ⁻ (Sv)", diagnostics["psi_max"] + diagnostics["psi_min"]

    def _derivative(self, at: Neighbours) -> Iterator[Term]:
        """The derivative of the terms of F which are not linear."""
        return self._equations.advection_derivative(at)

    def _fields(self, whole: np.ndarray) -> dict[str, np.ndarray]:
        cells = whole.reshape(*self.dm.getSizes()[::-1], -1)
        return dict(zip(self._equations.fields, np.moveaxis(cells, -1, 0), strict=True))

    def _overturning(self, v: np.ndarray) -> Picture:
        """Ψ at the corners of the cells."""
        psi = np.pad(self.basin.streamfunction(_zonal_mean(v), slice(None)), ((1, 0), (1, 0)))
        heights = np.linspace(-self.depth, 0.0, self.nz + 1)
        return Picture(psi, {"latitude (°N)": np.degrees(self.basin.faces), "z (m)": heights})

    def _bands(self) -> int:
        """The number of equal bands of latitude in which the noise is independent."""
        return self.ny

    @cached_property
    def _mass(self) -> PETSc.Mat:
        here = self._equations.HERE
        return self.grid.matrix(Term(tracer, tracer, here, 1.0) for tracer in TRACERS)

    @cached_property
    def _noise(self) -> PETSc.Mat:
        """Column b salts the top cells in band b, and takes as much out as the balance says."""
        basin, grid, equations, bands = self.basin, self.grid, self._equations, self._bands()
        by_latitude = basin.noise(bands)[:, np.newaxis] * _overlaps(self.ny, bands)
        top_sink, deep_sink = basin.salt_sink()
        sink = equations.column(top_sink) * equations.top + deep_sink * (1 - equations.top)
        sinks = scipy.sparse.csr_matrix(grid.vector(S=sink).array_r[:, np.newaxis])

        rows = (grid.index("S") - self._linear.getOwnershipRange()[0])[..., -1]
        latitudes = np.broadcast_to(equations.column(np.arange(self.ny))[..., 0], rows.shape)
        places = rows.ravel(), latitudes.ravel().astype(int)
        tops = scipy.sparse.csr_matrix((np.ones(rows.size), places), (sinks.shape[0], self.ny))
        net_salt = scipy.sparse.csr_matrix(basin.cos @ by_latitude)
        local = (tops @ scipy.sparse.csr_matrix(by_latitude) - sinks @ net_salt).tocsr()
        local.sort_indices()
        return PETSc.Mat().createAIJ(
            ((local.shape[0], None), (None, bands)),
            csr=(local.indptr, local.indices, local.data),
            comm=self.comm,
        )


def _zonal_mean(field: np.ndarray) -> np.ndarray:
    return field if field.ndim == 2 else np.asarray(field.mean(axis=1))


def _overlaps(cells: int, bands: int) -> np.ndarray:
    """The share of each cell that lies in each band, if both cut one length into equal parts."""
    cell, band = bands * np.arange(cells)[:, np.newaxis], cells * np.arange(bands)
    shared = np.minimum(cell + bands, band + cells) - np.maximum(cell, band)
    return np.asarray(np.maximum(shared, 0) / bands)
