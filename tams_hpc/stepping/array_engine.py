"""The engine of models with equations, whose states are rows of an array."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..bindings import Comm, Vec
from ..errors import TamsError
from ..linalg.layout import natural_numbers
from .engine import Engine, Sieve, View, entry_stride
from .noise import Noise
from .runner import Runner
from .segments import ORIGIN, PathPoints, SegmentOptions, Segments, filled
from .stepper import Stepper
from .target import Target, noise_in_past

Start = np.ndarray | Callable[[Noise, int, np.ndarray | None], np.ndarray]
"""The stored state from which trajectories start, or a function that draws that of a segment. It
gets the normals that are to drive the draw, if any."""


class EntryPicker:
    """Picks from the stepper's state, and then from any red noise, alike on any rank count.

    Making one and calling it are collective over the ranks that take a step together.

    Attributes:
        strides: Between the entries that are picked from the state, and from the red noise.
        counts: How many are picked from each.
    """

    def __init__(self, stepper: Stepper, target: Target) -> None:
        self._comm = comm = stepper.comm
        numbers, length = np.arange(stepper.size), stepper.size
        if comm.size > 1 and not stepper.is_reduced:
            numbers, length = natural_numbers(stepper.model), comm.allreduce(length)
        self._stepper, self._numbers = stepper, numbers
        if stepper.is_reduced and comm.rank:  # the first rank has the same state
            numbers = numbers[:0]
        is_red = bool(stepper.scheme.correlation)
        parts = (numbers, length), (np.arange(*stepper.noise_range), stepper.noise_size)
        self.strides, self.counts, columns, places = [1, 1], [0, 0], [], []
        for part, (mine, total) in enumerate(parts[: 1 + is_red]):
            self.strides[part] = stride = entry_stride(total)
            (picked,) = np.nonzero(mine % stride == 0)
            columns.append(picked + part * (stepper.size + noise_in_past(target)))
            places.append(mine[picked] // stride + sum(self.counts))
            self.counts[part] = -(-total // stride)
        self._columns, self._places = np.concatenate(columns), np.concatenate(places)

    def state_of(self, entries: np.ndarray) -> Vec | None:
        """The model's state, if all of it is among the entries. Collective over its ranks."""
        return self._stepper.unpack(entries[self._numbers]) if self.strides[0] == 1 else None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The entries of stored states with their pasts, one to a row."""
        entries = np.zeros((len(rows), sum(self.counts)))
        entries[:, self._places] = rows[:, self._columns]
        return entries if self._comm.size == 1 else np.asarray(self._comm.allreduce(entries))


class ArrayEngine(Engine):
    """Runs segments through the compiled loop.

    Args:
        runner: Steps the model.
        start: The stored state from which trajectories start, or a way to draw one.
        team: The ranks that share out the segments, each of which steps alone. If they share
            the grid instead, this is a communicator of one rank.
    """

    heeds_noise_scale = True

    def __init__(self, runner: Runner, start: Start, team: Comm) -> None:
        self.runner, self._start, self._team = runner, start, team
        self._size, self._rank = team.size, team.rank
        self.name, self.clock = runner.stepper.name, runner.stepper.scheme.clock
        self.target, self.is_collective = runner.target, runner.is_collective
        stepper = runner.stepper
        shared = stepper.size if stepper.is_reduced else 0  # which every rank holds
        size = shared + stepper.comm.allreduce(runner.pool.rows.shape[1] - shared)
        self.state_bytes = 8 * size
        self.reset()

    def reset(self) -> None:
        self.runner.pool.clear()
        self.steps = self.peak_bytes = self._stored = self.runner.rescued = 0

    def rescued(self) -> int:
        return int(self._team.allreduce(self.runner.rescued))

    def batch_size(self, steps: int) -> int:
        """The number of segments that make about a second's work."""
        each = self.runner.stepper.steps_per_second / max(steps, 1)
        return self._size * int(np.clip(each, self.runner.lanes, 10_000))

    def run(
        self, stream: Noise, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> Segments:
        last_steps = filled(len(segments), options.last_step)
        states = self._starting_states(stream, starts.handles, segments, options.start_normals)
        if self._size == 1:
            result = Segments.joined(
                self.runner.run(stream, states, starts, segments, last_steps, options)
            )
        else:
            result = self._share(stream, states, starts, segments, last_steps, options)
        self.steps += sum((result.end_steps - starts.steps).tolist())
        self._stored += len(result.points.handles) * options.keep_states
        self.peak_bytes = max(self.peak_bytes, self._stored * self.state_bytes)
        return result

    def watch(
        self,
        stream: Noise,
        starts: PathPoints,
        segments: np.ndarray,
        options: SegmentOptions,
        view: View,
        sieve: Sieve | None = None,
    ) -> tuple[Segments, np.ndarray]:
        result = self.run(stream, starts, segments, replace(options, keep_states=True))
        (steps, scores, handles), size = result.points, self.runner.stepper.size
        slots, owners = np.divmod(handles, self._size)
        mine = owners == self._rank
        rows = self.runner.pool.rows[slots[mine]]
        pasts = np.ascontiguousarray(rows[:, size : size + noise_in_past(self.target)])
        seen = self._gathered(view(self.picker(rows), pasts, scores[mine], steps[mine]), owners)
        if not options.keep_states:
            self.release(handles)
            handles[:] = ORIGIN
        return result, seen

    @cached_property
    def picker(self) -> EntryPicker:
        return EntryPicker(self.runner.stepper, self.target)

    def release(self, handles: np.ndarray) -> None:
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
        return self._gathered(rows[slots[owners == self._rank]], owners)

    def describe(
        self, points: PathPoints, whole: bool
    ) -> Iterator[tuple[dict[str, float], np.ndarray | None]]:
        stepper, model = self.runner.stepper, self.runner.stepper.model
        for n, stored in zip(points.steps.tolist(), self.fetch(points.handles), strict=True):
            state = stepper.unpack(stored[: stepper.size])
            yield model.diagnostics(state, self.clock.at(n)), model.whole(state) if whole else None
            state.destroy()

    def _gathered(self, own: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The `own` rows of all ranks, in the order of their `owners`."""
        rows = np.empty((len(owners), own.shape[1]))
        for owner, part in enumerate(self._team.allgather(own)):
            rows[owners == owner] = part
        return rows

    def _starting_states(
        self, stream: Noise, handles: np.ndarray, segments: np.ndarray, normals: np.ndarray | None
    ) -> np.ndarray:
        if ORIGIN not in handles.tolist():
            return self.fetch(handles)
        new, size = handles == ORIGIN, self.runner.stepper.size
        states = np.zeros((len(handles), self.runner.pool.rows.shape[1]))
        states[~new] = self.fetch(handles[~new])
        if callable(self._start):
            states[new, :size] = [
                self._start(stream, int(segments[n]), None if normals is None else normals[n])
                for n in np.flatnonzero(new)
            ]
        else:
            states[new, :size] = self._start
        return states

    def _share(
        self,
        stream: Noise,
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
            delays = filled(len(segments), options.tilt_delays)[mine]
            options = replace(options, tilt_factors=options.tilt_factors[mine], tilt_delays=delays)
        share: Segments | TamsError
        try:
            arguments = states[mine], starts.take(mine), segments[mine], last_steps[mine]
            share = Segments.joined(self.runner.run(stream, *arguments, options))
            if options.keep_states:
                share.points.handles[:] = share.points.handles * self._size + self._rank
        except TamsError as error:
            share = error
        shares = self._team.allgather(share)
        for other in shares:
            if isinstance(other, TamsError):
                raise share if isinstance(share, TamsError) else other
        dealt, places = Segments.joined(shares), np.argsort(owners, kind="stable")
        points = dealt.points.take(np.argsort(np.repeat(places, dealt.counts), kind="stable"))
        order = np.argsort(places)
        return Segments(points, *(column[order] for column in dealt[1:]))
