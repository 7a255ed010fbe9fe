"""A model's stored set-up, such as steady states and bases, readable on any rank count."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf, prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..bindings import Comm, Vec
from ..farm.collective import on_root
from ..farm.journal import Entry, Journal, Vectors
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE, from_pieces, natural_piece
from ..messages import say
from ..model.contract import Model
from ..storage import files, retries
from ..storage.cache import Cache, CacheDir
from ..storage.files import DamagedFileError
from ..storage.header import digest

# A model's vectors in HDF5 files. Every call is collective.
#
# Only the first rank opens a file, and it holds no more than one other rank's share at a time.

_TAG = 71


@contextmanager
def created(comm: Comm, create: Callable[[], AbstractContextManager[Any]]) -> Iterator[Any]:
    """The file that `create` makes on the first rank, and None on the others."""
    with ExitStack() as stack:
        files = []
        on_root(comm, lambda: files.append(stack.enter_context(create())))
        yield files[0] if files else None
        on_root(comm, stack.close)


def write_vectors(
    file: h5py.File | None,
    name: str,
    model: Model,
    vectors: Iterable[Vec],
    shape: tuple[int, ...],
) -> None:
    """Make a dataset of this `shape` out of `vectors`, one after the other, in natural order."""
    comm, size = model.comm, size_of(model).unknowns
    dataset = None if file is None else file.create_dataset(name, shape, float)
    for row, vector in enumerate(vectors):
        piece = natural_piece(model, vector)
        if dataset is None:
            comm.ssend(piece, 0, _TAG)
            continue
        for rank in range(comm.size):
            position, values = comm.recv(source=rank, tag=_TAG) if rank else piece
            for index, part in _boxes(shape, row * size + position, len(values)):
                dataset[index] = values[part].reshape(-1, *shape[len(index) :])


def read_vector(model: Model, read: Callable[[slice], np.ndarray], length: int) -> Vec:
    """The vector of which `read` gives parts of the first axis, which has this `length`."""
    comm, stride = model.comm, -(-length // model.comm.size)
    pieces = (
        (size_of(model).unknowns // length * first, on_root(comm, partial(read, part)).ravel())
        for first in range(0, length, stride)
        for part in [slice(first, first + stride)]
    )
    return from_pieces(model, pieces)


def _boxes(
    shape: tuple[int, ...], first: int, count: int
) -> Iterator[tuple[tuple[Any, ...], slice]]:
    """The boxes that make up a run of entries of a C array, each with its part of that run."""
    done = 0
    while done < count:
        index = [int(n) for n in np.unravel_index(first + done, shape)]
        axis = next(
            n
            for n in range(len(shape))
            if not any(index[n + 1 :]) and prod(shape[n + 1 :]) <= count - done
        )
        each = prod(shape[axis + 1 :])
        length = min((count - done) // each, shape[axis] - index[axis])
        box = *index[:axis], slice(index[axis], index[axis] + length)
        yield box, slice(done, done + length * each)
        done += length * each


@dataclass(frozen=True)
class Artifact:
    """Something computed once for a parameter point.

    Attributes:
        vectors: Lists of the model's distributed vectors.
        values: Numbers, strings and small arrays, the same on every rank.
    """

    vectors: dict[str, list[Vec]] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)


def _write(
    path: Path,
    model: Model,
    vectors: Mapping[str, Vectors],
    values: Mapping[str, Any],
    replace: bool,
) -> None:
    with created(model.comm, partial(files.create, path, "set-up", replace)) as file:
        for name, value in values.items() if file else ():
            file[f"values/{name}"] = value
        for name, each in vectors.items():
            write_vectors(
                file, f"vectors/{name}", model, each, (len(each), size_of(model).unknowns)
            )


class VectorCache(Cache[Artifact]):
    """A cache of artifacts with the vectors of `model`.

    Args:
        seconds: The time between the checkpoints of an unfinished part.

    Attributes:
        journal: Keeps the checkpoints of the part that is being computed.
    """

    def __init__(self, model: Model, cache_dir: CacheDir | None, seconds: float) -> None:
        super().__init__(model.comm, cache_dir)
        self._model, self.journal = model, SetupJournal(model, None, seconds)

    def _read(self, path: Path) -> Artifact | None:
        if not on_root(self.team, lambda: path in self.cache_dir.copies or retries.exists(path)):
            return None
        try:
            return self._loaded(path)
        except DamagedFileError as error:
            say(f"{error}; computing it again")
            on_root(self.team, lambda: path.unlink(missing_ok=True))
            return None

    def _stored(self, path: Path, compute: Callable[[], Artifact]) -> Artifact:
        outer = self.journal
        self.journal = SetupJournal(self._model, path, outer.seconds)
        try:
            _write(path, self._model, **vars(compute()), replace=False)
            self.journal.discard()
        finally:
            self.journal = outer
        return self._loaded(path)

    def _loaded(self, path: Path) -> Artifact:
        image = self.cache_dir.copies.pop(path, None)  # and put back only if it is sound
        found, team = load(path, self._model, image), self.team
        # A copy for every rank would undo the spreading of a large grid.
        is_small = (
            team.size == 1 or not found.vectors or size_of(self._model).unknowns <= MOST_WHOLE
        )
        if image is not None:
            self.cache_dir.copies[path] = image
        elif is_small and team.rank == 0:
            self.cache_dir.loaded.add(path)
        return found


def kept_arrays(
    cache_dir: CacheDir, origin: Any, model: Model, key: str, compute: Callable[[], Any]
) -> dict[str, Any]:
    """The arrays of a `Model.stored`, by way of the run's folder. `origin` stands for its code."""
    cache = VectorCache(model, cache_dir, inf)
    return cache.once("model", [origin, key], lambda: Artifact(values=compute())).values


