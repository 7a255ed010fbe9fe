"""Stored set-up: steady states, bases and the like, readable on any rank count."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from petsc4py import PETSc

from ..farm.collective import on_root
from ..linalg.layout import broadcast_pieces, from_pieces, natural_piece
from ..model.contract import Model
from ..storage import files, retries


@dataclass(frozen=True)
class Artifact:
    """Something computed once for a parameter point.

    Attributes:
        vectors: Lists of the model's distributed vectors.
        values: Numbers, strings and small arrays, the same on every rank.
    """

    vectors: dict[str, list[PETSc.Vec]] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class SetupCache:
    """This rank's copies of set-up files, which are loaded in place of those on the disk.

    Attributes:
        loaded: The files that this rank has loaded from the disk.
        copies: The bytes of files.
    """

    loaded: set[Path] = field(default_factory=set)
    copies: dict[Path, bytes] = field(default_factory=dict)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _cache.set(self)
        try:
            yield
        finally:
            _cache.reset(token)


_cache: ContextVar[SetupCache] = ContextVar("cache")


def exists(path: Path) -> bool:
    return path in _cache.get(SetupCache()).copies or retries.exists(path)


def save(path: Path, model: Model, artifact: Artifact) -> None:
    """Store `artifact` unless `path` exists. Collective; one rank's share moves at a time."""
    comm, size = model.comm, model.dm.createGlobalVec().getSize()
    with ExitStack() as stack:
        file = None

        def start() -> None:
            nonlocal file
            file = stack.enter_context(files.create(path, "set-up", replace=False))
            for name, value in artifact.values.items():
                file[f"values/{name}"] = value
            for name, vectors in artifact.vectors.items():
                file.create_dataset(f"vectors/{name}", (len(vectors), size), float)

        on_root(comm, start)
        for name, vectors in artifact.vectors.items():
            for row, vector in enumerate(vectors):
                for position, values in broadcast_pieces(natural_piece(model, vector), comm):
                    if file is not None:
                        file["vectors"][name][row, position : position + len(values)] = values
        on_root(comm, stack.close)


def load(path: Path, model: Model) -> Artifact:
    """The artifact that `save` stored. Collective; only the first rank opens the file."""
    comm, cache = model.comm, _cache.get(SetupCache())
    image = cache.copies.pop(path, None)  # and put back only if it is sound
    with files.Reader(path, "set-up", image) as reader:

        def piece(name: str, row: int, part: slice) -> np.ndarray:
            return reader.get(lambda file: np.asarray(file[f"vectors/{name}"][row, part]))

        def pieces(name: str, row: int, size: int) -> Iterator[tuple[int, np.ndarray]]:
            length = -(-size // comm.size)
            for position in range(0, size, length):
                part = slice(position, position + length)
                yield position, on_root(comm, partial(piece, name, row, part))

        values, shapes = on_root(comm, lambda: reader.get(_values_and_shapes))
        vectors = {
            name: [from_pieces(model, pieces(name, row, size)) for row in range(count)]
            for name, (count, size) in shapes.items()
        }
    if image is not None:
        cache.copies[path] = image
    elif comm.rank == 0:
        cache.loaded.add(path)
    return Artifact(vectors, values)


def _values_and_shapes(file: h5py.File) -> tuple[dict[str, Any], dict[str, tuple[int, int]]]:
    values = {name: _value(data) for name, data in file.get("values", {}).items()}
    return values, {name: data.shape for name, data in file.get("vectors", {}).items()}


def _value(data: h5py.Dataset) -> Any:
    return data.asstr()[()] if h5py.check_string_dtype(data.dtype) else data[()]
