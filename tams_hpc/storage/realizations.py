"""A realization in an HDF5 file. The names of its fields are part of the file format."""

from dataclasses import MISSING, fields

import h5py
import numpy as np

from ..results.realization import Realization, TransitionPath

_PATHS = ("paths", "sample_paths")
_TALLY = "tally_"


def write_realization(group: h5py.Group, realization: Realization) -> None:
    for field in fields(realization):
        value = getattr(realization, field.name)
        if field.type is np.ndarray:
            if len(value) or field.default_factory is MISSING:
                group.create_dataset(field.name, data=value, fletcher32=len(value) > 0)
        elif field.name in _PATHS:
            for number, path in enumerate(value):
                _write_path(group.create_group(f"{field.name}/{number}"), path)
        elif field.name == "tallies":
            group.attrs.update({_TALLY + name: count for name, count in value.items()})
        else:
            group.attrs[field.name] = value


def read_realization(group: h5py.Group, paths: bool = True) -> Realization:
    """The kept `paths` may be left out, since they can be large."""
    values = {}
    for field in fields(Realization):
        if field.type is np.ndarray:
            if field.default_factory is MISSING or field.name in group:
                values[field.name] = group[field.name][()]
        elif field.name in _PATHS:
            stored = group.get(field.name, {}) if paths or field.name != "paths" else {}
            values[field.name] = tuple(_read_path(stored[str(n)]) for n in range(len(stored)))
        elif field.name == "tallies":
            names = [name for name in group.attrs if name.startswith(_TALLY)]
            values[field.name] = {n.removeprefix(_TALLY): float(group.attrs[n]) for n in names}
        elif field.default is MISSING or field.name in group.attrs:
            values[field.name] = field.type(group.attrs[field.name])  # type: ignore[operator]
    return Realization(**values)


def _write_path(group: h5py.Group, path: TransitionPath) -> None:
    group.attrs["weight"], group["time"] = path.weight, path.time
    diagnostics = group.create_group("diagnostics")
    for name, values in path.diagnostics.items():
        diagnostics[name.replace("/", "%2F")] = values  # HDF5 would make a group of it
    if path.states is not None:
        group["states"] = path.states


def _read_path(group: h5py.Group) -> TransitionPath:
    series = {name.replace("%2F", "/"): each[()] for name, each in group["diagnostics"].items()}
    states = group["states"][()] if "states" in group else None
    return TransitionPath(float(group.attrs["weight"]), group["time"][()], series, states)
