"""The one seam between samplers and stepping."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from ..clock import Clock
from ..errors import ModelError
from .noise import Stream
from .segments import PathPoints, SegmentOptions, Segments
from .target import Target

MOST_ENTRIES = 4096
"""Of a longer state, only evenly spaced entries are shown."""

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
    """It shares no factor with `length`, so that no field or column of a grid is left out."""
    least = max(-(-length // MOST_ENTRIES), 1)
    return next(stride for stride in count(least) if stride == 1 or math.gcd(stride, length) == 1)


class Engine(ABC):
    """Runs batches of path segments, and holds the states that samplers refer to by handle.

    Every call is collective over the group, and gives the same answer on all of its ranks.

    Attributes:
        clock: The time step, and the time of each step.
        target: The event B.
        steps: How many steps the group has taken since `reset`.
        peak_bytes: The most that the group's stored states have taken since `reset`.
        is_collective: Whether several ranks take each step together.
        heeds_noise_scale: Whether `SegmentOptions.noise_scale` may have any effect.
    """

    name: str
    clock: Clock
    target: Target
    steps: int
    peak_bytes: int
    is_collective = heeds_noise_scale = False

    @abstractmethod
    def reset(self) -> None:
        """Release every state and zero the counts."""

    @abstractmethod
    def batch_size(self, steps: int) -> int:
        """How many segments of this length to ask for at once."""

    @abstractmethod
    def run(
        self, stream: Stream, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> Segments:
        """Run one segment from each of `starts`, on the noise of its number in `segments`."""

    @abstractmethod
    def release(self, handles: np.ndarray) -> None:
        """Free these states. Each may be released once."""

    def watch(
        self,
        stream: Stream,
        starts: PathPoints,
        segments: np.ndarray,
        options: SegmentOptions,
        view: View,
        sieve: Sieve | None = None,
    ) -> tuple[Segments, np.ndarray]:
        """`run`, and a row from the `view` for each point. That of a start means nothing."""
        raise TypeError(f"the {self.name} engine does not show its states")

    def pilot(self, stream: Stream, count: int, options: SegmentOptions) -> Segments:
        """Run `count` new trajectories for their scores, and keep no states."""
        options = replace(options, keep_states=False)
        return self.run(stream, PathPoints.origins(count), np.arange(count), options)

    def rescued(self) -> int:
        """How many steps since `reset` needed the stronger solver."""
        return 0

    def tallies(self) -> dict[str, float]:
        """Counts since `reset` that only this engine has, by name."""
        return {}


class ReplayingEngine(Engine):
    """One whose paths retrace themselves on the same noise, so that any state can be had again."""

    @abstractmethod
    def describe(
        self, points: PathPoints, whole: bool
    ) -> Iterator[tuple[dict[str, float], np.ndarray | None]]:
        """The model's diagnostics of each of these states and, if `whole`, its whole vector."""


class RecordingEngine(Engine):
    """An engine that replays no path, and so notes the diagnostics of its paths as it goes."""

    @abstractmethod
    def recorded(self, segment: int) -> dict[int, dict[str, float]]:
        """By step, the diagnostics along the whole path that reached B on this segment."""
