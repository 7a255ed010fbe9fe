"""The words in which a sampler asks an engine for path segments, and gets them back."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import NamedTuple, Self

import numpy as np

IN_TARGET = np.inf
"""The score of a state in B, which outranks all others."""

ORIGIN = -1
"""The handle of the model's starting state, and of a state that was not kept."""


class Ability(Enum):
    """What a method may need of an engine, besides segments."""

    ADJOINT = "an adjoint, to find the most likely path"
    REPLAY = "paths that retrace themselves on the same noise"


def filled(count: int, value: int | np.ndarray) -> np.ndarray:
    """Integers, as from `np.full` but in a third of its time."""
    array = np.empty(count, np.int64)
    array[:] = value
    return array


class PathPoints(NamedTuple):
    """Points on paths: for each, its step, its score, and the engine's handle of its state."""

    steps: np.ndarray
    scores: np.ndarray
    handles: np.ndarray

    @classmethod
    def origins(cls, count: int) -> Self:
        """The starts of new trajectories. A score of NaN is one not yet computed."""
        return cls(np.zeros(count, np.int64), np.full(count, np.nan), np.full(count, ORIGIN))

    def take(self, which: np.ndarray | slice) -> "PathPoints":
        return PathPoints(self.steps[which], self.scores[which], self.handles[which])

    def then(self, other: "PathPoints") -> "PathPoints":
        join, (steps, scores, handles) = np.concatenate, other
        return PathPoints(
            join((self.steps, steps)), join((self.scores, scores)), join((self.handles, handles))
        )


class SaveAt(IntEnum):
    """Which points of a segment the engine reports."""

    HIGHS = 0  # the start, and every score above all before it
    END = 1
    PATH = 2  # the start, the end, and every step that `SegmentOptions.stride` divides


@dataclass(frozen=True)
class SegmentOptions:
    """How to run a batch of segments. Each ends in B, at `last_step`, or below `floor`.

    Attributes:
        last_step: One for all segments, or one for each.
        keep_states: Whether the saved points get handles, which the sampler must release.
        floor: A segment ends when its height (see `Target`) falls below this.
        ceiling: A segment ends when its height rises above this.
        resolution: If positive, scores are rounded down to its multiples.
        tilt: Row k, if there is one, is added to the standard normals of step k.
        tilt_factors: If given, `tilt` is a stack of tilts, and each segment has a row of factors
            here with which they are summed.
        tilt_delays: By how many steps the tilt comes later; one for all segments, or one for each.
        start_normals: If given, a row for each segment that drives its random start.
        noise_scale: The factor on the standard normals; zero leaves the tilt alone.
        thinning: Whether to end most segments that the score shows to be hopeless, and weight the
            others, whose only further point is their entry into B. For `SaveAt.HIGHS`, untilted.
    """

    last_step: int | np.ndarray
    save_at: SaveAt = SaveAt.HIGHS
    keep_states: bool = True
    stride: int = 1
    floor: float = -np.inf
    ceiling: float = np.inf
    resolution: float = 0.0
    tilt: np.ndarray | None = None
    tilt_factors: np.ndarray | None = None
    tilt_delays: int | np.ndarray = 0
    start_normals: np.ndarray | None = None
    noise_scale: float = 1.0
    thinning: bool = False


class Segments(NamedTuple):
    """What a batch of segments gave.

    Attributes:
        points: Of all segments, one after the other, each in order of time.
        counts: The number of points of each segment, at least one.
        end_steps: The step at which each segment ended.
        log_weights: The log of each segment's likelihood without the tilt or the thinning over
            that with it.
        margins: For a segment that missed B, its greatest height less the level's. For one that
            entered B, how far past the level it would come by its last step, at the rate with
            which it entered. So the margin passes through zero with no jump, if B is just reached
            at the last step.
    """

    points: PathPoints
    counts: np.ndarray
    end_steps: np.ndarray
    log_weights: np.ndarray
    margins: np.ndarray

    @classmethod
    def joined(cls, batches: Iterable["Segments"]) -> "Segments":
        parts = list(batches)
        if len(parts) == 1:
            return parts[0]
        if not parts:
            none = np.empty(0, np.int64)
            return cls(PathPoints.origins(0), none, none, np.empty(0), np.empty(0))
        points, *others = zip(*parts, strict=True)
        columns = map(np.concatenate, zip(*points, strict=True))
        return cls(PathPoints(*columns), *map(np.concatenate, others))

    @property
    def last(self) -> PathPoints:
        """The last point of each segment."""
        return self.points.take(self.counts.cumsum() - 1)

    @property
    def last_scores(self) -> np.ndarray:
        return self.points.scores[self.counts.cumsum() - 1]

    @property
    def reached(self) -> np.ndarray:
        """Whether each segment ended in B."""
        return self.last_scores == IN_TARGET
