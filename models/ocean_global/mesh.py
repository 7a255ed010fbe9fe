"""The cells of the global ocean, and the means of data over them.

Arrays are indexed [latitude, longitude, level], from the south, from 180°W and from the surface.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .netcdf import Field

RADIUS = 6.371e6
SOUTH, NORTH, BOTTOM = -76.0, 80.0, 5000.0
_STRETCH = 2.6


class Mesh(NamedTuple):
    """The edges of the cells: in degrees north, in degrees east, and in metres of depth."""

    latitudes: np.ndarray
    longitudes: np.ndarray
    depths: np.ndarray

    @classmethod
    def of(cls, degrees: float, levels: int) -> "Mesh":
        rows, columns = round((NORTH - SOUTH) / degrees), round(360 / degrees)
        depths = BOTTOM * np.expm1(np.linspace(0, _STRETCH, levels + 1)) / np.expm1(_STRETCH)
        return cls(np.linspace(SOUTH, NORTH, rows + 1), np.linspace(-180, 180, columns + 1), depths)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.latitudes) - 1, len(self.longitudes) - 1, len(self.depths) - 1

    @property
    def dy(self) -> float:
        return float(RADIUS * np.radians(self.latitudes[1] - self.latitudes[0]))

    @property
    def dz(self) -> np.ndarray:
        return np.diff(self.depths)

    def dx(self, latitudes: np.ndarray) -> np.ndarray:
        """The width of a cell at these latitudes."""
        return np.asarray(2 * np.pi * RADIUS / self.shape[1] * np.cos(np.radians(latitudes)))

    @property
    def areas(self) -> np.ndarray:
        """The area of a cell in each row."""
        sines = np.sin(np.radians(self.latitudes))
        return np.asarray(2 * np.pi * RADIUS**2 / self.shape[1] * np.diff(sines))

    def cell_at(self, latitude: np.ndarray | float, longitude: np.ndarray | float) -> tuple:
        row = np.searchsorted(self.latitudes, latitude, "right") - 1
        return row, np.searchsorted(self.longitudes, longitude, "right") - 1

    def shares(self, south: float, north: float) -> np.ndarray:
        """The share of each row that lies between two latitudes."""
        edges = self.latitudes
        return np.asarray(np.diff(np.clip(edges, south, north)) / np.diff(edges))

    def sums(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        """The share of each cell that `field` has values for, and their mean times that share."""
        south_north = _overlaps(*(np.sin(np.radians(x)) for x in (self.latitudes, _rows(field))))
        turns = (_edges(field.longitudes) + turn for turn in (-360, 0, 360))
        west_east = np.sum([_overlaps(self.longitudes, each) for each in turns], axis=0)
        is_known = np.isfinite(field.values)
        known, values = is_known.astype(float), np.where(is_known, field.values, 0.0)
        return south_north @ known @ west_east.T, south_north @ values @ west_east.T

    def means(self, field: Field) -> np.ndarray:
        """The mean of `field` over each cell, in its last two axes; NaN where it has no value."""
        shares, sums = self.sums(field)
        return np.asarray(sums / np.where(shares > 1e-6, shares, np.nan))


def centres(edges: np.ndarray) -> np.ndarray:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def shifted(values: np.ndarray, north: int, east: int) -> np.ndarray:
    """The values so many cells to the north and to the east, and zero beyond the walls."""
    moved = np.roll(values, (-north, -east), (0, 1))
    moved[: max(-north, 0)] = moved[len(moved) - max(north, 0) :] = 0
    return moved


def filled(values: np.ndarray) -> np.ndarray:
    """A map whose gaps have the nearest value."""
    width, thrice = values.shape[1], np.tile(values, 3)
    keys = {"return_distances": False, "return_indices": True}
    nearest = scipy.ndimage.distance_transform_edt(np.isnan(thrice), **keys)
    return np.asarray(thrice[tuple(nearest[:, :, width : 2 * width])])


def seas(is_wet: np.ndarray) -> np.ndarray:
    """A number for each connected sea of a map, and zero on land."""
    labels = scipy.ndimage.label(is_wet)[0]
    for row in np.flatnonzero(is_wet[:, 0] & is_wet[:, -1]):
        labels[labels == labels[row, -1]] = labels[row, 0]
    return np.asarray(labels)


def _rows(field: Field) -> np.ndarray:
    return np.asarray(np.clip(_edges(field.latitudes), -90, 90))


def _edges(points: np.ndarray) -> np.ndarray:
    """For each point, where its cell begins and ends. None reaches across a gap in the points."""
    gaps = np.diff(points) if len(points) > 1 else np.ones(1)
    typical = np.median(gaps)
    gaps = np.where(gaps > 4 * typical, typical, gaps)
    reach = np.concatenate([gaps[:1], gaps, gaps[-1:]])[: len(points) + 1] / 2
    return np.array([points - reach[:-1], points + reach[1:]])


def _overlaps(edges: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The share of each interval between `edges` that lies in each of the `cells`."""
    low, high = edges[:-1, np.newaxis], edges[1:, np.newaxis]
    shared = np.minimum(high, cells[1]) - np.maximum(low, cells[0])
    return np.asarray(np.maximum(shared, 0.0) / (high - low))
