"""The pilot of the forecast score: where plain paths go, and how long an excursion lasts."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..sampling.sampler import SamplerOptions
from ..sampling.tams import Tams
from ..stepping.engine import Engine, ReplayingEngine
from ..stepping.noise import FORECAST_STREAM, Stream
from ..stepping.observable import Observable
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.target import Target
from .forecast import Relaxation, excursion_score, lift_ceiling

PATHS = 32
_DISCARDED, _MOST_ITERATIONS = 3 / 8, 60
_FEWEST_PATHS, _FADED = 4, 0.25
_MOST_POINTS = 2000
_ONWARD = FORECAST_STREAM + 1


def measure_relaxation(
    engine_for: Callable[[Target, Observable | None], Engine],
    parameter_hash: int,
    target: Target,
    last_step: int,
    paths: int = PATHS,
) -> Relaxation:
    """`engine_for` makes a new engine with a target and a score. Collective."""
    stream, stride = Stream(0, parameter_hash, FORECAST_STREAM), -(-last_step // _MOST_POINTS)
    whole = SegmentOptions(last_step, SaveAt.PATH, keep_states=False, stride=stride)

    free = engine_for(Target(target.level, target.sign).unreachable(), None)
    has_our_noise = isinstance(free, ReplayingEngine)
    # Each noise is used with both signs, so the mean of a linear model has no sampling error.
    signs = (1, -1) if has_our_noise else (1,)
    halves = [free.pilot(stream, paths, replace(whole, noise_scale=s)).points for s in signs]
    heights = np.reshape([half.scores for half in halves], (len(signs) * paths, -1)) - target.height
    if not np.isfinite(heights[:, 0]).all():  # a program does not tell that of its start
        heights[:, 0] = heights[:, 1]
    steps, plain = halves[0].steps[: heights.shape[1]], heights.mean(axis=0)
    mean = np.interp(np.arange(last_step + 1), steps, plain)

    # A small run of TAMS makes excursions as they come, and then each is left to itself.
    score = excursion_score(mean, max(_distance(mean, target), float(heights.std(axis=0).max())))
    pushed = engine_for(target._replace(window=1).unreachable(), score)
    options = SamplerOptions(
        trajectories=paths,
        discard=round(_DISCARDED * paths),
        max_iterations=_MOST_ITERATIONS,
        storage="replay" if has_our_noise else "records",
        last_step=last_step,
    )
    splitting = Tams(pushed, stream, options)
    deque(splitting.run(), 0)
    highest = np.searchsorted(splitting.owners, splitting.live, "right") - 1
    peaks = splitting.genealogy.with_states(splitting.live, splitting.records.take(highest))

    lift_ceiling(score)
    starts = peaks._replace(scores=np.full(paths, np.nan))
    onward = pushed.run(replace(stream, realization=_ONWARD), starts, np.arange(paths), whole)
    lags, excursions = np.arange(0, last_step + 1, stride), []
    for n, count, end in zip(peaks.steps, onward.counts, onward.counts.cumsum(), strict=True):
        path = onward.points.take(slice(end - count, end))
        excursions.append(np.interp(n + lags, path.steps, path.scores, right=np.nan))
    return Relaxation(steps, plain, *_persistence(lags, np.array(excursions)))


def _distance(mean: np.ndarray, target: Target) -> float:
    """How near plain paths come to B while a hit counts. `mean` is μ less the level's height."""
    sums, ends = mean.cumsum(), np.arange(target.earliest, len(mean))
    return float((sums[ends - target.window] - sums[ends]).min() / target.window)


def _persistence(lags: np.ndarray, excursions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The regression of what is left after each lag on what there was, while enough paths last."""
    is_known = np.isfinite(excursions)
    first = excursions[:, 0] / (abs(excursions[:, 0]).max() or 1.0)
    left, whole = first @ np.nan_to_num(excursions), (first * excursions[:, 0]) @ is_known
    shares = np.divide(left, whole, out=np.ones(len(lags)), where=whole > 0)
    kept = is_known.sum(axis=0) >= _FEWEST_PATHS
    shares = np.minimum.accumulate(shares[kept].clip(0.0, 1.0))
    if shares[-1] >= _FADED:
        return lags[kept], shares
    # The rest is lost in the pilot's noise, so it is taken to fade as fast as that before it.
    n = int(np.argmax(shares < _FADED))
    return lags, np.append(shares[:n], max(shares[n], _FADED / 2) ** (lags[n:] / lags[n]))
