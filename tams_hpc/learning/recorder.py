"""An engine that notes the features along its paths, and scores them by a trial committor."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from ..compiling.jit import jit
from ..stepping.engine import Engine
from ..stepping.noise import Stream
from ..stepping.segments import IN_TARGET, PathPoints, SaveAt, SegmentOptions, Segments
from .committor import Committor
from .features import Features
from .paths import Paths

_POINTS = 200
"""At most so many are noted along a path."""


def stride_for(last_step: int) -> int:
    return -(-last_step // _POINTS)


class Recorder(Engine):
    """Runs segments on `inner`, and looks at every few steps of them.

    Args:
        committor: Gives the scores. With none, they are those of `inner`.
        batch: How many segments may hold all their states at once.
        stride: Between the steps that are scored. Records are noted, and fewer of the others.

    Attributes:
        branchings: For each batch of clones, the scores at which they began.
    """

    def __init__(
        self,
        inner: Engine,
        features: Features,
        committor: Committor | None,
        batch: int,
        stride: int,
    ) -> None:
        self.name, self.clock, self.target = inner.name, inner.clock, inner.target
        self._inner, self._features, self._committor = inner, features, committor
        self._batch, self._stride = batch, stride
        self.reset()

    @property
    def paths(self) -> Paths:
        """All since `reset`, but for replays."""
        return Paths.joined(self._parts)

    def reset(self) -> None:
        self._inner.reset()
        self.steps = self.peak_bytes = 0
        self._parts: list[Paths] = []
        self._held: dict[int, tuple[np.ndarray, float]] = {}
        self.branchings: list[np.ndarray] = []

    def batch_size(self, steps: int) -> int:
        return self._batch

    def release(self, handles: np.ndarray) -> None:
        self._inner.release(handles)

    def run(
        self, stream: Stream, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> Segments:
        if options.save_at == SaveAt.HIGHS and starts.steps.any():
            self.branchings.append(starts.scores)
        last_steps, parts = np.broadcast_to(options.last_step, len(segments)), []
        for first in range(0, len(segments), self._batch):
            part = slice(first, first + self._batch)
            rules = replace(options, last_step=last_steps[part])
            parts.append(self._run(stream, starts.take(part), segments[part], rules))
        self.steps = self._inner.steps
        return Segments.joined(parts)

    def _run(
        self, stream: Stream, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
    ) -> Segments:
        whole = replace(options, save_at=SaveAt.PATH, stride=self._stride)
        watching = self._features, self._scores
        result, features = self._inner.watch(stream, starts, segments, whole, *watching)
        steps, heights, handles = result.points
        if not features.size:  # all began in B
            features = np.zeros((len(steps), self._features.count))
        lasts = result.counts.cumsum() - 1
        firsts, is_noted = lasts + 1 - result.counts, np.ones(len(steps), bool)
        scores, heights = self._scores(features, steps, heights), heights.copy()
        # At the start or the horizon, no score may be a record unless it is a hit.
        scores[
            ((steps == 0) | (steps == self._features.event[-1])) & (scores < IN_TARGET)
        ] = -np.inf
        scores[firsts] = np.where(np.isnan(starts.scores), scores[firsts], starts.scores)
        for first, handle in zip(firsts.tolist(), starts.handles.tolist(), strict=True):
            if handle in self._held:
                features[first], heights[first] = self._held[handle]
            else:
                is_noted[first] = False
        if options.save_at == SaveAt.HIGHS:
            is_noted[lasts] = False
            is_kept = _are_highs(scores, firsts)
            is_noted &= is_kept | (steps % stride_for(self._features.event[-1]) < self._stride)
            ends = result.counts, result.reached, starts.steps == 0
            paths = Paths(features, steps, heights, *ends, options.noise_scale)
            self._parts.append(paths.take(is_noted))
        else:
            is_kept = np.isin(np.arange(len(steps)), lasts)
        if options.keep_states:
            self._inner.release(handles[~is_kept])
            seen = zip(features[is_kept], heights[is_kept].tolist(), strict=True)
            self._held.update(zip(handles[is_kept].tolist(), seen, strict=True))
        points = PathPoints(steps, scores, handles).take(is_kept)
        return result._replace(points=points, counts=np.add.reduceat(is_kept, firsts, dtype=int))

    def _scores(self, features: np.ndarray, steps: np.ndarray, heights: np.ndarray) -> np.ndarray:
        if self._committor is None:
            return heights.copy()
        chances = log_ndtr(self._committor.index(features, steps))
        return np.where(heights == IN_TARGET, IN_TARGET, chances)


@jit
def _are_highs(scores: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Whether each point begins a segment, or scores above all before it there."""
    are_highs, peak = np.zeros(len(scores), np.bool_), -np.inf
    are_highs[firsts] = True
    for i, score in enumerate(scores):
        if are_highs[i] or score > peak:
            are_highs[i], peak = True, score
    return are_highs
