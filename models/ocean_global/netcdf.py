"""Fields on latitudes and longitudes, read from NetCDF files into one order and one unit."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tams_hpc import InputError

_MOST_LONGITUDES = 2160
"""A finer field is read at every second point or less, which still leaves ten minutes of arc."""


class Quantity(NamedTuple):
    """What a variable may be called, and the factor and the offset for each unit that it may have.

    Names and units are in lower case, and units without spaces, dots, underscores or carets.
    """

    title: str
    names: tuple[str, ...]
    units: Mapping[str, tuple[float, float]]


def _alike(factor: float, units: str, offset: float = 0.0) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(units.split(), (factor, offset))


def _quantity(title: str, names: str, units: Mapping[str, tuple[float, float]]) -> Quantity:
    return Quantity(title, tuple(names.split()), units)


_METRES = _alike(1, "m meter meters metre metres") | _alike(1e3, "km") | _alike(0.01, "cm")
_CELSIUS = _alike(1, "degc °c c celsius degreec degreesc degreecelsius degreescelsius")
_CELSIUS |= _alike(1, "k kelvin degk degreesk", -273.15)
_PSU = _alike(1, "psu ppt pss pss-78 1e-3 0001 1 g/kg gkg-1") | _alike(1e3, "kg/kg kgkg-1")
_SPEED = _alike(1, "m/s ms-1") | _alike(0.01, "cm/s cms-1") | _alike(1852 / 3600, "knots kt")
_STRESS = _alike(1, "pa n/m2 nm-2") | _alike(0.1, "dyn/cm2 dyne/cm2 dynes/cm2 dyncm-2")
_WATER = _SPEED | _alike(1e-3, "kg/m2/s kgm-2s-1") | _alike(1e-3 / 86400, "mm/day mm/d mmday-1")
_WATER |= _alike(1 / (365 * 86400), "m/yr m/year myr-1 myear-1")

HEIGHT = _quantity("height of the ground", "rose elevation z topo altitude band1", _METRES)
DEPTH = _quantity("depth", "depth deptho bathymetry sea_floor_depth_below_geoid", _METRES)
TEMPERATURE = _quantity(
    "temperature",
    "temp temperature thetao t_an sea_water_temperature sea_water_potential_temperature",
    _CELSIUS,
)
SALINITY = _quantity(
    "salinity", "salt salinity so s_an sea_water_salinity sea_water_practical_salinity", _PSU
)
SURFACE_TEMPERATURE = _quantity("surface temperature", "sst tos sea_surface_temperature", _CELSIUS)
EAST_WIND = _quantity("eastward wind", "uwnd u10 uas eastward_wind", _SPEED)
NORTH_WIND = _quantity("northward wind", "vwnd v10 vas northward_wind", _SPEED)
WIND_SPEED = _quantity("wind speed", "wspd si10 sfcwind wind_speed", _SPEED)
EAST_STRESS = _quantity("eastward stress", "taux tauu surface_downward_eastward_stress", _STRESS)
NORTH_STRESS = _quantity("northward stress", "tauy tauv surface_downward_northward_stress", _STRESS)
FRESH_WATER = _quantity("flux of fresh water", "patterns pattern freshwater", _WATER)

_AXES = {
    "latitude": ("degrees?n(orth)?", "lat(itude)?"),
    "longitude": ("degrees?e(ast)?", "lon(gitude)?"),
}
"""The unit that marks each horizontal axis, and the name that does if the unit is just degrees."""


class Field(NamedTuple):
    """Values on the axes record, depth, latitude and longitude; NaN where they are missing.

    All axes rise, and longitudes lie in [-180°, 180°). An axis that the file lacks has one entry.
    """

    values: np.ndarray
    depths: np.ndarray
    latitudes: np.ndarray
    longitudes: np.ndarray


class Source:
    """An open file, whose faults are blamed on a `key` of [model]."""

    def __init__(self, dataset: Any, path: Path, key: str) -> None:
        self._variables, self._path, self._key = dataset.variables, path, key

    def fault(self, text: str) -> InputError:
        return InputError(f"[model] {self._key}: {self._path} {text}", key=f"model.{self._key}")

    def has(self, quantity: Quantity) -> bool:
        return bool(self._candidates(quantity))

    def lacking(self, *quantities: Quantity) -> InputError:
        """The error for a file that has none of these."""
        wanted = ", and no ".join(f"{q.title} (called {', '.join(q.names)})" for q in quantities)
        return self.fault(f"has no {wanted}; its variables are {', '.join(self._variables)}")

    def read(self, quantity: Quantity, has_depth: bool = False) -> Field:
        if not (found := self._candidates(quantity)):
            raise self.lacking(quantity)
        if len(found) > 1:
            names = " and ".join(each.name for each in found)
            raise self.fault(f"has {names}, and either may be the {quantity.title}; keep one")
        (variable,) = found
        factor, offset = self._unit(variable, quantity.units)
        places = [self._place(variable, axis) for axis in _AXES]
        latitudes, longitudes = (self._numbers(variable.dimensions[n]) for n in places)
        depths = np.zeros(1)
        if has_depth:
            place, depths = self._depths(variable)
            places.insert(0, place)
        stride = slice(None, None, max(len(longitudes) // _MOST_LONGITUDES, 1))
        chosen = tuple(stride if n in places[-2:] else slice(None) for n in range(variable.ndim))
        values = np.ma.filled(np.ma.asarray(variable[chosen], float), np.nan)
        values = np.moveaxis(values, places, range(-len(places), 0))
        values = values.reshape(-1, len(depths), *values.shape[-2:])
        if not np.isfinite(values).any():
            raise self.fault(f"has no values in {variable.name}")
        if abs(latitudes).max() > 90.001:
            raise self.fault(f"has latitudes from {latitudes.min():g} to {latitudes.max():g}")
        # A longitude that is given twice, as 0° and 360°, is kept once.
        wrapped = np.round((longitudes[stride] + 180) % 360 - 180, 4)
        axes = [np.unique(x, return_index=True) for x in (depths, latitudes[stride], wrapped)]
        values = values[(slice(None), *np.ix_(*(order for _, order in axes)))]
        values[~np.isfinite(values)] = np.nan
        return Field(factor * values + offset, *(axis for axis, _ in axes))

    def _candidates(self, quantity: Quantity) -> list[Any]:
        return [
            variable
            for name, variable in self._variables.items()
            if {name.lower(), _text(variable, "standard_name")} & set(quantity.names)
            and variable.ndim >= 2
        ]

    def _unit(self, variable: Any, units: Mapping[str, tuple[float, float]]) -> tuple[float, float]:
        if (found := units.get(_unit_of(variable))) is None:
            given = getattr(variable, "units", None)
            has = "no units" if given is None else f"the units {given!r}"
            raise self.fault(f"gives {variable.name} {has}; use one of {', '.join(units)}")
        return found

    def _place(self, variable: Any, axis: str) -> int:
        unit, name = _AXES[axis]
        for place, dimension in enumerate(variable.dimensions):
            if (coordinate := self._coordinate(dimension)) is None:
                continue
            given = _unit_of(coordinate)
            if re.fullmatch(unit, given) or (
                re.fullmatch(name, dimension.lower()) and re.fullmatch("(deg(rees?)?)?", given)
            ):
                return place
        raise self.fault(
            f"gives {variable.name} no {axis} among its axes, {', '.join(variable.dimensions)}. "
            "It needs axes with the units degrees_north and degrees_east; put a field from a "
            "curvilinear grid on a regular one first"
        )

    def _depths(self, variable: Any) -> tuple[int, np.ndarray]:
        """The place of the vertical axis, and its depths. Heights below the surface do as well."""
        for place, dimension in enumerate(variable.dimensions):
            coordinate = self._coordinate(dimension)
            if coordinate is not None and (unit := _METRES.get(_unit_of(coordinate))):
                return place, unit[0] * abs(self._numbers(dimension))
        axes = ", ".join(variable.dimensions)
        raise self.fault(f"gives {variable.name} no depth in metres among its axes, {axes}")

    def _coordinate(self, dimension: str) -> Any:
        found = self._variables.get(dimension)
        return found if found is not None and found.ndim == 1 else None

    def _numbers(self, dimension: str) -> np.ndarray:
        values = np.ma.filled(np.ma.asarray(self._variables[dimension][:], float), np.nan)
        if not np.isfinite(values).all():
            raise self.fault(f"has missing values in its axis {dimension}")
        return np.asarray(values)


@contextmanager
def opened(path: Path, key: str) -> Iterator[Source]:
    with warnings.catch_warnings():  # a harmless one, about the NumPy that it was built with
        warnings.simplefilter("ignore", RuntimeWarning)
        import netCDF4  # here, since it takes a while and no other model needs it

    try:
        with netCDF4.Dataset(path.absolute()) as dataset:
            source, variables = Source(dataset, path, key), dataset.variables.values()
            # The library would read what is missing from a file in a classic format as zeros.
            is_classic = dataset.data_model.startswith("NETCDF3")
            if is_classic and path.stat().st_size < sum(
                x.size * x.dtype.itemsize for x in variables
            ):
                raise source.fault("is cut short, as by a download that was stopped")
            yield source
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        message = f"[model] {key}: {path} cannot be read: {cause}"
        raise InputError(message, key=f"model.{key}") from None


def _text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip().lower()


def _unit_of(variable: Any) -> str:
    return re.sub(r"[\s._^*]", "", _text(variable, "units"))
