"""The file of states that `tams states` writes, and that [solver] states_file names.

It has a dataset for each of "A", "B" and "C", in the model's own units. docs/numerics.md gives
the layout. Any program may have written it, so nothing else is asked of it.
"""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path

import h5py
import numpy as np

from ..bindings import Vec
from ..errors import InputError
from ..farm.collective import on_root
from ..linalg.linear import largest
from ..model.contract import Model
from ..model.land import Land
from ..storage import files
from .cache import created, read_vector, write_vectors

_NAMES = "A", "B", "C"


def write_states(path: Path, model: Model, states: Mapping[str, Vec]) -> None:
    """Write the states to a file. Collective."""
    with created(model.comm, partial(files.create, path, "states")) as file:
        for name, state in states.items():
            write_vectors(file, name, model, [state], _shape(model))


def read_states(path: Path, model: Model) -> dict[str, Vec]:
    """The states in a file. Collective."""
    lengths = on_root(model.comm, partial(_lengths, path, _shape(model)))
    states: dict[str, Vec] = {}
    for name, length in lengths.items():
        state = read_vector(model, partial(_part, path, name), length)
        if largest(states.setdefault(name, Land.of(model.dm).cleared(state))) == np.inf:
            raise _refusal(path, f"holds values in {name} that are not finite")
    return states


def file_digest(path: Path) -> str:
    with _reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _shape(model: Model) -> tuple[int, ...]:
    return *model.dm.getSizes()[::-1], model.dm.getDof()


def _lengths(path: Path, shape: tuple[int, ...]) -> dict[str, int]:
    """The length of the first axis of each state, once the file is seen to fit the model."""
    with _opened(path) as file:
        found = {name: file[name] for name in _NAMES if isinstance(file.get(name), h5py.Dataset)}
        if "A" not in found:
            raise _refusal(path, f'has no dataset "A", only {", ".join(file) or "nothing"}')
        for name, data in found.items():
            if data.dtype.kind not in "fiu":
                raise _refusal(path, f"holds {name} as {data.dtype}, not as real numbers")
            if _long_axes(data.shape) not in (_long_axes(shape), _long_axes((prod(shape),))):
                raise _refusal(
                    path,
                    f"holds {name} in the shape {data.shape}, but the model's cells and fields "
                    f"have the shape {shape}",
                )
        return {name: len(data) for name, data in found.items()}


def _long_axes(shape: tuple[int, ...] | None) -> list[int] | None:
    return [length for length in shape if length != 1] if shape else None


def _part(path: Path, name: str, part: slice) -> np.ndarray:
    with _opened(path) as file:
        return np.asarray(file[name][part], float)


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with _reading(path), path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or "it is no HDF5 file, or a damaged one"
        raise _refusal(path, f"cannot be read: {cause}") from None


def _refusal(path: Path, fault: str) -> InputError:
    return InputError(f"[solver] states_file: {path} {fault}", key="solver.states_file")