def load(path: Path, model: Model, image: bytes | None = None) -> Artifact:
    """The artifact in a file, or in the `image` of its bytes. Only the first rank opens it."""
    with files.Reader(path, "set-up", image) as reader:

        def fetch(take: Callable[[h5py.File], Any]) -> Any:
            try:
                return reader.get(take)
            except FileNotFoundError:
                raise DamagedFileError(f"{path} has been removed") from None

        def piece(name: str, row: int, part: slice) -> np.ndarray:
            return np.asarray(fetch(lambda file: file[f"vectors/{name}"][row, part]))

        values, shapes = on_root(model.comm, partial(fetch, _values_and_shapes))
        vectors = {
            name: [read_vector(model, partial(piece, name, row), size) for row in range(count)]
            for name, (count, size) in shapes.items()
        }
    return Artifact(vectors, values)


def _values_and_shapes(file: h5py.File) -> tuple[dict[str, Any], dict[str, tuple[int, int]]]:
    values = {name: _value(data) for name, data in file.get("values", {}).items()}
    return values, {name: data.shape for name, data in file.get("vectors", {}).items()}


def _value(data: h5py.Dataset) -> Any:
    return data.asstr()[()] if h5py.check_string_dtype(data.dtype) else data[()]


_SECONDS_BETWEEN_LINES = 10.0
_WORK_PER_SAVE = 10.0
"""The least work between two checkpoints, as a multiple of the time that the last one took."""
_SHORT = 0.05
"""An iteration that took less than this share of the time between checkpoints is not kept."""


@dataclass
class _Clock:
    """The times at which the next line and checkpoint are due. A journal's parts share them."""

    line: float
    checkpoint: float
    has_resumed: bool = False


@dataclass
class SetupJournal(Journal):
    """Keeps iterates beside `path`, the file that is to hold their outcome, if there is one.

    Args:
        model: The one that the vectors belong to.
        seconds: The time between checkpoints.
    """

    model: Model
    path: Path | None
    seconds: float
    _key: tuple[Any, ...] = ()
    _clock: _Clock | None = None
    _begun: float = field(default_factory=time.monotonic, init=False)
    _is_kept: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        now = self._begun
        self._due = self._clock or _Clock(now + _SECONDS_BETWEEN_LINES, now + self.seconds)

    def part(self, *key: Any, model: Model | None = None) -> "SetupJournal":
        return replace(self, model=model or self.model, _key=(*self._key, *key), _clock=self._due)

    def recall(self) -> Entry | None:
        if self.path is None or not on_root(self.model.comm, self._file.exists):
            return None
        try:
            found = load(self._file, self.model)
        except DamagedFileError:  # or another launch has finished this part, and removed it
            return None
        if not self._due.has_resumed:
            say("going on from the checkpoints of the set-up")
        self._is_kept = self._due.has_resumed = True
        return Entry(found.vectors["iterate"], found.values)

    def note(self, line: str | None, vectors: Vectors = (), **values: Any) -> None:
        now = time.monotonic()
        if line is not None and now >= self._due.line:
            self._due.line = now + _SECONDS_BETWEEN_LINES
            say(line)
        if len(vectors) or values:
            self._keep_if(now >= self._due.checkpoint, vectors, values)

    def close(self, vectors: Vectors = (), **values: Any) -> None:
        is_long = time.monotonic() - self._begun >= _SHORT * self.seconds
        self._keep_if(is_long or self._is_kept, vectors, values)

    def discard(self) -> None:
        """Remove the checkpoints of all parts."""
        if self.path is not None and self.model.comm.rank == 0:
            for file in self.path.parent.glob(f"unfinished-{self.path.stem}-*.h5"):
                with suppress(OSError):
                    file.unlink()

    @property
    def _file(self) -> Path:
        assert self.path is not None
        return self.path.with_name(f"unfinished-{self.path.stem}-{digest(self._key)}.h5")

    def _keep_if(self, is_wanted: bool, vectors: Vectors, values: dict[str, Any]) -> None:
        if self.path is not None and self.model.comm.bcast(is_wanted):
            begun = time.monotonic()
            _write(self._file, self.model, {"iterate": vectors}, values, replace=True)
            now, self._is_kept = time.monotonic(), True
            self._due.checkpoint = now + max(self.seconds, _WORK_PER_SAVE * (now - begun))
