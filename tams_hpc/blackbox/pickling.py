"""Python's states as bytes, which no later step can change and any rank can load.

A plain pickle would change a model in three ways. It cuts an array loose from its views. It copies
a generator, so that all clones would draw the same numbers. And it copies an object of the model's
own, which is then no longer the one that the model compares it with.
"""

import ctypes
import io
import pickle
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..errors import ModelError
from .generators import is_generator

_PROTOCOL = 5
_IMMUTABLE = str, bytes, int, float, complex, tuple, frozenset, type(None), np.generic, np.dtype

Placement = tuple[bytearray, int]
"""The memory that an array shares with others, and where in that it begins."""
Layout = tuple[int, tuple[int, ...], tuple[int, ...]]


def frozen(state: Any, shared: Mapping[str, Any]) -> bytes:
    """The `shared` objects belong to no state, and are stored by their names."""
    try:
        if type(state) is float or (type(state) is np.ndarray and not state.dtype.hasobject):
            return pickle.dumps(state, _PROTOCOL)
        pickler = _Pickler(shared, {})
        image = pickler.bytes_of(state)
        if placements := _overlaps(pickler.arrays):
            image = _Pickler(shared, placements).bytes_of(state)
        return image
    except Exception as error:
        raise ModelError(
            f"a state cannot be pickled ({error}). Make it of arrays, numbers, dictionaries, and "
            "instances of classes that are defined at the top of a file"
        ) from error


def thawed(image: bytes, model: type, shared: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    """A new copy of a state, and the generators of its own that it holds."""
    unpickler = _Unpickler(image, model, shared)
    return unpickler.load(), unpickler.generators


def generators_in(state: Any, shared: Mapping[str, Any]) -> list[Any]:
    """The generators of its own that a state holds, in the order that `thawed` gives them."""
    (pickler := _Pickler(shared, {})).bytes_of(state)
    return pickler.generators


def needs_care(image: bytes) -> bool:
    """Whether a plain pickle would have changed this state."""
    return __name__.encode() in image


def backup_of_common_parts(state: Any, other: Any, shared: Mapping[str, Any]) -> Callable[[], None]:
    """A function that undoes any change in place to what two states have in common."""
    ours, theirs = (_Collector(shared, {}) for _ in range(2))
    ours.bytes_of(state)
    theirs.bytes_of(other)
    arrays = [
        (each, each.copy())
        for each in ours.arrays
        if each.flags.writeable and any(np.may_share_memory(each, b) for b in theirs.arrays)
    ]
    parts = (part for key, part in ours.parts.items() if key in theirs.parts)
    held = (getattr(part, "__dict__", part) for part in parts)
    containers = [(each, each.copy()) for each in held if isinstance(each, dict | list | set)]

    def undo() -> None:
        for array, values in arrays:
            array[...] = values
        for container, items in containers:
            container.clear()
            container.extend(items) if isinstance(container, list) else container.update(items)

    return undo


class _Pickler(pickle.Pickler):
    """Notes the `arrays` and the `generators` that it meets."""

    def __init__(self, shared: Mapping[str, Any], placements: dict[Layout, Placement]) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, _PROTOCOL)
        self._names = {id(each): name for name, each in shared.items()}
        self._placements = placements
        self.arrays: list[np.ndarray] = []
        self.generators: list[Any] = []

    def bytes_of(self, state: Any) -> bytes:
        self.dump(state)
        return self._file.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if (kind := type(value)) is np.ndarray:
            if self._placements and (placement := self._placements.get(_layout(value))):
                return _view, (*placement, value.shape, value.dtype, value.strides)
            if value.size and not value.dtype.hasobject:
                self.arrays.append(value)
        elif id(value) in self._names:
            return _shared, (self._names[id(value)],)
        elif kind is np.ma.MaskedArray:
            make = partial(np.ma.MaskedArray, fill_value=value.fill_value, hard_mask=value.hardmask)
            return make, (value.data, np.ma.getmask(value))
        elif kind is np.recarray or kind is np.matrix:
            return np.ndarray.view, (np.asarray(value), kind)
        elif is_generator(value):
            self.generators.append(value)
            return _own_generator, (pickle.dumps(value, _PROTOCOL),)
        return NotImplemented


class _Collector(_Pickler):
    """A pickler that also notes all `parts` that could be changed in place."""

    def __init__(self, shared: Mapping[str, Any], placements: dict[Layout, Placement]) -> None:
        super().__init__(shared, placements)
        self.parts: dict[int, Any] = {}

    def persistent_id(self, value: Any) -> None:
        is_fixed = isinstance(value, _IMMUTABLE) or callable(value)
        if not is_fixed and id(value) not in self._names:
            self.parts[id(value)] = value


class _Unpickler(pickle.Unpickler):
    def __init__(self, image: bytes, model: type, shared: Mapping[str, Any]) -> None:
        super().__init__(io.BytesIO(image))
        self._model, self._shared = model, shared
        self.generators: list[Any] = []

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("tams_user_") and module not in sys.modules:
            module = self._model.__module__  # it is named after its file's place, which may change
        if module.startswith("tams_hpc.") and name in _MAKERS:
            ours = {"_shared": self._shared.__getitem__, "_own_generator": self._own}
            return ours.get(name, _view)
        return super().find_class(module, name)

    def _own(self, image: bytes) -> Any:
        self.generators.append(generator := _own_generator(image))
        return generator


_MAKERS = "_view", "_shared", "_own_generator"
"""Stored pickles call these by name, so the names are part of the format."""


def _view(memory: bytearray, offset: int, shape: Any, dtype: Any, strides: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, memory, offset, strides)


def _shared(name: str) -> Any:
    raise pickle.UnpicklingError(f"only `thawed` knows {name}")


def _own_generator(image: bytes) -> Any:
    return pickle.loads(image)


def _overlaps(arrays: list[np.ndarray]) -> dict[Layout, Placement]:
    """The arrays whose spans of memory overlap. No byte outside those is stored."""
    if len(arrays) < 2 or all(each.base is None for each in arrays):
        return {}
    groups: list[tuple[int, int, list[np.ndarray]]] = []
    for low, high, array in sorted(((*_span(each), each) for each in arrays), key=lambda s: s[0]):
        if groups and low < groups[-1][1]:
            low, end, members = groups.pop()
            groups.append((low, max(end, high), [*members, array]))
        else:
            groups.append((low, high, [array]))
    placements: dict[Layout, Placement] = {}
    for low, high, members in (each for each in groups if len(each[2]) > 1):
        memory = bytearray((ctypes.c_char * (high - low)).from_address(low))
        placements |= {_layout(each): (memory, each.ctypes.data - low) for each in members}
    return placements


def _layout(array: np.ndarray) -> Layout:
    return array.ctypes.data, array.shape, array.strides


def _span(array: np.ndarray) -> tuple[int, int]:
    reaches = [
        (length - 1) * stride for length, stride in zip(array.shape, array.strides, strict=True)
    ]
    first = array.ctypes.data
    low, high = first + sum(min(r, 0) for r in reaches), first + sum(max(r, 0) for r in reaches)
    return low, high + array.itemsize
