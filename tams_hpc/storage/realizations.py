"""A realization in an HDF5 file. The names of its fields are part of the file format."""

from dataclasses import MISSING, fields

import h5py
import numpy as np

from ..results.realization import Realization, TransitionPath

_PATHS = ("paths", "sample_paths")
_TALLY = "tally_"
_WHOLE_NAMES = {"": "%", ".": "%2E"}
"""HDF5 takes neither as a name, and no slash or null character within one."""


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
    group.attrs["weight"] = path.weight
    group.create_group("diagnostics")
    arrays = {f"diagnostics/{_escaped(name)}": each for name, each in path.diagnostics.items()}
    for name, values in ({"time": path.time, "states": path.states} | arrays).items():
        if values is not None:
            group.create_dataset(name, data=values, fletcher32=np.size(values) > 0)


def _read_path(group: h5py.Group) -> TransitionPath:
    series = {_unescaped(name): each[()] for name, each in group["diagnostics"].items()}
    states = group["states"][()] if "states" in group else None
    return TransitionPath(float(group.attrs["weight"]), group["time"][()], series, states)


def _escaped(name: str) -> str:
    return _WHOLE_NAMES.get(name) or name.replace("/", "%2F").replace("\0", "%00")


def _unescaped(name: str) -> str:
    whole = {escaped: own for own, escaped in _WHOLE_NAMES.items()}
    return whole.get(name, name.replace("%2F", "/").replace("%00", "\0"))
