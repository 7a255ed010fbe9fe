"""Where the states of a black box are kept. Each has a name that no other state ever gets."""

import json
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..bindings import Comm
from ..errors import TamsError
from ..storage import retries, step_log
from . import state_files

_BUNDLE_BYTES = 2**18
"""A file stays while one of its states lives, so only small states share one."""


class LostStateError(TamsError):
    """A state that a checkpoint refers to is missing or damaged."""


class StoredState(NamedTuple):
    """A state in the store. The order of the fields is part of the log's format.

    Attributes:
        size: In bytes.
        checksum: That of a program's state. A pickle has its own in its file.
        folders: The working folders of a pyREVS model in which it may have files.
    """

    name: str
    size: int
    checksum: int | None = None
    folders: Sequence[str] = ()


class Store(ABC):
    """One rank's part of the states of a realization, in `folder` if there is one.

    Attributes:
        writer: What the names of this rank's files begin with.
        saves_itself: Whether a state is on the disk as soon as it is made.
        unsaved_bytes: The size of the states that are not.
    """

    saves_itself, unsaved_bytes = False, 0

    def __init__(self, folder: Path | None, team: Comm) -> None:
        self.folder, self._team = folder, team
        self.writer, self._numbers = uuid.uuid4().hex[:12], count()

    def new_name(self) -> str:
        return f"{self.writer}-{next(self._numbers)}"

    @abstractmethod
    def adopt(self, wanted: Mapping[str, StoredState]) -> None:
        """Take over those of these states that are sound, and remove all others. Collective."""

    def gather(self, names: Collection[str]) -> None:  # noqa: B027
        """Let any rank load these states, until the next call. Collective."""

    def save(self, to_disk: bool, names: Collection[str]) -> None:  # noqa: B027
        """Make these states outlast a kill and, if `to_disk`, a loss of power."""

    def forget(self, names: Iterable[str]) -> None:  # noqa: B027
        """Free the memory of states that are dead. Their files stay until `discard`."""

    @abstractmethod
    def discard(self, names: Iterable[str]) -> None:
        """Remove states that this rank has used last."""

    def discard_together(self, names: list[str]) -> None:
        """Remove states of any rank. All ranks call this with the same names."""
        self.discard(names)


class MemoryStore(Store):
    """Pickled states, each on the rank that made it."""

    def __init__(self, folder: Path | None, team: Comm) -> None:
        super().__init__(folder, team)
        self._own: dict[str, bytes] = {}
        self._borrowed: dict[str, bytes] = {}
        self._unsaved: dict[str, bytes] = {}
        self._homes: dict[str, tuple[Path, set[str]]] = {}  # its file, and all that live there

    def put(self, image: bytes) -> str:
        self._own[name := self.new_name()] = image
        if self.folder is not None:
            self._unsaved[name] = image
            self.unsaved_bytes += len(image)
        return name

    def get(self, name: str) -> bytes:
        if (image := self._own.get(name) or self._borrowed.get(name)) is None:
            raise LostStateError(f"a state in {self.folder} is missing or damaged")
        return image

    def adopt(self, wanted: Mapping[str, StoredState]) -> None:
        assert self.folder is not None
        names = self._team.bcast(retries.names(self.folder) if self._team.rank == 0 else None)
        bundles = [self.folder / name for name in names if name.endswith(step_log.BUNDLE)]
        for path in bundles[self._team.rank :: self._team.size]:
            self._own |= (states := step_log.read_bundle(path, wanted))
            self._homes |= dict.fromkeys(states, (path, set(states)))
            if not states:
                step_log.remove(path)

    def gather(self, names: Collection[str]) -> None:
        if self._team.size > 1:
            self._borrowed = {}
            parts = self._team.allgather({n: self._own[n] for n in names if n in self._own})
            self._borrowed = {n: each for p in parts for n, each in p.items() if n not in self._own}

    def save(self, to_disk: bool, names: Collection[str]) -> None:
        unsaved = [name for name in self._unsaved if name in names]
        bundle, size = {}, 0
        for name in unsaved:
            bundle[name] = self._unsaved[name]
            size += len(bundle[name])
            if size >= _BUNDLE_BYTES or name == unsaved[-1]:
                assert self.folder is not None
                path = self.folder / (self.new_name() + step_log.BUNDLE)
                step_log.write_bundle(path, bundle, to_disk)
                self._homes |= dict.fromkeys(bundle, (path, set(bundle)))
                for each in bundle:
                    del self._unsaved[each]
                self.unsaved_bytes -= size
                bundle, size = {}, 0

    def forget(self, names: Iterable[str]) -> None:
        for name in names:
            self._own.pop(name, None)
            self._borrowed.pop(name, None)
            self.unsaved_bytes -= len(self._unsaved.pop(name, b""))

    def discard(self, names: Iterable[str]) -> None:
        self.forget(names := list(names))
        for name in names:
            if home := self._homes.pop(name, None):
                path, living = home
                living.remove(name)
                if not living:
                    step_log.remove(path)


