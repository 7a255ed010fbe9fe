"""The sea floor, the climate and the basins on a mesh, made from files of data."""

from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from . import netcdf
from .mesh import Mesh, centres, filled, seas, shifted
from .netcdf import Field, Source, opened

_STRAITS: dict[str, list[tuple[float, float]]] = {
    "Central America": [(22, -101), (17, -96), (15.5, -90), (12, -85), (8.5, -81), (6, -74)],
    "Gibraltar": [(33, -5), (39, -5)],
    "Bab el-Mandeb": [(10, 41), (15, 45)],
    "Bering Strait": [(67, -179.9), (66, -170), (65.5, -160)],
}
"""Lines of latitude and longitude along which the cells are made land."""
_IN_ATLANTIC, _IN_PACIFIC, _CAPE = (28.0, -45.0), (0.0, -150.0), -34.0
_DRAG = 1.5 * 1.2 * 1.3e-3
"""The air's density times a drag coefficient, raised by half for the gusts that means lack."""
_SMOOTHING = 2.8
"""The standard deviation, in degrees, of the Gaussian that smooths the stress."""
_LEAST_COVER = 0.6
"""The share of the sea's surface for which a file must have values."""


class File(NamedTuple):
    """A file and the key that names it. `stamp` changes with the file."""

    path: Path
    key: str
    stamp: tuple[int, ...]


class World(NamedTuple):
    """The whole of the data on a mesh.

    Attributes:
        levels: How many cells of each column are wet.
        atlantic: True in the columns of the Atlantic and the Arctic.
        temperature, salinity: The climatology, in °C and psu.
        winter: By how much the coldest month is colder than the annual mean, at the surface.
        stress: The wind's eastward and northward stress at the centres of the columns, in Pa.
    """

    mesh: Mesh
    levels: np.ndarray
    atlantic: np.ndarray
    temperature: np.ndarray
    salinity: np.ndarray
    winter: np.ndarray
    stress: np.ndarray

    @property
    def wet(self) -> np.ndarray:
        return np.asarray(np.arange(self.mesh.shape[2]) < self.levels[..., np.newaxis])

    @property
    def areas(self) -> np.ndarray:
        """The area of the sea in each column."""
        return np.asarray((self.levels > 0) * self.mesh.areas[:, np.newaxis])

    def patch(self, south: float, north: float) -> np.ndarray:
        """The flux in m/s that puts 1 Sv into the Atlantic between two latitudes."""
        shares = self.atlantic * self.mesh.shares(south, north)[:, np.newaxis]
        return np.asarray(1e6 * shares / (shares * self.areas).sum())

    def balanced(self, flux: np.ndarray) -> np.ndarray:
        """A flux through the surface, less its mean over the whole sea."""
        return np.asarray((self.levels > 0) * (flux - np.average(flux, weights=self.areas)))


@lru_cache(maxsize=4)
def world_of(
    degrees: float,
    levels: int,
    close_straits: bool,
    depth: File,
    climatology: File,
    wind: File,
    winter: File,
) -> World:
    mesh = Mesh.of(degrees, levels)
    with opened(*depth[:2]) as source:
        counts = _levels(source, mesh, close_straits)
        atlantic = _atlantic(source, mesh, counts > 0)
    with opened(*climatology[:2]) as source:
        temperature = _tracer(source, netcdf.TEMPERATURE, mesh, counts > 0, -5, 45)
        salinity = _tracer(source, netcdf.SALINITY, mesh, counts > 0, 0, 60)
    with opened(*wind[:2]) as source:
        stress = _stress(source, mesh, counts > 0)
    with opened(*winter[:2]) as source:
        cooling = _winter(source, mesh, counts > 0)
    return World(mesh, counts, atlantic, temperature, salinity, cooling, stress)


@lru_cache(maxsize=4)
def patterns_in(file: File, degrees: float) -> np.ndarray:
    """The fluxes of fresh water in a file, in m/s. Where it has no value, there is none."""
    with opened(*file[:2]) as source:
        return Mesh.of(degrees, 1).sums(source.read(netcdf.FRESH_WATER))[1][:, 0]


def _levels(source: Source, mesh: Mesh, close_straits: bool) -> np.ndarray:
    """A column is sea if half of its area is, and has the mean depth of that part."""
    is_height = source.has(netcdf.HEIGHT)
    if not is_height and not source.has(netcdf.DEPTH):
        raise source.lacking(netcdf.HEIGHT, netcdf.DEPTH)
    field = source.read(netcdf.HEIGHT if is_height else netcdf.DEPTH)
    if len(field.values) > 1:
        raise source.fault(f"has {len(field.values)} maps of the sea floor; keep one")
    if mesh.sums(field._replace(values=np.ones(field.values.shape)))[0].min() < 0.5:
        raise source.fault("must cover all longitudes, and the latitudes from 76°S to 80°N")
    depths = (-1 if is_height else 1) * field.values[0, 0]
    shares, sums = mesh.sums(field._replace(values=np.where(depths > 0, depths, np.nan)))
    is_sea = shares >= 0.5 - 1e-9
    if not is_sea.any():
        sign = "heights are negative" if is_height else "depths are positive"
        raise source.fault(f"shows no sea, where {sign}")
    for line in _STRAITS.values() if close_straits else ():
        for ends in pairwise(line):
            is_sea[mesh.cell_at(*np.linspace(*ends, 200).T)] = False
    labels = seas(is_sea)
    is_sea = labels == np.bincount(labels[is_sea]).argmax()
    mean = sums / np.where(is_sea, shares, 1.0)
    levels = is_sea * np.maximum(np.searchsorted(centres(mesh.depths), mean), 2)
    around = (shifted(levels, *offset) for offset in ((0, 1), (0, -1), (1, 0), (-1, 0)))
    return np.asarray(np.minimum(levels, np.max(list(around), axis=0)))


