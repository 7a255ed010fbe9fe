"""The loop over the steps of one segment of a black box, and its scores."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from time import monotonic
from typing import NamedTuple

import numpy as np

from ..bindings import MPI
from ..compiling.kernel import invoke
from ..errors import InputError
from ..farm.stop import Interrupted
from ..messages import logger
from ..stepping.engine import Sieve, View, entry_stride
from ..stepping.noise import StepNoise
from ..stepping.observable import Observable
from ..stepping.segments import IN_TARGET, SaveAt, SegmentOptions
from ..stepping.target import Target, judged, noise_in_past
from .logbook import Logbook, Point, Row, Stretch
from .stores import LostStateError, StoredState
from .walker import Walker, explained, numbers_in

_stride = cache(entry_stride)

Learned = Callable[[np.ndarray, np.ndarray, float, int], float]
"""A score of what a `View` gets of one point. At the start it needs no entries."""


@dataclass(frozen=True)
class Steering:
    """The first of these that there is gives the score.

    Attributes:
        wants_own: Whether the model's own score is wanted, if it has one.
        forecast: A score of the path's past.
    """

    learned: Learned | None = None
    wants_own: bool = False
    forecast: Observable | None = None

    def is_active(self, walker: Walker) -> bool:
        return bool(self.learned or self.forecast or (self.wants_own and walker.has_score))

    def score(self, walker: Walker, past: np.ndarray, height: float, n: int) -> float:
        if self.learned is not None:
            return self.learned(entries_of(walker) if n else np.empty(0), past, height, n)
        if self.wants_own and walker.has_score:
            return walker.score(n)
        assert self.forecast is not None
        assert self.forecast.recall is not None
        invoke(self.forecast.recall, past, self.forecast.data, n)
        return self.forecast.data.item(0)


def entries_of(walker: Walker) -> np.ndarray:
    """The entries of a walker's current state, as a `View` gets them."""
    numbers = numbers_in(walker.features())
    return np.ascontiguousarray(numbers[:: _stride(len(numbers))])


_SECONDS_BETWEEN_CHECKS = 0.05
_AUDITS = 12
"""How many hits a rank takes again."""


class Trace(NamedTuple):
    """A segment, the diagnostics along it, and where it branched from another."""

    segment: int
    rows: list[Row]
    first_step: int
    parent: "Trace | None"


class SegmentTask(NamedTuple):
    """A segment that is to be run.

    Attributes:
        label: What the logbook knows it by.
        start: None for a new trajectory. A score of NaN is yet to be computed.
        known: What an earlier launch has run of it.
        parent: The segment on which its start lies.
    """

    segment: int
    label: str
    start: Point | None
    last_step: int
    known: Stretch | None
    parent: Trace | None

    @property
    def trace(self) -> Trace:
        """The trace of this segment, without its diagnostics."""
        return Trace(self.segment, [], self.start.step if self.start else 0, self.parent)

    @property
    def resumed(self) -> Point | None:
        """Where its next step is from."""
        return self.known.end if self.known else self.start


