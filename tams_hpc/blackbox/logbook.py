"""What the segments of a realization have given so far, as far as it outlasts a kill.

A sampler is a function of what its segments give. So a resumed one simply starts again, and is
answered from the logbook until that runs out.
"""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ..storage import step_log
from .stores import Store, StoredState

_SHARE_FOR_WRITING = 0.1
_QUICK_CALL, _LONGEST_GAP = 1e-3, 1.0
"""Calls that take less than the first of these seconds are saved together, after the second."""
_MUCH = 2**23
"""States of so many bytes do not wait for that, but are saved as often as the share allows."""

Row = tuple[int, dict[str, float]]
"""A step, and the diagnostics there."""


class Point(NamedTuple):
    """A point on a path. The order of the fields here and in `Stretch` is the log's format.

    Attributes:
        coordinate: None at a program's start.
        state: None if it was not kept.
        past: As `stepping/target.py` lays it out, if hits count only from some step on.
        is_over: Whether the model has ended the path here.
        seen: The row that a `View` has made of it, if there is one.
    """

    step: int
    score: float
    coordinate: float | None
    state: StoredState | None
    past: list[float] | None
    is_over: bool
    seen: list[float] | None = None


class Stretch(NamedTuple):
    """A run of consecutive steps of a segment.

    Attributes:
        points: Those that the sampler gets.
        end: Where it stands. If the segment goes on, this has a state, and its highest score.
        margin: That of the segment so far.
        retried: How many of its calls were made again.
    """

    points: list[Point]
    end: Point
    is_finished: bool
    margin: float
    rows: list[Row]
    retried: int

    def then(self, later: "Stretch") -> "Stretch":
        return later._replace(
            points=self.points + later.points,
            rows=self.rows + later.rows,
            retried=self.retried + later.retried,
        )


class Logbook:
    """The log of one rank: what all earlier launches have written, and what it writes itself.

    A stretch is filed under its segment and the name of the state that it starts from. So none is
    ever joined to another history than its own, whichever entries a kill has lost.

    Args:
        entries: Those of the earlier launches.
        run: The name of the run that they belong to; None if nothing is to be written.

    Attributes:
        is_resumed: Whether an earlier launch has written anything.
        has_lost: Whether the user has been told that a state is lost.
    """

    def __init__(self, store: Store, entries: Iterable[Any], run: str | None) -> None:
        self._store, self._earlier, seconds = store, dict[str, Stretch](), 0.0
        for entry in entries:
            seconds = max(seconds, entry["seconds"])
            self._earlier |= {key: _stretch(*fields) for key, fields in entry["stretches"]}
        self._written, self.is_resumed = time.monotonic(), bool(self._earlier)
        self._begun, self._costs = self._written - seconds, (0.0, 0.0)
        self._writer: step_log.LogWriter | None = None
        if store.folder is not None and run is not None:
            self._writer = step_log.LogWriter(store.folder / (store.writer + step_log.LOG), run)
        self._backlog: tuple[int, Callable[[], None]] | None = None
        self._unwritten: list[tuple[str, Stretch]] = []
        self._passed: list[str] = []
        self.has_written = self.has_lost = False

    @property
    def seconds(self) -> float:
        """The time that all launches have spent."""
        return time.monotonic() - self._begun

    @property
    def is_current(self) -> bool:
        """Whether all that it was told has been written, or is not to be."""
        return not self._unwritten

    def wanted_states(self) -> dict[str, StoredState]:
        """The states, by name, that a sampler may get, or from which a segment has to go on."""
        wanted: dict[str, StoredState] = {}
        for key, stretch in self._earlier.items():
            wanted |= {point.state.name: point.state for point in stretch.points if point.state}
            state = stretch.end.state
            if state and _key(key.partition(" ")[0], state) not in self._earlier:
                wanted[state.name] = state
        return wanted

    def recall(self, segment: str, start: StoredState | None) -> Stretch | None:
        """The stretches of a segment that earlier launches have run."""
        known = self._earlier.pop(_key(segment, start), None) if self._earlier else None
        while known and not known.is_finished:
            if (later := self._earlier.pop(_key(segment, known.end.state), None)) is None:
                break
            known = known.then(later)
        return known

    def is_due(self, call_seconds: float, now: float) -> bool:
        """Whether to write, after a call of this length."""
        if self._writer is None:
            return False
        worthwhile = min(self._costs) / _SHARE_FOR_WRITING
        gap = 0.0 if self._store.unsaved_bytes > _MUCH else _LONGEST_GAP
        return (
            self._store.saves_itself
            or call_seconds > max(_QUICK_CALL, worthwhile)
            or now - self._written > max(gap, worthwhile)
        )

    def note(
        self, segment: str, start: StoredState | None, stretch: Stretch, is_passed: bool
    ) -> None:
        """Log a stretch. If `is_passed`, nothing needs `start` once this is written."""
        if self._writer is not None:
            self._unwritten.append((_key(segment, start), stretch))
            if is_passed and start is not None:
                self._passed.append(start.name)

    def pass_over(self, name: str) -> None:
        """Discard this once all that was noted so far is written."""
        if self._unwritten:
            self._passed.append(name)
        else:
            self._store.discard([name])

    def after_backlog(self, action: Callable[[], None]) -> None:
        """Write what was noted so far ahead of the rest, when the time comes, and act between."""
        self._backlog = len(self._unwritten), action

    def write(self, call_seconds: float = 0.0) -> None:
        if not self._unwritten:
            return
        begun, to_disk = time.monotonic(), call_seconds > step_log.WORTH_THE_DISK
        if self._backlog is not None:
            (count, action), self._backlog = self._backlog, None
            self._append(count, to_disk)
            action()
        self._append(len(self._unwritten), to_disk)
        self._store.discard(self._passed)
        self._passed, self.has_written, self._written = [], True, time.monotonic()
        self._costs = self._costs[1], self._written - begun

    def _append(self, count: int, to_disk: bool) -> None:
        """Write the oldest stretches, with their states."""
        if self._writer is not None and (stretches := self._unwritten[:count]):
            points = (point for _, each in stretches for point in (*each.points, each.end))
            self._store.save(to_disk, {point.state.name for point in points if point.state})
            self._writer.append({"seconds": self.seconds, "stretches": stretches}, to_disk)
            del self._unwritten[:count]

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def _key(segment: str, start: StoredState | None) -> str:
    return f"{segment} {start.name if start else ''}"


def _stretch(points: list[Any], end: Any, *others: Any) -> Stretch:
    return Stretch(list(map(_point, points)), _point(end), *others)


def _point(fields: list[Any]) -> Point:
    point = Point(*fields)
    return point._replace(state=point.state and StoredState(*point.state))
