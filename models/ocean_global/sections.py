"""Transports through sections of the global ocean, in Sv."""

from typing import Any

import numpy as np

from tams_hpc import Picture

from .mesh import centres, shifted
from .tracers import FIELDS, SALINITY
from .world import World

_SVERDRUP = 1e6
LATITUDE, UPPER_LIMB = 28.0, 1070.8
"""Where the overturning is measured, and the depth above which the water goes north."""
_BELOW_THE_WIND = 500.0
_SOUTHERN_END, _DRAKE_PASSAGE = -32.0, (-52.0, -68.0)


class Sections:
    """Weights on the unknowns of the whole grid, whose sums are transports.

    Attributes:
        upper_limb: On v, for the northward transport above `UPPER_LIMB`.
    """

    def __init__(self, world: World) -> None:
        self._world, mesh, wet = world, world.mesh, world.wet
        self._edges = mesh.latitudes[1:]
        is_open = wet & shifted(wet, 1, 0)
        widths = mesh.dx(self._edges)[:, np.newaxis, np.newaxis] / _SVERDRUP
        self._atlantic = is_open * shifted(world.atlantic, 1, 0)[..., np.newaxis] * widths * mesh.dz
        self._across, self._at_end = self._rows_at(LATITUDE), self._rows_at(_SOUTHERN_END)
        upper = np.diff(np.minimum(mesh.depths, UPPER_LIMB)) / mesh.dz
        self.upper_limb = self._across[:, np.newaxis, np.newaxis] * self._atlantic * upper
        self._eastward = (wet & shifted(wet, 0, 1)) * mesh.dy * mesh.dz / _SVERDRUP
        self._passage = int(abs(mesh.longitudes[1:] - _DRAKE_PASSAGE[1]).argmin())

    def diagnostics(self, comm: Any, padded: np.ndarray, rows: slice) -> dict[str, float]:
        """The diagnostics of the state whose `padded` cells on these rows each rank has."""
        mesh, weights = self._world.mesh, self._atlantic[rows]
        u, v, salinity = (padded[1:, 1:-1, 1:-1, FIELDS.index(name)] for name in "uvS")
        northward = (weights * v[:-1]).sum(axis=1)
        salt = (weights * (salinity[1:] + salinity[:-1]) / 2).sum(axis=1)
        zonal_mean = salt / np.maximum(weights.sum(axis=1), 1e-300)
        is_south = centres(mesh.latitudes)[rows] < _DRAKE_PASSAGE[0]
        mine = [
            *(self._across[rows] @ northward),
            (self.upper_limb[rows] * v[:-1]).sum(),
            (self._eastward[rows] * u[:-1])[is_south, self._passage].sum(),
            self._at_end[rows] @ (northward * (1 - zonal_mean / SALINITY)).sum(axis=1),
        ]
        *by_level, upper, drake, fresh = comm.allreduce(np.array(mine)).tolist()
        amoc = np.cumsum(by_level)[mesh.depths[1:] >= _BELOW_THE_WIND].max()
        return {"amoc": float(amoc), "upper_limb": upper, "drake": drake, "freshwater": fresh}

    def overturning(self, v: np.ndarray) -> Picture:
        """The Atlantic's Ψ, from the whole of v. It is blank below the deepest sea."""
        depths, is_wet = self._world.mesh.depths, self._atlantic.any(axis=1)
        psi = np.where(is_wet, np.cumsum((self._atlantic * v).sum(axis=1), axis=1), np.nan)
        inside = np.flatnonzero(is_wet[:, 0])
        axes = {"latitude (°N)": self._edges[inside], "z (m)": -depths[::-1]}
        return Picture(np.pad(psi[inside], ((0, 0), (1, 0)))[:, ::-1], axes)

    def barotropic(self, u: np.ndarray) -> np.ndarray:
        """The eastward transport between Antarctica and the northern edge of each column."""
        return np.asarray(np.cumsum((self._eastward * u).sum(axis=2), axis=0))

    def _rows_at(self, latitude: float) -> np.ndarray:
        """The weights that interpolate between the Atlantic's northern faces to a latitude."""
        inside, weights = (
            np.flatnonzero(self._atlantic.any(axis=(1, 2))),
            np.zeros(len(self._edges)),
        )
        weights[inside] = [np.interp(latitude, self._edges[inside], x) for x in np.eye(len(inside))]
        return weights