def _atlantic(source: Source, mesh: Mesh, is_sea: np.ndarray) -> np.ndarray:
    labels = seas(is_sea & (centres(mesh.latitudes) > _CAPE + 1e-6)[:, np.newaxis])
    own, other = (labels[mesh.cell_at(*place)] for place in (_IN_ATLANTIC, _IN_PACIFIC))
    atlantic = labels == own
    if not own:
        fault = "has no sea at 28°N 45°W, where the Atlantic is looked for; check its sign"
    elif own == other:
        fault = "leaves the Atlantic open to the Pacific north of 34°S, so it has no overturning"
    elif not atlantic[mesh.shares(50, 70) > 0].any():
        fault = "has an Atlantic that ends south of 50°N"
    else:
        return np.asarray(atlantic)
    raise source.fault(f"on cells of {np.diff(mesh.longitudes)[0]:.3g}° {fault}")


def _annual(field: Field) -> Field:
    """The mean over the records that each place has."""
    counts = np.isfinite(field.values).sum(axis=0)
    return field._replace(values=np.nansum(field.values, axis=0) / np.where(counts, counts, np.nan))


def _without_zeros(field: Field) -> Field:
    """A temperature or a salinity that is exactly zero in a tenth of the world marks its land."""
    is_zero = (field.values == 0) | (field.values == -273.15)
    return field._replace(values=np.where(is_zero & (is_zero.mean() > 0.1), np.nan, field.values))


def _require_cover(source: Source, title: str, values: np.ndarray, is_sea: np.ndarray) -> None:
    if (share := np.isfinite(values[is_sea]).mean()) < _LEAST_COVER:
        raise source.fault(
            f"has the {title} for only {share:.0%} of the sea's surface. It must be global, and "
            "have its sea where the depths have theirs"
        )


def _tracer(
    source: Source, quantity: netcdf.Quantity, mesh: Mesh, is_sea: np.ndarray, *ends: float
) -> np.ndarray:
    """Box means, with gaps filled from the nearest value, and linear in depth."""
    field = _annual(_without_zeros(source.read(quantity, has_depth=True)))
    maps = mesh.means(field)
    _require_cover(source, quantity.title, maps[0], is_sea)
    low, high = np.nanmin(field.values), np.nanmax(field.values)
    if low < ends[0] or high > ends[1]:
        raise source.fault(
            f"has a {quantity.title} from {low:.4g} to {high:.4g}. Check its units, "
            "and that its land has the variable's _FillValue"
        )
    if quantity is netcdf.SALINITY and np.nanmedian(field.values) < 10:
        raise source.fault("has a salinity that is mostly under 10; it must be in psu or g/kg")
    has_values = np.isfinite(maps).any(axis=(1, 2))
    maps, depths = np.array(list(map(filled, maps[has_values]))), field.depths[has_values]
    weights = [np.interp(centres(mesh.depths), depths, unit) for unit in np.eye(len(depths))]
    return np.asarray(np.tensordot(maps, weights, (0, 0)))


def _stress(source: Source, mesh: Mesh, is_sea: np.ndarray) -> np.ndarray:
    """The file's stress, or the drag of its wind: the annual mean, filled and smoothed."""
    if source.has(netcdf.EAST_STRESS):
        fields = [source.read(each) for each in (netcdf.EAST_STRESS, netcdf.NORTH_STRESS)]
    elif source.has(netcdf.EAST_WIND):
        winds = [source.read(each) for each in (netcdf.EAST_WIND, netcdf.NORTH_WIND)]
        speeds = [source.read(netcdf.WIND_SPEED)] if source.has(netcdf.WIND_SPEED) else []
        if len({each.values.shape for each in winds + speeds}) > 1:
            raise source.fault("must have both parts of the wind, and any speed, on the same axes")
        speed = speeds[0].values if speeds else np.hypot(winds[0].values, winds[1].values)
        fields = [wind._replace(values=_DRAG * speed * wind.values) for wind in winds]
    else:
        raise source.lacking(netcdf.EAST_STRESS, netcdf.EAST_WIND)
    fine, parts = Mesh.of(1.0, 1), []
    for field in map(_annual, fields):
        _require_cover(source, "wind", mesh.means(field)[0], is_sea)
        gapless = filled(fine.means(field)[0])
        smooth = scipy.ndimage.gaussian_filter(gapless, _SMOOTHING, mode=("nearest", "wrap"))
        places = centres(fine.latitudes), centres(fine.longitudes)
        parts.append(mesh.means(Field(smooth, np.zeros(1), *places)))
    if (largest := abs(np.array(parts))[:, is_sea].max()) > 5:
        raise source.fault(
            f"gives a stress of up to {largest:.3g} Pa; check its units and its land"
        )
    return np.array(parts)


def _winter(source: Source, mesh: Mesh, is_sea: np.ndarray) -> np.ndarray:
    field = _without_zeros(source.read(netcdf.SURFACE_TEMPERATURE))
    if len(field.values) != 12:
        raise source.fault(f"needs a map for each of twelve months, and has {len(field.values)}")
    drop = _annual(field).values - np.fmin.reduce(field.values)
    means = mesh.means(field._replace(values=drop))[0]
    _require_cover(source, "surface temperature", means, is_sea)
    if np.nanmax(means[is_sea]) > 30:
        raise source.fault(
            "has months that differ by over 30 K; check its units and its _FillValue"
        )
    return filled(means)