@dataclass
class Walk:
    """Runs the segments of a batch on one rank, and tells the logbook as it goes.

    Attributes:
        view: Gives the `seen` of each point that a step has led to.
        sieve: If there is one, only those of these points keep their states that it may want.
        stride: The diagnostics are noted at the steps that this divides; with zero, never.
        check: Told now and then the steps since its last call, and how long the next may take. It
            raises `Interrupted` if the work is to stop.
    """

    walker: Walker
    logbook: Logbook
    noise: StepNoise
    options: SegmentOptions
    target: Target
    steering: Steering
    view: View | None
    sieve: Sieve | None
    stride: int
    check: Callable[[int, float], None]

    def __post_init__(self) -> None:
        self._n = self._unchecked = 0
        self._stand_in: StoredState | None = None
        self.walker.noise_scale = self.options.noise_scale
        self._checked, self._call_seconds = -math.inf, 0.0

    def run(self, task: SegmentTask) -> Stretch:
        """The whole segment, with what earlier launches ran of it."""
        self._n = task.resumed.step if task.resumed else 0
        try:
            self._check(monotonic())
            whole = self._walk(task)
            self.walker.leave()
            place = self.walker.workplace
            if place and not any(p.state and place in p.state.folders for p in whole.points):
                self.logbook.pass_over(place)
            if whole.end.score == IN_TARGET and self.walker.conditions.behaviour.is_audited:
                self._audit(task, whole.end)
        except Interrupted:
            raise
        except (Exception, SystemExit) as error:
            where = (
                f"{self.noise.stream.purpose}, at time {self.walker.conditions.clock.at(self._n):g}"
            )
            raise explained(error, where)  # noqa: B904  (it has set the cause)
        finally:
            if self._stand_in is not None:
                self.walker.store.discard([self._stand_in.name])
                self._stand_in = None
        return whole

    def _walk(self, task: SegmentTask) -> Stretch:
        walker, options, stride = self.walker, self.options, self.stride
        _, sign, window, earliest = self.target
        floor, ceiling, last_step = options.floor, options.ceiling, task.last_step
        wants_highs, wants_path = options.save_at == SaveAt.HIGHS, options.save_at == SaveAt.PATH
        is_plain = not (earliest or options.resolution or self.steering.is_active(walker))
        is_due, advance = self.logbook.is_due, walker.advance

        coordinate, past, is_over = self._begin(task)
        first = n = self._n
        pasts, rule = past[np.newaxis], (self.target.height, window, earliest)
        known, origin = task.known, task.resumed and task.resumed.state
        peak, margin = (known.end.score, known.margin) if known else (-math.inf, -math.inf)
        best = -math.inf
        points: list[Point] = []
        rows: list[Row] = []
        retried, score, before, has_ended = walker.retried, peak, monotonic(), False

        def here(score: float, with_state: bool) -> Point:
            state = walker.keep() if with_state else None
            if state and state is self._stand_in:
                state = origin
            return Point(n, score, coordinate, state, past.tolist() if earliest else None, is_over)

        def saved(height: float) -> Point:
            nonlocal best
            if self.view is None or n == first:
                return here(score, options.keep_states)
            entries, steps = entries_of(walker)[np.newaxis], np.array([n])
            rows = self.view(entries, past[np.newaxis], np.array([height]), steps)
            with_state = options.keep_states
            if with_state and self.sieve is not None and not has_ended:
                worth = self.sieve(rows, steps, np.array([score])).item()
                with_state, best = worth >= best, max(worth, best)
            return here(score, with_state)._replace(seen=rows[0].tolist())

        def note(end: Point, is_finished: bool) -> Stretch:
            nonlocal points, rows, retried, origin
            stretch = Stretch(points, end, is_finished, margin, rows, walker.retried - retried)
            is_point = bool(known and known.points and known.points[-1].state == origin)
            self.logbook.note(task.label, origin, stretch, bool(known) and not is_point)
            points, rows, retried, origin = [], [], walker.retried, end.state
            return known.then(stretch) if known else stretch

        while True:
            is_first = n == first
            if not (is_first and known):
                height = -math.inf if coordinate is None else sign * coordinate
                height, margin, is_hit = judged(pasts, 0, rule, n, is_first, height, margin)
                if is_first and task.start and not math.isnan(task.start.score):
                    score = task.start.score  # a clone must tie with its parent exactly
                elif is_hit if walker.verdict is None else walker.verdict:
                    score = IN_TARGET
                else:
                    score = height if is_plain else self._score(height, past, n)
                has_ended = score == IN_TARGET or n >= last_step or is_over
                has_ended = has_ended or not floor <= height <= ceiling
                if wants_highs:
                    is_saved = is_first or score > peak
                else:
                    is_saved = has_ended or (wants_path and (is_first or n % options.stride == 0))
                if is_saved:
                    peak = score
                    points.append(saved(height))
                if stride and (has_ended or n % stride == 0) and not (is_first and task.start):
                    rows += self._row(n, coordinate)
            now = monotonic()
            if not is_first:
                self._call_seconds = now - before
            if has_ended:
                if score != IN_TARGET and not options.keep_states:
                    rows = []  # no transition path leads through here
                whole = note(here(score, False), True)
                if is_due(self._call_seconds, now):
                    self.logbook.write(self._call_seconds)
                return whole
            if not is_first and is_due(self._call_seconds, now):
                known = note(here(peak, True), False)
                self.logbook.write(self._call_seconds)
                now = monotonic()
            if now - self._checked > _SECONDS_BETWEEN_CHECKS:
                try:
                    self._check(now)
                except Interrupted:
                    if n > (known.end.step if known else first):
                        note(here(peak, True), False)
                    raise
            before, self._n = now, n
            coordinate, is_over = advance(n), walker.is_over
            n, self._unchecked = n + 1, self._unchecked + 1

    def _begin(self, task: SegmentTask) -> tuple[float | None, np.ndarray, bool]:
        """Set the walker on the path; return the coordinate, the past, and whether it is over."""
        noise, point = partial(self.noise.at, task.segment), task.resumed
        if point is None or point.state is None:
            assert point is None or point.step == 0, "a path goes on only from a kept state"
            coordinate = self.walker.start(noise)
            return coordinate, np.zeros(noise_in_past(self.target)), self.walker.is_over
        try:
            self.walker.load(point.state, point.step, noise, is_clone=task.known is None)
        except LostStateError as error:
            if not self.walker.conditions.behaviour.repeats:
                raise
            self._stand_in = self._retraced(task, point, error)
            self.walker.load(self._stand_in, point.step, noise, is_clone=task.known is None)
        return point.coordinate, np.array(point.past or ()), point.is_over

    def _retraced(self, task: SegmentTask, point: Point, loss: LostStateError) -> StoredState:
        """The lost state of `point`, from the steps of its own path alone."""
        if not self.logbook.has_lost:
            logger.warning(f"{loss}, so its path starts again, and gives the same numbers")
            self.logbook.has_lost = True
        last = task.parent if task.known is None else task.trace
        coordinate, state = self._retrace(self.walker, last, point.step)
        if coordinate != point.coordinate:
            raise loss
        return state

    def _audit(self, task: SegmentTask, end: Point) -> None:
        """Refuse a model that, made anew, does not take the path that has just reached B."""
        walker = self.walker
        if walker.audited >= _AUDITS or self.logbook.is_resumed or walker.noise_scale != 1:
            return
        walker.audited += 1
        with closing(walker.twin()) as twin:
            twin.open(None, MPI.COMM_SELF)
            found, _ = self._retrace(twin, task.trace, end.step)
        if not math.isclose(found or 0.0, end.coordinate or 0.0, rel_tol=1e-6):
            raise InputError(
                f"a path reached B with the coordinate {end.coordinate:.6g}, but on the same noise "
                f"a new model ends at {found:.6g}. So the model remembers something outside its "
                "state, such as a switch that is thrown near B; keep all its memory in the state",
                key="model",
            )

    def _retrace(
        self, walker: Walker, trace: Trace | None, end: int
    ) -> tuple[float | None, StoredState]:
        """Take the path that ends with this segment up to a step; give its coordinate and state."""
        legs = []
        while trace is not None:
            legs.append((partial(self.noise.at, trace.segment), range(trace.first_step, end)))
            end, trace = trace.first_step, trace.parent
        coordinate, passed = walker.start(legs[-1][0]), list[str]()
        for noise, steps in reversed(legs):
            if steps and noise is not legs[-1][0] and (state := walker.keep()):
                passed += [state.name, *state.folders]
                walker.leave()
                walker.load(state, steps.start, noise, is_clone=True)
                walker.store.forget([state.name])
            for n in steps:
                if walker is self.walker:  # an audit is quick
                    self._check(monotonic())
                coordinate = walker.advance(n)
        state = walker.keep()
        walker.leave()
        assert state is not None
        walker.store.discard(set(passed) - {state.name, *state.folders})
        return coordinate, state

    def _score(self, height: float, past: np.ndarray, n: int) -> float:
        if self.steering.is_active(self.walker):
            score = self.steering.score(self.walker, past, height, n)
        else:
            score = height if n >= self.target.earliest else -math.inf
        resolution = self.options.resolution
        return (
            math.floor(score / resolution) * resolution
            if resolution and score > -math.inf
            else score
        )

    def _row(self, n: int, coordinate: float | None) -> list[Row]:
        if coordinate is None:
            return []
        try:
            return [(n, {"coordinate": coordinate} | self.walker.diagnostics())]
        except Exception:  # no picture is worth an estimate, and the set-up has tried them
            return [(n, {"coordinate": coordinate})]

    def _check(self, now: float) -> None:
        if now - self._checked > _SECONDS_BETWEEN_CHECKS:
            steps, self._unchecked, self._checked = self._unchecked, 0, now
            self.check(steps, self._call_seconds)
