"""Realizations in HDF5 files, one by one or merged. Their field names are part of the format."""

import os
import tempfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import MISSING, fields
from pathlib import Path

import h5py
import numpy as np

from ..results.realization import Realization, TransitionPath
from . import files
from .atomic import Scratch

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


class IncrementalMerge:
    """Realizations in a file with no name in `folder`, of which a killed run leaves nothing.

    Each of them has a file of its own too. So if this one cannot be written, it is given up.
    """

    def __init__(self, folder: Path) -> None:
        self._indices: dict[int, set[int]] = defaultdict(set)
        self._raw: Scratch | None = None
        with suppress(OSError), tempfile.TemporaryFile(dir=folder) as nameless:
            self._raw = Scratch(os.dup(nameless.fileno()), "w+")
            self._file = h5py.File(self._raw, "w", libver=files.LIBRARY_VERSIONS)

    def add(self, point_index: int, index: int, image: bytes) -> None:
        """Take in a realization, given the bytes of its file."""
        if self._raw is None or index in self._indices[point_index]:
            return
        if not self._indices[point_index]:
            self._file.require_group(f"points/{point_index}/realizations")
        name = f"points/{point_index}/realizations/{index}".encode()
        try:
            source = h5py.h5f.open_file_image(image)
            try:
                h5py.h5o.copy(source, b"realization", self._file.id, name)
            finally:
                source.close()
            self._raw.check()
        except (OSError, KeyError, RuntimeError, ValueError):
            self.discard()
        else:
            self._indices[point_index].add(index)

    def finish(self) -> tuple[Scratch | None, dict[int, set[int]]]:
        """The file, unless it was given up, and for each point the realizations that it holds."""
        if self._raw is not None:
            try:
                self._file.close()
                self._raw.check()
            except (OSError, RuntimeError):
                self.discard()
        return self._raw, self._indices

    def discard(self) -> None:
        if self._raw is not None:
            with suppress(OSError, RuntimeError):
                self._file.close()
            self._raw.close()
        self._raw, self._indices = None, {}
