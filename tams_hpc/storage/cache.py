"""Set-up that only one launch works out, in terms that JSON has. All go on from the stored copy."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import TamsError
from ..farm.collective import on_root
from ..farm.mpi import MPI
from . import files, step_log
from .header import to_json
from .tenancy import tenancy

Found = dict[str, Any]


def found_once(path: Path | None, team: MPI.Comm, compute: Callable[[Path | None], Found]) -> Found:
    """What `compute` gives, with a folder for its steps, unless `path` has that. Collective.

    Where locks do not work, several launches may compute it. Then the first to finish decides.
    """
    if path is None:
        return dict(json.loads(to_json(compute(None))))
    home = path.parent / f"unfinished-{path.stem}"

    def read() -> Found | None:
        with suppress(FileNotFoundError, files.DamagedFileError):
            return files.fetch(path, "set-up", lambda f: json.loads(f["values/found"][()]))
        return None

    def write(found: Found) -> Found | None:
        for replace in False, True:  # only a damaged file is replaced
            with files.create(path, "set-up", replace) as file:
                file["values/found"] = to_json(found)
            if (stored := read()) is not None:
                break
        return stored

    if (found := on_root(team, read)) is None:
        with ExitStack() as stack:
            scratch = on_root(team, lambda: stack.enter_context(tenancy(home, lambda: None)))
            try:
                found = on_root(team, read) or on_root(team, partial(write, compute(scratch)))
            except TamsError:  # a launch that has finished its run removes all such folders
                if (found := on_root(team, read)) is None:
                    raise
            on_root(team, partial(step_log.remove, scratch))
    assert found is not None
    return found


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
