"""Runs segments on one stepper: feeds the compiled loop, and explains its failures."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..compiling.kernel import Callback
from ..errors import ModelError, NotFiniteError, SharedModelError, SolverError
from . import loop
from .noise import CHECK_STREAM, RAISED_STREAM, Noise, fill_normals, first_gain
from .observable import LogCommittor, Observable
from .segments import ORIGIN, PathPoints, SaveAt, SegmentOptions, Segments, filled
from .stepper import Lanes, Stepper
from .target import Target, noise_in_past


class Pool:
    """Rows of one length, each in a numbered slot that is reused once it is released.

    Rows are written in place: ask which slots are `vacant`, fill the first few, and `take` those.
    Released slots come before new ones, whose pages cost no memory until they are written.
    """

    def __init__(self, row_length: int) -> None:
        self.rows = np.empty((0, row_length))
        self._slots = np.empty(0, np.int64)  # from `_taken` on, the vacant ones
        self._taken = 0

    def __len__(self) -> int:
        return self._taken

    def vacant(self, count: int) -> np.ndarray:
        """The next `count` slots. This may move `rows`."""
        if (missing := self._taken + count - len(self.rows)) > 0:
            self._grow(max(missing, len(self.rows) // 4))
        return self._slots[self._taken : self._taken + count]

    def take(self, count: int) -> np.ndarray:
        """Hold the first `count` vacant slots, and return them."""
        slots = self.vacant(count).copy()
        self._taken += count
        return slots

    def release(self, slots: np.ndarray) -> None:
        self._taken -= len(slots)
        self._slots[self._taken : self._taken + len(slots)] = slots

    def clear(self) -> None:
        self._slots, self._taken = np.arange(len(self.rows)), 0

    def _grow(self, extra: int) -> None:
        # Resizing in place lets the system move pages rather than hold two copies,
        # and NumPy does not fill the new part of a read-only array with zeros.
        before = len(self.rows)
        self.rows.flags.writeable = False
        try:
            self.rows.resize((before + extra, self.rows.shape[1]), refcheck=False)
        finally:
            self.rows.flags.writeable = True
        self._slots = np.concatenate([self._slots, np.arange(before, before + extra)])


_NONE, _NO_TILTS, _NO_SLOTS = np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0, np.int64)
_ONE_AT_A_TIME = 10_000
"""States with more numbers get their slots as they come. Others get many in advance, since the
loop would take longer to ask for each than to store it."""


class Runner:
    """Runs segments toward B, which `coordinate` and `target` define.

    Every call is collective over the model's ranks.

    Attributes:
        pool: The kept states, each with its path's past. The handle of a point is its slot here.
        rescued: How many steps so far needed the stronger solver.
        lanes: How many segments it steps at once.
        is_collective: Whether several ranks must run each segment together. If not, `run` is
            each rank's own affair.
    """

    def __init__(
        self, stepper: Stepper, coordinate: Observable, target: Target, score: Observable | None
    ) -> None:
        self.stepper, self.coordinate, self.target, self.score = stepper, coordinate, target, score
        correlation = stepper.scheme.correlation
        remembered = noise_in_past(target) + (len(stepper.normals) if correlation else 0)
        self.pool = Pool(stepper.size + remembered)
        self.rescued = 0
        # The loop returns whenever a whole segment might not fit, which small states can avoid.
        size = stepper.comm.allreduce(stepper.size + remembered)
        self._spare, self._is_large = 8 if size < 100 else 2, size > _ONE_AT_A_TIME
        self._kept: list[int] = []
        observers = [coordinate.routine, (score or coordinate).routine]
        recall = score and score.recall
        # One in Python sees only the first lane, and may hand the state to the model.
        in_python = any(isinstance(routine, Callback) for routine in (*observers, recall))
        self.is_collective = (stepper.model if in_python else stepper).comm.size > 1
        lanes = None if in_python or self._is_large else stepper.lanes
        lanes = lanes or Lanes(
            stepper.work[np.newaxis], stepper.normals[np.newaxis], stepper.advance
        )
        self.lanes = len(lanes.work)
        self._routines = [stepper.begin, lanes.advance, stepper.rescue, *observers, fill_normals]
        past = np.zeros((self.lanes, remembered))
        self._routines.append(Callback(partial(_keep_state, stepper, past, self.pool, self._kept)))
        addresses = np.array([*(routine.address for routine in self._routines), 0], np.int64)
        addresses[loop.RECALL] = recall.address if recall else 0
        if score is None:
            addresses[loop.SCORE] = 0
        noise = lanes.normals, stepper.noise_range[0], stepper.noise_size
        observed: tuple[Any, ...] = coordinate.data, (score or coordinate).data
        observed += float(target.height), float(target.sign), target.window, target.earliest
        observed += past, float(correlation), first_gain(correlation)
        self._bindings = loop.Bindings(addresses, lanes.work, *noise, *observed)
        self._places, self._steps = np.empty((2, 0), np.int64)
        self._scores = np.empty(0)

    def run(
        self,
        stream: Noise,
        states: np.ndarray,
        starts: PathPoints,
        segments: np.ndarray,
        last_steps: np.ndarray,
        options: SegmentOptions,
    ) -> Iterator[Segments]:
        """Run a segment from each row of `states`; yield them in order, some at a time."""
        stepper, done = self.stepper, 0
        stepper.expect_failures(stream.realization in (CHECK_STREAM, RAISED_STREAM))
        longest = max((last_steps - starts.steps).tolist(), default=0) // options.stride
        each = 0 if options.save_at == SaveAt.END else self._spare * min(longest, 2048)
        self._make_room(self.lanes * (64 + each))
        counts, end_steps, rescues = np.empty((3, len(segments)), np.int64)
        log_weights, margins = np.empty((2, len(segments)))
        tilts, factors = options.tilt, options.tilt_factors
        if tilts is None or factors is None:
            tilts = _NO_TILTS if tilts is None else tilts[np.newaxis]
            factors = np.ones((len(segments), 1))
        score = self.score
        rules = loop.Rules(
            int(options.save_at),
            options.stride,
            float(options.floor),
            float(options.ceiling),
            float(options.resolution),
            tilts,
            float(options.noise_scale),
            score.steps if options.thinning and isinstance(score, LogCommittor) else 0,
        )
        in_advance = options.keep_states and not self._is_large
        keeper = self._routines[loop.KEEP].address if options.keep_states and not in_advance else 0
        delays = filled(len(segments), options.tilt_delays)
        batch = states, starts.scores, segments, starts.steps, last_steps, factors, delays
        ends = counts, end_steps, rescues, log_weights, margins
        while done < len(segments):
            rest = slice(done, None)
            slots = self.pool.vacant(len(self._steps)) if in_advance else _NO_SLOTS
            rows = self.pool.rows if in_advance else _NONE
            self._bindings.routines[loop.KEEP] = keeper
            failure, finished, saved = loop.run_segments(
                self._bindings,
                rules,
                stream.request(),
                batch if not done else tuple(column[rest] for column in batch),
                ends if not done else tuple(column[rest] for column in ends),
                (self._places, self._steps, self._scores, rows, slots),
            )
            points = self._points(saved, finished if failure == loop.SUCCESS else 0, in_advance)
            if failure != loop.SUCCESS:
                self._explain(failure, stream, int(end_steps[done + finished]))
            if not finished:
                self._make_room(2 * len(self._steps))
                continue
            part = slice(done, done + finished)
            self.rescued += sum(rescues[part].tolist())
            if options.tilt is not None:
                log_weights[part] = stepper.comm.allreduce(log_weights[part])
            yield Segments(points, counts[part], end_steps[part], log_weights[part], margins[part])
            done += finished

    def path(
        self, stream: Noise, state: np.ndarray, number: int, options: SegmentOptions, n: int = 0
    ) -> Segments:
        """Run one segment on the noise of this `number`, from a stored state at step `n`.

        At step zero, the state needs no past.
        """
        state = np.pad(state, (0, self.pool.rows.shape[1] - len(state)))
        start = PathPoints.origins(1)._replace(steps=np.array([n]))
        numbers, last_steps = np.array([number]), np.array([options.last_step])
        (result,) = self.run(stream, state[np.newaxis], start, numbers, last_steps, options)
        return result

    def states(self, handles: np.ndarray | int) -> np.ndarray:
        """Copies of these kept states as the stepper has them, without their past."""
        return np.array(self.pool.rows[handles, : self.stepper.size])

    def _make_room(self, room: int) -> None:
        """Size the loop's output for this many points."""
        if room > len(self._steps):
            self._places, self._steps = np.empty((2, room), np.int64)
            self._scores = np.empty(room)

    def _points(self, saved: int, finished: int, has_slots: bool) -> PathPoints:
        """The points of the `finished` segments, in order, among those that were `saved`."""
        if self._kept:
            handles = np.array(self._kept, np.int64)
            self._kept.clear()
        else:
            handles = self.pool.take(saved) if has_slots else np.full(saved, ORIGIN)
        points = PathPoints(self._steps[:saved].copy(), self._scores[:saved].copy(), handles)
        places = self._places[:saved]
        if self.lanes > 1:
            order = np.argsort(places, kind="stable")
            points, places = points.take(order), places[order]
        if saved and places[-1] >= finished:
            count = int(np.searchsorted(places, finished))
            unfinished = points.handles[count:]
            self.pool.release(unfinished[unfinished != ORIGIN])
            return points.take(slice(count))
        return points

    def _explain(self, failure: int, stream: Noise, n: int) -> NoReturn:
        time = self.stepper.scheme.clock.at(n)
        where = f"{stream.purpose}, at time {time:g}"
        cause = getattr(self._routines[failure], "error", None)
        observable = {loop.COORDINATE: self.coordinate, loop.SCORE: self.score}.get(failure)
        if cause is None and observable is not None and observable.explain is not None:
            try:
                observable.explain(n)
            except Exception as error:
                cause = error
        if isinstance(cause, NotFiniteError):
            raise SolverError(
                f"{where}: {cause}. A step can carry an unknown out of its range, as below zero "
                "under a root or a logarithm; define the function there too, as by max(x, 0). If "
                "the state is huge, take a shorter [stepping] step"
            )
        if isinstance(cause, SolverError):
            raise SolverError(
                f"{where}: the time step failed, also with the stronger solver: {cause}. "
                "Try a shorter [stepping] step or a larger theta, and check the model"
            )
        if isinstance(cause, SharedModelError):
            raise SharedModelError(f"{where}: {cause}")
        if isinstance(cause, Exception) and failure != loop.KEEP:
            raise ModelError(
                f"{where}: the model raised {type(cause).__name__}: {cause}"
            ) from cause
        if cause is not None:
            raise cause
        what = {loop.COORDINATE: "reaction coordinate", loop.SCORE: "score"}.get(failure, "state")
        raise SolverError(f"{where}: the {what} is not a finite number; check how it is computed")


def _keep_state(stepper: Stepper, past: np.ndarray, pool: Pool, kept: list[int], _: int) -> None:
    (slot,) = pool.take(1).tolist()
    pool.rows[slot, : stepper.size] = stepper.work[: stepper.size]
    pool.rows[slot, stepper.size :] = past[0]
    kept.append(slot)
