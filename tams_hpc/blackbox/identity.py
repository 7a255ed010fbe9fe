"""What tells a black box from an edited one: the digests of its files, and a few of its steps."""

import ctypes
import os
import re
import struct
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..config.models import ModelChoice
from ..storage.header import ROUNDING, Fingerprint, digest
from ..storage.retries import patiently
from . import state_files
from .models import Program
from .sources import program_files, python_files

Record = Mapping[str, Any]
"""The "files", the "large" ones among them, the "probe" and its "resolution", as a trial found."""

_PAUSE = 0.3
_FILE, _STARTS, _FIRST = "the file ", "[model] start", "first step"


class Sources:
    """The files that a model reads, as they are when this is made.

    Args:
        known: The names of some, from a record.
    """

    def __init__(self, model: ModelChoice, known: Iterable[str] = ()) -> None:
        self._model = model
        self._find(name.removeprefix(_FILE) for name in known if name.startswith(_FILE))
        self._signatures = self._look()

    @contextmanager
    def learning(self, begin_again: Callable[[], None]) -> Iterator[Callable[[], None]]:
        """Add the files that the model opens in this block, which the function cuts in two.

        Another program may open any of them too. So a file that nothing names has to be opened in
        both parts and by `begin_again`, which repeats the first, but in no pause around that.
        """
        begun, parts = time.time_ns(), list[set[Path]]()
        home, *others = self._files.folders
        with watching(home, others) as opened:
            yield lambda: parts.append(opened() if opened else set())
            early, late = parts[0], opened() if opened else set()
            unnamed = (early & late) - set(self._files.sure.values())
            if opened and unnamed:
                time.sleep(_PAUSE)
                unnamed -= opened()
                begin_again()
                unnamed &= opened()
                time.sleep(_PAUSE)
                unnamed -= opened()
        named = self._files.possible & (early | late) if opened else self._files.possible
        self._find(map(str, named | unnamed))
        for name, each in self._look().items():
            is_new = any(changed >= begun for signature in each for _, changed, _ in signature)
            self._signatures.setdefault(name, [] if is_new else each)

    def _find(self, known: Iterable[str]) -> None:
        model, starts = self._model, list[Path]()
        if isinstance(made := model.family.describe(), Program):
            self._files, starts = program_files(made, known), made.starts
        else:
            held = made, model.family.factory, model.family.parameters
            self._files = python_files(held, model.family.folder, model.source is not None, known)
        self._paths = {_FILE + name: [path] for name, path in self._files.sure.items()}
        self._paths |= {_STARTS: starts} if starts else {}

    def touched(self, among: Collection[str] | None = None) -> list[str]:
        """The files that have been written to since."""
        now = self._look(among)
        return [name for name, each in now.items() if each != self._signatures[name] and all(each)]

    def record(self, among: Collection[str] | None = None, earlier: Record | None = None) -> Record:
        """The digests of all files that have not been `touched`, or of those `among` some.

        A large file is read whole only if its size or its time differs from the `earlier` record.
        """
        if among is None:
            outputs = set(map(_series_of, self.touched()))
            among = [name for name in self._paths if _series_of(name) not in outputs]
        files, large = dict[str, str](), {}
        for name in (each for each in self._paths if each in among):
            paths = [path for path in self._paths[name] if path.exists()]
            digests = [patiently(p, partial(state_files.content_digest, p)) for p in paths]
            files |= {name: digest(digests) if name == _STARTS else digests[0]} if paths else {}
            stamps = [each[:2] for path in paths for each in state_files.signature(path)]
            if any(size > state_files.LARGE for size, _ in stamps):
                stamp, sums = (earlier or {}).get("large", {}).get(name, (None, None))
                if stamp != digest(stamps):
                    sums = digest([patiently(p, partial(state_files.checksum, p)) for p in paths])
                large[name], files[f"{name}, in full,"] = (digest(stamps), sums), sums
        return {"files": files, "large": large}

    def _look(self, among: Collection[str] | None = None) -> dict[str, list[Any]]:
        wanted = (name for name in self._paths if among is None or name in among)
        return {name: list(map(state_files.signature, self._paths[name])) for name in wanted}


def fingerprint_of(model: ModelChoice, record: Record, stored: Fingerprint | None) -> Fingerprint:
    """The fingerprint of a model with this record, in the units of the `stored` one."""
    sizes = list(stored.sizes if stored else [1.0])
    sizes += [(record["resolution"] or 1e-300) / ROUNDING] if len(sizes) < 2 else []
    values = {"steps": [], **{name: [each / sizes[1]] for name, each in record["probe"].items()}}
    if is_untried(stored) and record["first"] and stored and stored.values.get(_FIRST):
        values[_FIRST] = [record["first"][0] / sizes[0]]
    return replace(model.fingerprint, sizes=sizes, values=values, files=record["files"])


def _series_of(name: str) -> str:
    """A model that writes one of some numbered files will write the others."""
    return re.sub(r"(?<=[_.-])\d+", "", name)


def is_untried(stored: Fingerprint | None) -> bool:
    """Whether a run was begun with format version 2, whose trial saw less and refused nothing."""
    return stored is not None and "steps" not in stored.values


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
