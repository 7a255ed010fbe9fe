"""The default score of an event that is a mean, or that counts only at the horizon.

The present coordinate says little of those: a path that is high long before the horizon will have
come down again. So the score is a forecast of the height that decides. The coordinate is taken to
return to that of plain paths, μ, as a pilot has seen it do:

    forecast of φ(k) = μ(k) + (φ(n) - μ(n)) r(k - n).

The forecast's distance from the level counts over the spread that the noise can still give it. If a
large excursion lasts, as after tipping, r is one, the spread is constant, and the score follows the
coordinate.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..compiling.kernel import LateRoutine
from ..messages import say
from ..sampling.sampler import SamplerOptions
from ..sampling.tams import Tams
from ..stepping.engine import Engine, drive
from ..stepping.noise import FORECAST_STREAM, Noise
from ..stepping.observable import Observable
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.target import SUMS, Target

_HEIGHT, _WINDOW, _EARLIEST, _LAST, _TABLES = range(1, 6)
_ENDS = 8
"""The forecasts, up to a window ahead, whose highest is the score if any mean may decide."""


class Relaxation(NamedTuple):
    """μ less the level's height at the `steps`, and r at the `lags`. Both are linear in between."""

    steps: np.ndarray
    plain: np.ndarray
    lags: np.ndarray
    persistence: np.ndarray


def forecast_score(relaxation: Relaxation, target: Target, last_step: int) -> Observable:
    """The forecast of the mean. It needs only the path's past, and so suits any stepper."""
    every = np.arange(last_step + 1)
    plain = np.interp(every, relaxation.steps, relaxation.plain)
    persistence = np.interp(every, relaxation.lags, relaxation.persistence)
    header = [0.0, target.height, target.window, target.earliest, last_step]
    tables = plain.cumsum(), persistence.cumsum(), _spreads(persistence, target.window)
    return Observable(_recalled, np.concatenate([header, *tables]), recall=_forecast)


def excursion_score(plain: np.ndarray, most: float) -> Observable:
    """φ - μ, up to `most`, for a window of one step. `plain` is μ less the level's height."""
    return Observable(_recalled, np.concatenate([[0.0, most], plain]), recall=_excursion)


def lift_ceiling(score: Observable) -> None:
    """Remove the ceiling `most` of an `excursion_score`."""
    score.data[1] = np.inf


def _spreads(persistence: np.ndarray, window: int) -> np.ndarray:
    """The spread of the mean that ends each number of steps ahead, over the largest.

    Only the part of an excursion that fades makes it depend on the time left.
    """
    sums = np.append(np.zeros(window), persistence.cumsum())
    variances = np.append(0.0, np.cumsum((sums[window:] - sums[:-window]) ** 2))[:-1]
    return np.sqrt(1 - (1 - persistence[-1]) ** 2 * (1 - variances / variances[-1]))


@LateRoutine
def _forecast(past: Any, data: Any, n: int) -> int:
    window, earliest, last = int(data[_WINDOW]), int(data[_EARLIEST]), int(data[_LAST])
    plain, lasting, spreads = _TABLES, _TABLES + last + 1, _TABLES + 2 * (last + 1)
    ring = window + 1
    total, excursion, highest = past[SUMS + n % ring], 0.0, -np.inf
    if n == last:  # a clone could go nowhere from here, so this must be no record
        n, total = 0, 0.0
    elif n:
        excursion = total - past[SUMS + (n - 1) % ring] - (data[plain + n] - data[plain + n - 1])
    for ahead in range(1, 2 if earliest == last else _ENDS + 1):
        end = min(max(n + (ahead * window + _ENDS - 1) // _ENDS, earliest), last)
        first = max(n, end - window)  # the forecast covers the steps after this one
        value = data[plain + end] - data[plain + first]
        value += excursion * (data[lasting + end - n] - data[lasting + first - n])
        if end - window < n:
            value += total - past[SUMS + (end - window) % ring]
        highest = max(highest, value / data[spreads + end - n])
    data[0] = data[_HEIGHT] + highest / window
    return 1


@LateRoutine
def _excursion(past: Any, data: Any, n: int) -> int:
    height = past[SUMS + n % 2] - past[SUMS + (n + 1) % 2]
    data[0] = min(height - data[2 + n], data[1]) if n else 0.0
    return 1


@LateRoutine
def _recalled(_: Any, __: Any, ___: int) -> int:
    return 1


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
    say("finding out how long an excursion toward B lasts")
    stream, stride = Noise(0, parameter_hash, FORECAST_STREAM), -(-last_step // _MOST_POINTS)
    whole = SegmentOptions(last_step, SaveAt.PATH, keep_states=False, stride=stride)

    free = engine_for(Target(target.level, target.sign).unreachable(), None)
    has_our_noise = free.replays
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
    drive(splitting.run())
    highest = np.searchsorted(splitting.owners, splitting.live, "right") - 1
    peaks = drive(splitting.genealogy.with_states(splitting.live, splitting.records.take(highest)))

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
