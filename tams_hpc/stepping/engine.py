"""The one seam between samplers and stepping."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import replace
from itertools import count, repeat
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..clock import Clock
from ..errors import ModelError, TamsError
from .checkpoint import Checkpoint, Slot
from .noise import Noise
from .segments import PathPoints, SegmentOptions, Segments
from .target import Target

MOST_ENTRIES = 4096
"""The most entries that are shown of a state. Of a longer one, they are evenly spaced."""

View = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Makes a row for each of some points, from their entries, their pasts, their heights and steps.

The entries and the pasts have a row for each point. A past is laid out as `target.py` says, without
the red noise, which is among the entries. If there is one, it stands in for the height.
"""

Sieve = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Rates points by their rows, steps and scores. Of the states within a segment, the caller will use
only those that are rated at least as high as all before them."""


class UnlearnableError(ModelError):
    """No score can be learned from what the model shows."""


def require_one_length(lengths: Collection[int]) -> None:
    if len(lengths) > 1:
        raise UnlearnableError(
            "the count of numbers in the model's state or features changes along a path; a learned "
            "score needs features of a fixed length"
        )


def entry_stride(length: int) -> int:
    """A stride that shares no factor with `length`, so that no field or column is left out."""
    least = max(-(-length // MOST_ENTRIES), 1)
    return next(stride for stride in count(least) if stride == 1 or math.gcd(stride, length) == 1)


class Request(NamedTuple):
    """A sampler's request for a batch of segments: an engine, and the arguments of its `run`."""

    engine: "Engine"
    stream: Noise
    starts: PathPoints
    segments: np.ndarray
    options: SegmentOptions


T = TypeVar("T")
Work = Generator[Request | None, Any, T]
"""Yields each request and is sent its `Segments`. It yields None wherever it may be saved."""


def drive(work: Work[T], pause: Callable[[], None] | None = None) -> T:
    """Answer the requests of `work`, and return its outcome. `pause` is called at each None."""
    try:
        request = next(work)
        while True:
            if request is None:
                if pause is not None:
                    pause()
                request = next(work)
                continue
            try:
                answer = request.engine.run(*request[1:])
            except TamsError as error:
                request = work.throw(error)
            else:
                request = work.send(answer)
    except StopIteration as end:
        return cast(T, end.value)


class Engine(ABC):
    """Runs batches of path segments, and holds the states that samplers refer to by handle.

    Every call is collective over the group, and gives the same answer on all of its ranks.

    Attributes:
        clock: The time step, and the time of each step.
        target: The event B.
        steps: How many steps the group has taken since `reset`.
        peak_bytes: The most that the group's stored states have taken since `reset`.
        state_bytes: The size of one stored state.
        replays: Whether its paths retrace themselves on the same noise. If not, it records them.
        is_collective: Whether several ranks take each step together.
        heeds_noise_scale: Whether `SegmentOptions.noise_scale` may have any effect.
    """

    name: str
    clock: Clock
    target: Target
    steps: int
    peak_bytes, state_bytes = 0, 1
    replays = True
    is_collective = heeds_noise_scale = False

    @abstractmethod
    def reset(self) -> None:
        """Release every state and zero the counts."""

    @abstractmethod
    def batch_size(self, steps: int) -> int:
        """How many segments of this length to ask for at once."""

    @abstractmethod
    def run(
        self, stream: Noise, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> Segments:
        """Run one segment from each of `starts`, on the noise of its number in `segments`."""

    @abstractmethod
    def release(self, handles: np.ndarray) -> None:
        """Free these states. Each may be released once."""

    def watch(
        self,
        stream: Noise,
        starts: PathPoints,
        segments: np.ndarray,
        options: SegmentOptions,
        view: View,
        sieve: Sieve | None = None,
    ) -> tuple[Segments, np.ndarray]:
        """`run`, and a row from the `view` for each point. The row of a start means nothing."""
        raise UnlearnableError(f"the {self.name} engine does not show its states")

    def checkpoint(self, slot: Slot) -> Checkpoint:
        """How a realization on this engine is saved and resumed."""
        return Checkpoint(slot)

    def describe(
        self, points: PathPoints, whole: bool
    ) -> Iterator[tuple[dict[str, float], np.ndarray | None]]:
        """The model's diagnostics of each of these states and, if `whole`, its whole vector."""
        return repeat(({}, np.empty(0)), len(points.steps))

    def recorded(self, segment: int) -> dict[int, dict[str, float]]:
        """The diagnostics by step along the path that reached B here, unless it `replays`."""
        return {}

    def pilot(self, stream: Noise, count: int, options: SegmentOptions) -> Segments:
        """Run `count` new trajectories for their scores, and keep no states."""
        options = replace(options, keep_states=False)
        return self.run(stream, PathPoints.origins(count), np.arange(count), options)

    def rescued(self) -> int:
        """How many steps since `reset` needed the stronger solver."""
        return 0

    def tallies(self) -> dict[str, float]:
        """Counts since `reset` that only this engine has, by name."""
        return {}
