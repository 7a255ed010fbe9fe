"""The engine of black boxes."""

import time
import zlib
from collections import Counter as Tally
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..bindings import Comm
from ..errors import TamsError
from ..farm.collective import on_root, wait_for_all
from ..farm.counter import Counter
from ..farm.stop import Interrupted, Stop
from ..messages import logger
from ..results.realization import Realization
from ..stepping.checkpoint import Checkpoint, Slot
from ..stepping.engine import Engine, Sieve, View, require_one_length
from ..stepping.noise import Noise, StepNoise
from ..stepping.segments import IN_TARGET, ORIGIN, PathPoints, SegmentOptions, Segments, filled
from ..stepping.target import Target
from ..storage import step_log
from ..storage.exclusive import clear, exclusive_folder, temporary_folder
from .logbook import Logbook, Point, Stretch
from .stores import LostStateError
from .walk import SegmentTask, Steering, Trace, Walk
from .walker import Walker

_STEPS_IN_A_BATCH = 10**6
_SECONDS_BETWEEN_LINES = 60.0

T = TypeVar("T")
Trouble = TamsError | Interrupted | None


def afresh_if_lost(team: Comm, work: Callable[[], T]) -> T:
    """What `work` gives. It is begun again if its checkpoint lacks a state for good."""
    try:
        return work()
    except LostStateError as error:
        if team.rank == 0:
            logger.warning(f"{error}, and cannot be made again. So that work starts again")
        return work()


