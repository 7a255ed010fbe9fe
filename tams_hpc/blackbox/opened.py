"""Seeing which files are opened, by Linux's inotify. It cannot tell who opens them."""

import ctypes
import os
import struct
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MOST_FOLDERS = 500
_OPEN, _EVENT = 0x20, struct.Struct("iIII")


@contextmanager
def watching(home: Path, others: Iterable[Path]) -> Iterator[Callable[[], set[Path]] | None]:
    """A function that gives the files that were opened since its last call; None if unknown.

    It sees those at any depth within `home`, and those that lie in the `others` themselves.
    """
    library = ctypes.CDLL(None)
    queue = library.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC) if os.uname()[0] == "Linux" else -1
    if queue < 0:
        yield None
        return

    def opened() -> set[Path]:
        found = set()
        with suppress(BlockingIOError):
            while events := os.read(queue, 2**16):
                while events:
                    watch, kind, _, length = _EVENT.unpack_from(events)
                    name, events = events[_EVENT.size :][:length], events[_EVENT.size + length :]
                    if kind == _OPEN:  # and neither a folder nor an overflow
                        found.add(places[watch] / os.fsdecode(name.rstrip(b"\0")))
        return found

    try:
        tree = [*_tree(home), *others]
        places = {library.inotify_add_watch(queue, bytes(each), _OPEN): each for each in tree}
        yield opened
    finally:
        os.close(queue)


def _tree(home: Path) -> list[Path]:
    """A folder and those within it, the nearest first, but for hidden ones and those of runs."""
    waiting, found = deque([home]), dict[Path, None]()
    while waiting and len(found) < _MOST_FOLDERS:
        if (folder := waiting.popleft()) not in found:
            found[folder] = None
            with suppress(OSError), os.scandir(folder) as entries:
                inner = (each.name for each in entries if each.is_dir(follow_symlinks=False))
                names = (name for name in inner if not name.startswith((".", "__", "unfinished-")))
                waiting += (folder / name for name in names if not name.startswith("checkpoint-"))
    return list(found)
