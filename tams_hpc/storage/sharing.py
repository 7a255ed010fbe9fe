"""Passing the stored set-up to all ranks through MPI, so that they do not all open its files."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ..farm.mpi import MPI

_SHARE_OF_MEMORY = 0.05
_LARGEST_MESSAGE = 2**30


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


def cache_in_use() -> SetupCache:
    return _cache.get(SetupCache())


def share_setup(cache: SetupCache, world: MPI.Comm, memory: float) -> None:
    """Put a copy of each file that any rank has loaded in every rank's cache. Collective.

    The copies take a twentieth of a rank's `memory` at most. What does not fit stays on the disk.
    """
    room = _SHARE_OF_MEMORY * memory
    loaded = world.reduce(cache.loaded, op=set.union)
    paths = world.bcast(_fitting(loaded, room) if world.rank == 0 else None)
    for path in paths:
        image = None
        if world.rank == 0:
            with suppress(OSError):  # whoever needs the file will name the fault
                image = path.read_bytes()
        if (image := world.bcast(image)) is not None:
            cache.copies[path] = image


def _fitting(paths: set[Path], room: float) -> list[Path]:
    """As many of `paths` as fit in `room` bytes."""
    sizes = {}
    for path in paths:
        with suppress(OSError):
            sizes[path] = path.stat().st_size
    chosen = []
    for path in sorted(sizes, key=sizes.__getitem__):
        room -= sizes[path]
        if room >= 0 and sizes[path] <= _LARGEST_MESSAGE:
            chosen.append(path)
    return chosen