class BlackBoxEngine(Engine):
    """Hands each segment to whichever rank of `team` is free. It runs only within `keeping`.

    Attributes:
        stride: The diagnostics are recorded at the steps that this divides; with zero, never.
        stop: Says when to raise `Interrupted`.
        pulse: Called now and then with the steps that this rank has taken since.
        before_storing: Called on the first rank with each finished realization. It may raise.
    """

    replays = False

    def __init__(
        self,
        walker: Walker,
        team: Comm,
        target: Target,
        steering: Steering | None = None,
    ) -> None:
        self.name, self.clock, self.target = walker.name, walker.conditions.clock, target
        self._walker, self._team, self._steering = walker, team, steering or Steering()
        self.heeds_noise_scale = walker.scales_noise
        self.stride, self.stop = 0, Stop()
        self._counter: Counter | None = None
        self.pulse: Callable[[int], None] = lambda _: None
        self.before_storing: Callable[[], None] = lambda: None
        walker.meanwhile = partial(self._check, 0, 0.0)
        self.reset()

    @property
    def seconds(self) -> float:
        """What all launches have spent on the work that is being kept."""
        return self._logbook.seconds

    @property
    def bytes_held(self) -> int:
        """The size of the states that have handles."""
        return self._bytes

    @contextmanager
    def keeping(self, home: Path | None, run: str = "") -> Iterator[Path | None]:
        """Log the steps of `run` in this block, and do not take those again that were logged.

        It gives the `exclusive_folder` of `home`, where they are. A `LostStateError` empties that.
        """
        team, walker = self._team, self._walker
        with ExitStack() as stack:
            folder, entries = (None, []) if home is None else self._take(home, run, stack)
            place = folder
            if place is None and walker.needs_folder:
                place = on_root(team, lambda: stack.enter_context(temporary_folder()))
            self._agree(partial(walker.open, place, team))
            stack.callback(walker.close)
            self._logbook = Logbook(walker.store, entries, None if folder is None else run)
            stack.callback(self._logbook.close)
            del entries
            if folder is not None:
                self._agree(partial(walker.store.adopt, self._logbook.wanted_states()))
            if team.size > 1:
                self._counter = Counter(team)
                stack.push(self._free_counter)
            self.reset()
            try:
                yield folder
            except LostStateError:
                if folder is not None:
                    on_root(team, partial(clear, folder))
                raise

    def reset(self) -> None:
        self._held: dict[int, tuple[Point, Trace]] = {}
        self._holders, self._unused, self._is_logged = Tally[str](), list[str](), True
        self._hits: dict[int, Trace] = {}
        self.steps = self.peak_bytes = self._bytes = self._handles = self._retried = 0

    def checkpoint(self, slot: Slot) -> Checkpoint:
        self.stop, self.pulse, self.stride = slot.stop, slot.pulse, slot.stride
        return _StepLog(slot, self)

    def tallies(self) -> dict[str, float]:
        return {"retried_calls": self._retried} if self._retried else {}

    def batch_size(self, steps: int) -> int:
        """Many, since ranks idle at the end of a batch, and the logbook needs no pause."""
        return self._team.size * int(np.clip(_STEPS_IN_A_BATCH // max(steps, 1), 64, 10_000))

    def run(
        self, stream: Noise, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> Segments:
        return self._run(stream, starts, segments, options, None, None)[0]

    def watch(
        self,
        stream: Noise,
        starts: PathPoints,
        segments: np.ndarray,
        options: SegmentOptions,
        view: View,
        sieve: Sieve | None = None,
    ) -> tuple[Segments, np.ndarray]:
        result, points = self._run(stream, starts, segments, options, view, sieve)
        rows = [point.seen for point in points if point.seen is not None]
        require_one_length({len(row) for row in rows})
        seen = np.zeros((len(points), len(rows[0]) if rows else 0))
        seen[[point.seen is not None for point in points]] = rows
        return result, seen

    def _run(
        self,
        stream: Noise,
        starts: PathPoints,
        segments: np.ndarray,
        options: SegmentOptions,
        view: View | None,
        sieve: Sieve | None,
    ) -> tuple[Segments, list[Point]]:
        tasks = self._orders(stream, starts, segments, options)
        found = {i: o.known for i, o in enumerate(tasks) if o.known and o.known.is_finished}
        besides = 0
        if len(found) < len(tasks):
            rules = options, self.target, self._steering, view, sieve, self.stride
            walk = Walk(self._walker, self._logbook, StepNoise(stream), *rules, self._check)
            besides = self._share(walk, tasks, found)
        stretches = [found[i] for i in range(len(tasks))]
        points = [point for stretch in stretches for point in stretch.points]
        handles = self._hold(tasks, stretches, options.keep_states)
        self.peak_bytes = max(self.peak_bytes, self._bytes + besides)
        end_steps = np.array([stretch.end.step for stretch in stretches], np.int64)
        self.steps += int((end_steps - starts.steps).sum())
        self._retried += sum(stretch.retried for stretch in stretches)
        result = Segments(
            PathPoints(
                np.array([point.step for point in points], np.int64),
                np.array([point.score for point in points], float),
                handles if options.keep_states else filled(len(points), ORIGIN),
            ),
            np.array([len(stretch.points) for stretch in stretches], np.int64),
            end_steps,
            np.zeros(len(tasks)),
            np.array([stretch.margin for stretch in stretches], float),
        )
        return result, points

    def release(self, handles: np.ndarray) -> None:
        dead = []
        for handle in handles[handles != ORIGIN].tolist():
            if (state := self._held.pop(handle)[0].state) is not None:
                for name in state.name, *state.folders:
                    self._holders[name] -= 1
                    if not self._holders[name]:
                        del self._holders[name]
                        dead.append(name)
                self._bytes -= 0 if state.name in self._holders else state.size
        self._walker.store.forget(dead)
        self._unused += dead
        self._discard()

    def recorded(self, segment: int) -> dict[int, dict[str, float]]:
        trace: Trace | None = self._hits[segment]
        rows, until = dict[int, dict[str, float]](), np.inf
        while trace is not None:
            rows |= {n: row for n, row in trace.rows if n <= until}
            until, trace = min(trace.first_step, until), trace.parent
        return dict(sorted(rows.items()))

    def _take(self, home: Path, run: str, stack: ExitStack) -> tuple[Path, list[object]]:
        """A folder for this launch alone until `stack` is closed, and the entries of its logs."""

        def take() -> tuple[Path, list[object]] | None:
            try:
                folder = stack.enter_context(exclusive_folder(home, self._walker.meanwhile))
            except Interrupted:
                return None
            entries, is_damaged = step_log.read_logs(folder, run)
            if is_damaged:
                logger.warning(f"a log in {folder} is damaged, so what it has lost starts again")
            return folder, entries

        if (taken := on_root(self._team, take)) is None:
            raise Interrupted
        return taken

    def _free_counter(self, _: object, error: BaseException | None, __: object) -> None:
        """Free the counter, which is collective, unless the error may be this rank's alone."""
        counter, self._counter = self._counter, None
        if counter is not None and isinstance(error, TamsError | Interrupted | None):
            counter.free()

    def _orders(
        self, stream: Noise, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> list[SegmentTask]:
        # Pilots use the same noise with different options.
        limits = map(float, (options.floor, options.ceiling, options.resolution))
        rules = int(options.save_at), options.keep_states, options.stride, *limits
        rules += (options.noise_scale,) if options.noise_scale != 1 else ()
        batch = f"{stream.realization}/{zlib.crc32(repr(rules).encode()):x}"
        last_steps, tasks = filled(len(segments), options.last_step), []
        columns = segments, starts.handles, starts.scores, last_steps
        for segment, handle, score, last in zip(*(c.tolist() for c in columns), strict=True):
            point, parent = (None, None) if handle == ORIGIN else self._held[handle]
            start = point and point._replace(score=score)
            label = f"{batch}/{segment}"
            known = self._logbook.recall(label, start.state if start else None)
            tasks.append(SegmentTask(segment, label, start, last, known, parent))
        return tasks

    def _share(self, walk: Walk, tasks: list[SegmentTask], found: dict[int, Stretch]) -> int:
        """Run those that `found` lacks, the longest first. Returns the walkers' own bytes."""
        team, counter, logbook = self._team, self._counter, self._logbook
        resumed = {i: each.resumed for i, each in enumerate(tasks) if i not in found}
        queue = sorted(resumed, key=lambda i: getattr(resumed[i], "step", 0) - tasks[i].last_step)
        self._walker.store.gather({p.state.name for p in resumed.values() if p and p.state})
        if counter is not None:
            counter.restart()
            team.Barrier()
        mine, logbook.has_written = {}, False
        if counter is None and self._unused:  # so the dead are gone before this batch is saved
            logbook.after_backlog(self._remove_unused)

        def work() -> None:
            for place in counter or range(len(queue)):
                if place >= len(queue):
                    break
                mine[queue[place]] = walk.run(tasks[queue[place]])

        if (trouble := _attempt(work)) is not None and counter is not None:
            counter.exhaust()

        def idle() -> None:
            """What the others log is of use only with this rank's part of the earlier batches."""
            nonlocal trouble
            self.pulse(0)
            if trouble is not None or logbook.is_due(0.0, time.monotonic()):
                trouble = _worst([trouble, _attempt(logbook.write)])

        if counter is not None:
            wait_for_all(team, meanwhile=idle)
        news = mine, trouble, logbook.has_written, logbook.is_current, self._walker.bytes_besides()
        shares, troubles, have_written, are_current, besides = zip(
            *team.allgather(news), strict=True
        )
        self._is_logged = all(are_current)
        if not self._is_logged and (any(have_written) or any(troubles)):
            self._agree(logbook.write, _worst([trouble, *troubles]))
            self._is_logged = True
        if (worst := _worst([trouble, *troubles])) is not None:
            raise worst
        self._discard()
        for share in shares:
            found |= share
        return sum(besides)

    def _hold(self, tasks: list[SegmentTask], stretches: list[Stretch], keeps: bool) -> np.ndarray:
        """Note the traces of the hits and, if it `keeps` states, give each point a handle."""
        first = self._handles
        for task, stretch in zip(tasks, stretches, strict=True):
            trace = task.trace._replace(rows=stretch.rows)
            if self.stride and stretch.end.score == IN_TARGET:
                self._hits[task.segment] = trace
            for point in stretch.points if keeps else ():
                self._held[self._handles], self._handles = (point, trace), self._handles + 1
                if (state := point.state) is not None:
                    self._bytes += 0 if state.name in self._holders else state.size
                    for name in state.name, *state.folders:
                        self._holders[name] += 1
        return np.arange(first, self._handles)

    def _discard(self) -> None:
        """A state's file goes only when all ranks have logged the steps that made it needless."""
        if self._is_logged:
            self._remove_unused()

    def _remove_unused(self) -> None:
        if self._unused:
            self._walker.store.discard_together(self._unused)
            self._unused = []

    def _agree(self, action: Callable[[], object], earlier: Trouble = None) -> None:
        """Call `action` on all ranks, and raise on all if it does on one."""
        own = _attempt(action)
        if (worst := _worst([earlier, own, *self._team.allgather(own)])) is not None:
            raise worst

    def _check(self, steps: int, next_call: float) -> None:
        self.pulse(steps)
        if self.stop.wanted(2 * next_call) or (self._counter and self._counter.is_exhausted):
            raise Interrupted


class _StepLog(Checkpoint):
    """The checkpoint of a black box. The engine itself heeds a stop, and logs each step."""

    def __init__(self, slot: Slot, engine: BlackBoxEngine) -> None:
        super().__init__(slot)
        self._engine = engine

    def kept(self, realize: Callable[[], Realization]) -> Realization:
        return afresh_if_lost(self.slot.group, partial(self._logged, realize))

    def resume(self, sampler: Any) -> None:
        self._said = time.monotonic()
        self.begun = self._said - self._engine.seconds

    def pause(self, sampler: Any, is_last: bool = False) -> None:
        if self.slot.group.rank == 0 and time.monotonic() - self._said > _SECONDS_BETWEEN_LINES:
            logger.info(f"{sampler.stream.purpose}: {sampler.progress()}")
            self._said = time.monotonic()

    def _logged(self, realize: Callable[[], Realization]) -> Realization:
        (group, folder, point, number), engine = self.slot[:4], self._engine
        if folder is None:
            with engine.keeping(None):
                return realize()

        def stored() -> Realization | None:
            folder.require_run()
            return folder.realization(point, number)

        def store(made: Realization) -> Realization:
            engine.before_storing()
            if (first := stored()) is None:
                folder.save(point, made)
            return first or made

        on_root(group, folder.require_run)
        with engine.keeping(folder.steps_of(point, number), folder.claimed or "") as steps:
            # Another launch may have finished it, and with no locks even while this one works.
            if (realization := on_root(group, stored)) is None:
                try:
                    made = realize()
                except TamsError:
                    if (realization := on_root(group, stored)) is None:
                        raise
                else:
                    realization = on_root(group, partial(store, made))
            assert steps is not None
            on_root(group, partial(step_log.remove, steps))
        return realization


def _attempt(action: Callable[[], object]) -> Trouble:
    try:
        action()
    except (TamsError, Interrupted) as trouble:
        return trouble
    return None


def _worst(troubles: list[Trouble]) -> Trouble:
    """A failure on one rank interrupts the others, so it goes first."""
    errors = [each for each in troubles if isinstance(each, TamsError)]
    return next(iter(errors), None) or next(filter(None, troubles), None)