class WorkplaceStore(MemoryStore):
    """Pickled states that may point to files, in folders that the model writes to as it likes.

    A folder is discarded by its name, as a state is. Beside it lie the checksums of its files.

    Attributes:
        inherited: The states of earlier launches.
    """

    _PREFIX, _SUMS = "path-", ".sums"

    def __init__(self, folder: Path, team: Comm) -> None:
        super().__init__(folder, team)
        self.places = folder.resolve() / "work" / "trajectories"
        self.inherited: Collection[str] = ()
        self._changed: set[str] = set()
        self._sums: dict[str, tuple[object, int]] = {}
        with step_log.writing_to(self.places):
            self.places.mkdir(parents=True, exist_ok=True)

    def new_place(self) -> Path:
        return self.places / (self._PREFIX + self.new_name())

    def note_change(self, place: str) -> None:
        self._changed.add(place)

    def adopt(self, wanted: Mapping[str, StoredState]) -> None:
        places = sorted({place for state in wanted.values() for place in state.folders})
        mine = places[self._team.rank :: self._team.size]
        lost = set().union(*self._team.allgather([p for p in mine if not self._is_sound(p)]))
        self.inherited = sound = {n: s for n, s in wanted.items() if lost.isdisjoint(s.folders)}
        super().adopt(sound)

    def save(self, to_disk: bool, names: Collection[str]) -> None:
        known, self._sums = self._sums, {}
        for place in self._changed:
            sums = {}
            with step_log.writing_to(self.places / place):
                for file in filter(os.path.isfile, state_files.files_in(self.places / place)):
                    signature, before = state_files.signature(file), known.get(file)
                    if before is None or before[0] != signature:
                        before = signature, state_files.checksum(file, to_disk)
                    self._sums[file] = before
                    sums[os.path.relpath(file, self.places)] = signature[0][0], before[1]
                (draft := self.places / f"{place}.new").write_text(json.dumps(sums))
                draft.replace(self.places / (place + self._SUMS))
        self._changed = set()
        super().save(to_disk, names)

    def discard(self, names: Iterable[str]) -> None:
        super().discard(names := list(names))
        for place in (name for name in names if name.startswith(self._PREFIX)):
            self._changed.discard(place)
            step_log.remove(self.places / place)
            step_log.remove(self.places / (place + self._SUMS))

    def _is_sound(self, place: str) -> bool:
        """A file that is longer than it was has been added to, by the step that a kill cut off."""
        with suppress(OSError, ValueError, TypeError, AttributeError):
            sums = json.loads((self.places / (place + self._SUMS)).read_bytes())
            return all(
                (now := (self.places / name).stat().st_size) > size
                or (now == size and state_files.checksum(self.places / name) == checksum)
                for name, (size, checksum) in sums.items()
            )
        return False


class FileStore(Store):
    """States that a program writes, as files or folders, where all ranks can read them."""

    saves_itself = True

    def __init__(self, folder: Path, team: Comm) -> None:
        super().__init__(folder, team)
        self._states = folder.resolve() / "states"
        self._prefix = os.path.join(self._states, "")
        with step_log.writing_to(self._states):
            self._states.mkdir(parents=True, exist_ok=True)

    def path(self, name: str) -> str:
        return self._prefix + name

    def adopt(self, wanted: Mapping[str, StoredState]) -> None:
        names = self._team.bcast(retries.names(self._states) if self._team.rank == 0 else None)
        for name in names[self._team.rank :: self._team.size]:
            if name not in wanted or not self._is_sound(wanted[name]):
                step_log.remove(self.path(name))

    def discard(self, names: Iterable[str]) -> None:
        for name in names:
            step_log.remove(self.path(name))

    def discard_together(self, names: list[str]) -> None:
        self.discard(names[self._team.rank :: self._team.size])

    def _is_sound(self, state: StoredState) -> bool:
        path = Path(self.path(state.name))
        found = retries.patiently(path, lambda: state_files.checksum(path))
        return state.checksum in (None, found)
