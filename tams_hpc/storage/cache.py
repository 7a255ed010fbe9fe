"""Set-up that is computed once: kept in a run's folder if there is one, and else in memory."""

import json
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..bindings import Comm
from ..errors import TamsError
from ..farm.collective import on_root
from . import files, step_log
from .exclusive import exclusive_folder
from .header import digest, to_json

T = TypeVar("T")
Found = dict[str, Any]
"""A part of the set-up, in terms that JSON has."""

_SHARE_OF_MEMORY = 0.05
_LARGEST_MESSAGE = 2**30


@dataclass(frozen=True)
class CacheDir:
    """The place where caches keep their files: the run's `folder`, or None for memory.

    Attributes:
        loaded: The files that this rank has read from the disk, and other groups will want.
        copies: The bytes of files, which are read in place of those on the disk.
    """

    folder: Path | None = None
    loaded: set[Path] = field(default_factory=set)
    copies: dict[Path, bytes] = field(default_factory=dict)

    def share(self, world: Comm, memory: float) -> None:
        """Send all ranks the files that any has loaded, so that they need not all open them.

        The copies take a twentieth of a rank's `memory` at most. Collective.
        """
        images, room = {}, min(_SHARE_OF_MEMORY * memory, _LARGEST_MESSAGE)
        for path in sorted(world.reduce(self.loaded, op=set.union) or ()):
            with suppress(OSError):  # whoever needs the file will name the fault
                if (size := path.stat().st_size) <= room:
                    images[path], room = path.read_bytes(), room - size
        self.copies.update(world.bcast(images))


class Cache(Generic[T]):
    """Computes each part of a set-up once. Every call is collective over `team`.

    This base keeps the latest part of each name in memory. A subclass gives its parts a file
    format, and keeps them on the `cache_dir` if that has a folder. Where several launches compute a
    part at once, all go on from the copy that was stored first.
    """

    def __init__(self, team: Comm, cache_dir: CacheDir | None = None) -> None:
        self.team, self.cache_dir = team, cache_dir or CacheDir()
        self._held: dict[str, tuple[str, T]] = {}

    def once(self, name: str, key: Any, compute: Callable[[], T]) -> T:
        """What `compute` gives. `key` is all that it depends on, in terms that JSON has."""
        if (found := self.find(name, key)) is not None:
            return found
        if (path := self.path(name, key)) is not None:
            return self._stored(path, compute)
        self._held[name] = digest(key), (found := compute())
        return found

    def find(self, name: str, key: Any) -> T | None:
        """The part, if it has been computed already."""
        if (path := self.path(name, key)) is not None:
            return self._read(path)
        held = self._held.get(name)
        return held[1] if held and held[0] == digest(key) else None

    def path(self, name: str, key: Any) -> Path | None:
        return (
            self.cache_dir.folder and self.cache_dir.folder / "setup" / f"{name}-{digest(key)}.h5"
        )

    def _read(self, path: Path) -> T | None:
        raise NotImplementedError

    def _stored(self, path: Path, compute: Callable[[], T]) -> T:
        raise NotImplementedError


class JsonCache(Cache[Found]):
    """A cache of small findings. While one launch computes a part, the others wait for it.

    Attributes:
        scratch: A folder for the unfinished work of the part that is being computed, or None.
    """

    scratch: Path | None = None

    def once(self, name: str, key: Any, compute: Callable[[], Found]) -> Found:
        return super().once(name, key, lambda: json.loads(to_json(compute())))

    def _read(self, path: Path) -> Found | None:
        return on_root(self.team, partial(_read_json, path))

    def _stored(self, path: Path, compute: Callable[[], Found]) -> Found:
        team, home, outer = self.team, path.parent / f"unfinished-{path.stem}", self.scratch
        with ExitStack() as stack:
            self.scratch = on_root(
                team, lambda: stack.enter_context(exclusive_folder(home, lambda: None))
            )
            stack.callback(setattr, self, "scratch", outer)
            try:
                found = self._read(path) or on_root(team, partial(_write_json, path, compute()))
            except TamsError:  # a launch that has finished its run removes all such folders
                if (found := self._read(path)) is None:
                    raise
            on_root(team, partial(step_log.remove, self.scratch))
        assert found is not None
        return found


def _read_json(path: Path) -> Found | None:
    with suppress(FileNotFoundError, files.DamagedFileError):
        return files.fetch(path, "set-up", lambda file: json.loads(file["values/found"][()]))
    return None


def _write_json(path: Path, found: Found) -> Found | None:
    for replace in False, True:  # only a damaged file is replaced
        with files.create(path, "set-up", replace) as file:
            file["values/found"] = to_json(found)
        if (stored := _read_json(path)) is not None:
            break
    return stored
