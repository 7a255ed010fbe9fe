"""The progress and the checkpoints of a part of the set-up, until that part is stored."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..farm.collective import on_root
from ..farm.journal import Entry, Journal, Vectors
from ..model.contract import Model
from ..storage.files import DamagedFileError
from ..storage.header import digest
from . import cache

_SECONDS_BETWEEN_LINES = 10.0
_WORK_PER_SAVE = 10.0
"""Between two checkpoints, the work goes on for at least this many times what the last one took."""
_SHORT = 0.05
"""An iteration that took less than this share of the time between checkpoints is not kept."""


@dataclass
class _Clock:
    """When the next line and the next checkpoint are due. The parts of a journal share one."""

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
    say: Callable[[str], None]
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
            found = cache.load(self._file, self.model, is_shared=False)
        except DamagedFileError:  # or another launch has finished this part, and removed it
            return None
        if not self._due.has_resumed:
            self.say("going on from the checkpoints of the set-up")
        self._is_kept = self._due.has_resumed = True
        return Entry(found.vectors["iterate"], found.values)

    def note(self, line: str | None, vectors: Vectors = (), **values: Any) -> None:
        now = time.monotonic()
        if line is not None and now >= self._due.line:
            self._due.line = now + _SECONDS_BETWEEN_LINES
            self.say(line)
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
            cache.write(self._file, self.model, {"iterate": vectors}, values, replace=True)
            now, self._is_kept = time.monotonic(), True
            self._due.checkpoint = now + max(self.seconds, _WORK_PER_SAVE * (now - begun))
