"""The runs that a committor is learned from: plain paths in a raised noise, and small TAMS."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..bindings import Comm
from ..compiling.code_cache import jit
from ..errors import survivable
from ..sampling.sampler import Outcome, SamplerOptions
from ..sampling.tams import Tams
from ..stepping.engine import Engine, drive, require_one_length
from ..stepping.noise import Noise
from ..stepping.segments import IN_TARGET, PathPoints, SaveAt, SegmentOptions, Segments
from .committor import Committor, Paths
from .features import Features, event_of

_POINTS = 200
"""The most points that are noted along a path."""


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
        """The paths since `reset`, but for replays."""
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
        self, stream: Noise, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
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
        self, stream: Noise, starts: PathPoints, segments: np.ndarray, options: SegmentOptions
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


_TRIAL_PATHS, _SURVEY_POINTS = 24, 25
_FEWEST_HITS, _MOST_HITS = 0.125, 0.42
"""The share of the paths in a raised noise that is to reach B."""
_LARGEST_SCALE, _BISECTIONS = 16.0, 3
_MOST_ITERATIONS = 160
"""The most iterations of a pilot. Each discards a quarter, so these reach 1e-20."""
_PATH_BYTES, _BATCH_BYTES = 2**21, 2**28
_LEAST_BATCH, _MOST_BATCH = 4, 100


@dataclass(frozen=True)
class PilotRunner:
    """Runs pilots of splitting. Every call that is given one is collective over `team`.

    Attributes:
        engine: It has the default score, and shares its segments out over the team.
        options: Those of the job's sampler.
    """

    engine: Engine
    team: Comm
    options: SamplerOptions

    def splitting(self, engine: Engine, stream: Noise, count: int) -> tuple[Tams, Outcome]:
        """A finished realization of TAMS with `count` trajectories, whose states are released."""
        is_frugal = self.options.storage in ("replay", "ancestors")
        options = SamplerOptions(
            trajectories=count,
            discard=max(count // 4, 1),
            max_iterations=_MOST_ITERATIONS,
            storage=self.options.storage if is_frugal else "records",
            last_step=self.options.last_step,
        )
        sampler = Tams(engine, stream, options)
        outcome = drive(sampler.run())
        engine.release(sampler.records.handles)
        return sampler, outcome


class Pilot(NamedTuple):
    """A realization of TAMS.

    Attributes:
        predicted: For each iteration, the mean chance that the score gave to the clones.
    """

    paths: Paths
    outcome: Outcome
    predicted: np.ndarray


class Pilots:
    """Runs pilots, each on a stream of its own from `stream` on.

    Attributes:
        steps: How many all have taken.
    """

    def __init__(self, runner: PilotRunner, stream: Noise) -> None:
        self._runner, self._engine, self._stream = runner, runner.engine, stream
        self._last_step, self.steps = runner.options.last_step, 0
        self._survivable = survivable(self._engine.is_collective)

    def noise_scale(self) -> float | None:
        """A factor on the noise with which a fair share of plain paths reach B, if there is one."""
        shares, stream = dict[float, float](), self._next_stream()
        margins = []

        def hit_share(factor: float) -> float:
            """The share of paths that reach B. A failure counts as 1, to lower the noise."""
            options = SegmentOptions(self._last_step, SaveAt.END, noise_scale=factor)
            try:
                result = self._engine.pilot(stream, _TRIAL_PATHS, options)
            except self._survivable:
                if factor == 1:
                    raise
                return 1.0
            finally:
                self._count()
            margins.append(result.margins)
            shares[factor] = float(result.reached.mean())
            return shares[factor]

        low = high = 1.0
        while (share := hit_share(high)) < _FEWEST_HITS:
            is_deaf = len(margins) == 2 and np.array_equal(margins[0], margins[1])
            if high >= _LARGEST_SCALE or is_deaf or not self._engine.heeds_noise_scale:
                break
            low, high = high, 2 * high
        for _ in range(_BISECTIONS if high > 1 and share > _MOST_HITS else 0):
            if _FEWEST_HITS <= (share := hit_share(middle := (low * high) ** 0.5)) <= _MOST_HITS:
                break
            low, high = (middle, high) if share < _FEWEST_HITS else (low, middle)
        return min((each for each in shares if shares[each] >= _FEWEST_HITS), default=None)

    def survey(self, noise_scale: float) -> Features | None:
        """The features that the states along some plain paths suggest, if those are enough."""
        try:
            return self._survey(noise_scale)
        except self._survivable:
            if noise_scale == 1:
                raise
            self._count()
            return self._survey(1.0)

    def _survey(self, noise_scale: float) -> Features | None:
        stride = -(-self._last_step // _SURVEY_POINTS)
        options = SegmentOptions(
            self._last_step, SaveAt.PATH, False, stride, noise_scale=noise_scale
        )
        stream, parts = self._next_stream(), []
        for numbers in _batches(_TRIAL_PATHS, self._batch(stride)):
            starts = PathPoints.origins(len(numbers))
            result, entries = self._engine.watch(stream, starts, numbers, options, _entries)
            is_inner = result.points.steps > 0
            is_inner[result.counts.cumsum() - 1] = False
            parts += [entries[is_inner]] if is_inner.any() else []
        self._count()
        if sum(map(len, parts)) < _TRIAL_PATHS:
            return None
        require_one_length({part.shape[1] for part in parts})
        event = event_of(self._engine.target, self._last_step)
        return Features.of_survey(event, np.concatenate(parts))

    def plain(self, features: Features, noise_scale: float, count: int) -> Paths | None:
        """Paths from the start. A batch in which the raised noise breaks the model is left out."""
        stride, stream, parts = stride_for(self._last_step), self._next_stream(), []
        options = SegmentOptions(self._last_step, keep_states=False, noise_scale=noise_scale)
        for numbers in _batches(count, self._batch(stride)):
            recorder = Recorder(self._engine, features, None, len(numbers), stride)
            try:
                recorder.run(stream, PathPoints.origins(len(numbers)), numbers, options)
                parts.append(recorder.paths)
            except self._survivable:
                if noise_scale == 1:
                    raise
            finally:
                self._count()
        if not parts:
            return None
        paths = Paths.joined(parts)
        return paths._replace(chance=max(float(paths.hits.mean()), 1 / count))

    def splitting(self, features: Features, committor: Committor | None, count: int) -> Pilot:
        """Steered by the `committor` or, with none, by the default score."""
        size = self._last_step * self._engine.state_bytes
        stride = min(-(-size // _PATH_BYTES), stride_for(self._last_step))
        recorder = Recorder(self._engine, features, committor, self._batch(stride), stride)
        _, outcome = self._runner.splitting(recorder, self._next_stream(), count)
        self._count()
        chance = outcome.estimate or outcome.weights[outcome.weights > 0].min(initial=1.0) / count
        predicted = [np.exp(np.minimum(each, 0.0)).mean() for each in recorder.branchings]
        return Pilot(recorder.paths._replace(chance=float(chance)), outcome, np.array(predicted))

    def _batch(self, stride: int) -> int:
        """How many paths may hold every `stride`-th state at once, on any team."""
        each = (self._last_step // stride + 2) * self._engine.state_bytes
        return int(np.clip(_BATCH_BYTES // each, _LEAST_BATCH, _MOST_BATCH))

    def _next_stream(self) -> Noise:
        stream, self._stream = self._stream, self._stream.later(1)
        return stream

    def _count(self) -> None:
        self.steps += self._engine.steps
        self._engine.reset()


def _entries(entries: np.ndarray, *_: np.ndarray) -> np.ndarray:
    return entries


def _batches(count: int, size: int) -> list[np.ndarray]:
    return [np.arange(first, min(first + size, count)) for first in range(0, count, size)]
