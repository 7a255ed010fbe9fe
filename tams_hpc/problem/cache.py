"""Stored set-up: steady states, bases and the like, readable on any rank count."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from petsc4py import PETSc

from ..farm.collective import on_root
from ..farm.journal import Vectors
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE
from ..model.contract import Model
from ..storage import files, retries
from ..storage.sharing import cache_in_use
from .vector_files import created, read_vector, write_vectors


@dataclass(frozen=True)
class Artifact:
    """Something computed once for a parameter point.

    Attributes:
        vectors: Lists of the model's distributed vectors.
        values: Numbers, strings and small arrays, the same on every rank.
    """

    vectors: dict[str, list[PETSc.Vec]] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)


def exists(path: Path) -> bool:
    return path in cache_in_use().copies or retries.exists(path)


def save(path: Path, model: Model, artifact: Artifact) -> None:
    """Store `artifact` unless `path` exists. Collective."""
    write(path, model, artifact.vectors, artifact.values, replace=False)


def write(
    path: Path,
    model: Model,
    vectors: Mapping[str, Vectors],
    values: Mapping[str, Any],
    replace: bool,
) -> None:
    """Write a file of the set-up. Collective."""
    with created(model.comm, partial(files.create, path, "set-up", replace)) as file:
        for name, value in values.items() if file else ():
            file[f"values/{name}"] = value
        for name, each in vectors.items():
            write_vectors(
                file, f"vectors/{name}", model, each, (len(each), size_of(model).unknowns)
            )


def load(path: Path, model: Model, is_shared: bool = True) -> Artifact:
    """The artifact that `save` stored. Collective; only the first rank opens the file.

    Args:
        is_shared: Whether other groups will want it too.
    """
    comm, cache = model.comm, cache_in_use()
    image = cache.copies.pop(path, None)  # and put back only if it is sound
    with files.Reader(path, "set-up", image) as reader:

        def fetch(take: Callable[[h5py.File], Any]) -> Any:
            try:
                return reader.get(take)
            except FileNotFoundError:
                raise files.DamagedFileError(f"{path} has been removed") from None

        def piece(name: str, row: int, part: slice) -> np.ndarray:
            return np.asarray(fetch(lambda file: file[f"vectors/{name}"][row, part]))

        values, shapes = on_root(comm, partial(fetch, _values_and_shapes))
        vectors = {
            name: [read_vector(model, partial(piece, name, row), size) for row in range(count)]
            for name, (count, size) in shapes.items()
        }
    # A copy for every rank would undo the spreading of a large grid.
    is_shared &= comm.size == 1 or not vectors or size_of(model).unknowns <= MOST_WHOLE
    if image is not None:
        cache.copies[path] = image
    elif is_shared and comm.rank == 0:
        cache.loaded.add(path)
    return Artifact(vectors, values)


def _values_and_shapes(file: h5py.File) -> tuple[dict[str, Any], dict[str, tuple[int, int]]]:
    values = {name: _value(data) for name, data in file.get("values", {}).items()}
    return values, {name: data.shape for name, data in file.get("vectors", {}).items()}


def _value(data: h5py.Dataset) -> Any:
    return data.asstr()[()] if h5py.check_string_dtype(data.dtype) else data[()]
