"""The one seam between samplers and stepping."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..errors import TamsError
from ..model.timing import at_time
from ..units.scaled import gather_own
from .noise import Stream
from .runner import Runner
from .segments import ORIGIN, PathPoints, SegmentOptions, Segments, filled

Start = Callable[[Stream, int], np.ndarray]
"""Draws the stored state from which a new trajectory, numbered as its segment, starts."""


class Engine:
    """Runs batches of path segments, and holds the states that samplers refer to by handle.

    Every call is collective over the group, and gives the same answer on all of its ranks.

    Args:
        runner: Steps the model.
        start: The stored state from which trajectories start, or a way to draw one.
        team: The ranks that share out the segments, each of which steps alone. If they share
            the grid instead, this is a communicator of one rank.

    Attributes:
        steps: How many steps the group has taken since `reset`.
        peak_bytes: The most that the group's stored states have taken since `reset`.
    """

    def __init__(self, runner: Runner, start: np.ndarray | Start, team: MPI.Comm) -> None:
        self.runner, self._start, self._team = runner, start, team
        self._size, self._rank = team.size, team.rank
        self.name, self.dt = runner.stepper.name, runner.stepper.scheme.dt
        stepper = runner.stepper
        shared = stepper.size if stepper.is_reduced else 0  # which every rank holds
        size = shared + stepper.comm.allreduce(runner.pool.rows.shape[1] - shared)
        self.state_bytes = 8 * size
        self.reset()

    def reset(self) -> None:
        """Release every state and zero the counts."""
        self.runner.pool.clear()
        self.steps = self.peak_bytes = self._stored = self.runner.rescued = 0

    def rescued(self) -> int:
        """How many steps since `reset` needed the stronger solver."""
        return int(self._team.allreduce(self.runner.rescued))

    def batch_size(self, steps: int) -> int:
        """How many segments of this length to ask for at once: about a second's work."""
        each = self.runner.stepper.steps_per_second / max(steps, 1)
        return self._size * int(np.clip(each, self.runner.lanes, 10_000))

    def run(
        self, stream: Stream, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> Segments:
        """Run one segment from each of `starts`, on the noise of its number in `segments`."""
        last_steps = filled(len(segments), options.last_step)
        states = self._starting_states(stream, starts.handles, segments)
        if self._size == 1:
            result = _joined(self.runner.run(stream, states, starts, segments, last_steps, options))
        else:
            result = self._share(stream, states, starts, segments, last_steps, options)
        self.steps += sum((result.end_steps - starts.steps).tolist())
        self._stored += len(result.points.handles) * options.keep_states
        self.peak_bytes = max(self.peak_bytes, self._stored * self.state_bytes)
        return result

    def pilot(self, stream: Stream, count: int, options: SegmentOptions) -> Segments:
        """Run `count` new trajectories for their scores, and keep no states."""
        options = replace(options, keep_states=False)
        return self.run(stream, PathPoints.origins(count), np.arange(count), options)

    def release(self, handles: np.ndarray) -> None:
        """Free these states. Each may be released once."""
        handles = handles.compress(handles != ORIGIN)
        self._stored -= len(handles)
        if self._size > 1:
            handles = handles[handles % self._size == self._rank] // self._size
        self.runner.pool.release(handles)

    def fetch(self, handles: np.ndarray) -> np.ndarray:
        """Copies of these states, one to a row; this rank's columns if the model is spread."""
        rows = self.runner.pool.rows
        if self._size == 1:
            return rows.take(handles, 0)
        slots, owners = np.divmod(handles, self._size)
        states = np.empty((len(handles), rows.shape[1]))
        for owner, part in enumerate(self._team.allgather(rows[slots[owners == self._rank]])):
            states[owners == owner] = part
        return states

    def describe(
        self, points: PathPoints, whole: bool
    ) -> Iterator[tuple[dict[str, float], np.ndarray | None]]:
        """The model's diagnostics of each of these states and, if `whole`, its whole vector."""
        stepper, model = self.runner.stepper, self.runner.stepper.model
        for n, stored in zip(points.steps.tolist(), self.fetch(points.handles), strict=True):
            state = stepper.unpack(stored[: stepper.size])
            with at_time(model, n * self.dt):
                diagnostics = model.diagnostics(state)
            yield diagnostics, gather_own(model, state) if whole else None
            state.destroy()

    def _starting_states(
        self, stream: Stream, handles: np.ndarray, segments: np.ndarray
    ) -> np.ndarray:
        if ORIGIN not in handles.tolist():
            return self.fetch(handles)
        new, size = handles == ORIGIN, self.runner.stepper.size
        states = np.zeros((len(handles), self.runner.pool.rows.shape[1]))
        states[~new] = self.fetch(handles[~new])
        if callable(self._start):
            states[new, :size] = [self._start(stream, int(segment)) for segment in segments[new]]
        else:
            states[new, :size] = self._start
        return states

    def _share(
        self,
        stream: Stream,
        states: np.ndarray,
        starts: PathPoints,
        segments: np.ndarray,
        last_steps: np.ndarray,
        options: SegmentOptions,
    ) -> Segments:
        """Deal the segments out, longest first, back and forth. States stay where they arise."""
        laps, seats = np.divmod(np.arange(len(segments)), self._size)
        owners = np.empty(len(segments), np.int64)
        longest_first = np.argsort(starts.steps - last_steps, kind="stable")
        owners[longest_first] = np.where(laps % 2, self._size - 1 - seats, seats)
        mine = owners == self._rank
        if options.tilt_factors is not None:
            options = replace(options, tilt_factors=options.tilt_factors[mine])
        share: Segments | TamsError
        try:
            arguments = states[mine], starts.take(mine), segments[mine], last_steps[mine]
            share = _joined(self.runner.run(stream, *arguments, options))
            if options.keep_states:
                share.points.handles[:] = share.points.handles * self._size + self._rank
        except TamsError as error:
            share = error
        shares = self._team.allgather(share)
        for other in shares:
            if isinstance(other, TamsError):
                raise share if isinstance(share, TamsError) else other
        dealt, places = _joined(iter(shares)), np.argsort(owners, kind="stable")
        points = dealt.points.take(np.argsort(np.repeat(places, dealt.counts), kind="stable"))
        order = np.argsort(places)
        return Segments(points, *(column[order] for column in dealt[1:]))


def _joined(batches: Iterator[Segments]) -> Segments:
    parts = list(batches)
    if len(parts) == 1:
        return parts[0]
    if not parts:
        none = np.empty(0, np.int64)
        return Segments(PathPoints.origins(0), none, none, np.empty(0), np.empty(0))
    points, *others = zip(*parts, strict=True)
    return Segments(
        PathPoints(*map(np.concatenate, zip(*points, strict=True))), *map(np.concatenate, others)
    )
