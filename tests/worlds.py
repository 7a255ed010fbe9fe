"""A small made-up world for `ocean_global`, in NetCDF files. It has two basins and a channel."""

import warnings

import numpy as np

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
    import netCDF4

LATITUDES, LONGITUDES = np.arange(-88.5, 90, 3), np.arange(-178.5, 180, 3)
DEPTHS = np.array([0.0, 200, 1000, 5000])
FILES = {"depth": ["elevation"], "climatology": ["TEMP", "SALT"], "wind": ["taux", "tauy"]}
FILES |= {"winter": ["SST"]}


def fields():
    """By name: the values on [month or depth,] latitude and longitude, and their unit."""
    y, x = np.meshgrid(LATITUDES, LONGITUDES, indexing="ij")
    america, africa = (abs(x + 90) < 20) & (y > -50), (abs(x - 45) < 45) & (y > -34)
    is_land = america | africa | ((y > 62) & (abs(x + 35) > 40))
    sea, deep = np.where(is_land, np.nan, 1.0), np.exp(-DEPTHS / 600)[:, None, None]
    warmth, months = np.cos(np.radians(y)) ** 2, np.cos(np.arange(12) * np.pi / 6)[:, None, None]
    salt = np.cos(np.radians(2.5 * y)) / 2 + (abs(x + 35) < 40) * np.clip(y / 40, 0, 1)
    return {
        "elevation": (np.where(is_land, 300, -4000 + 1800 * np.cos(np.radians(3 * x)) ** 8), "m"),
        "TEMP": (sea * (1 + 26 * warmth * deep), "degC"),
        "SALT": (sea * (34.6 + salt * deep), "psu"),
        "taux": (sea * -0.08 * np.cos(np.radians(3.6 * y)), "N m-2"),
        "tauy": (sea * 0.01 * np.sin(np.radians(x)), "N m-2"),
        "SST": (sea * (1 + 26 * warmth + 3 * months), "degC"),
    }


def write(path, variables, latitudes=LATITUDES, longitudes=LONGITUDES, depths=DEPTHS, **options):
    """`variables` are like those of `fields`. With `swapped`, longitude comes before latitude."""
    is_swapped = options.pop("swapped", False)
    axes = {
        "lat": (latitudes, "degrees_north"),
        "lon": (longitudes, "degrees_east"),
        "level": (depths, "m"),
    }
    with netCDF4.Dataset(path, "w", **options) as file:
        file.createDimension("record", None)
        for name, (values, unit) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", [name]).units = unit
            file[name][:] = values
        for name, (values, unit) in variables.items():
            lead = [] if values.ndim == 2 else ["level" if len(values) == len(depths) else "record"]
            names = [*lead, *(("lon", "lat") if is_swapped else ("lat", "lon"))]
            variable = file.createVariable(name, "f8", names, fill_value=-1e34)
            variable.setncatts({"units": unit} if unit else {})
            variable[:] = np.ma.masked_invalid(values.swapaxes(-1, -2) if is_swapped else values)
    return str(path)


def made_up(folder):
    """Write the world's files, and return the keys of [model] that use them."""
    known, keys = fields(), {"degrees": 12.0, "levels": 3, "close_straits": False}
    for kind, names in FILES.items():
        keys[f"{kind}_file"] = write(folder / f"{kind}.nc", {name: known[name] for name in names})
    return keys | {"diffusivity_horizontal": 1e4, "find_collapsed": False}
