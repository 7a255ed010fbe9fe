"""The pilot of the forecast score: where plain paths go, and how long an excursion lasts."""

from collections import deque
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..sampling.sampler import SamplerOptions
from ..sampling.tams import Tams
from ..scores.forecast import Relaxation, excursion_score, forecast_score
from ..stepping.engine import Engine
from ..stepping.noise import FORECAST_STREAM, Stream
from ..stepping.runner import Runner
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.stepper import Observable, Stepper
from ..stepping.target import Target
from .cache import Artifact
from .setup import Setup
from .starts import start_of

_PATHS, _DISCARD, _MOST_ITERATIONS = 32, 12, 60
_FEWEST_PATHS, _FADED = 4, 0.25
_MOST_POINTS = 2000
_ONWARD = FORECAST_STREAM + 1


def default_score(setup: Setup, stepper: Stepper) -> Observable | None:
    """None stands for the coordinate itself, which serves if a hit counts at once. Collective."""
    settings = setup.settings
    if not settings.target.earliest:
        return None

    def compute() -> Artifact:
        setup.say("finding out how long an excursion toward B lasts")
        return Artifact(values=_relaxation(setup, stepper)._asdict())

    basis = vars(settings.basis) if settings.in_basis else None
    found = Relaxation(**setup.artifact("forecast", compute, *setup.question, basis).values)
    return forecast_score(found, settings.target, settings.last_step)


def _relaxation(setup: Setup, stepper: Stepper) -> Relaxation:
    last_step, target = setup.settings.last_step, setup.settings.target
    stream = Stream(0, setup.settings.model.parameter_hash, FORECAST_STREAM)
    coordinate, start = setup.runner(stepper).coordinate, start_of(setup, stepper)
    stride = -(-last_step // _MOST_POINTS)
    whole = SegmentOptions(last_step, SaveAt.PATH, keep_states=False, stride=stride)

    def engine(toward: Target, score: Observable | None = None) -> Engine:
        return Engine(
            Runner(stepper, coordinate, toward.unreachable(), score), start, MPI.COMM_SELF
        )

    # Each noise is used with both signs, so the mean of a linear model has no sampling error.
    free = engine(Target(target.level, target.sign))
    halves = [free.pilot(stream, _PATHS, replace(whole, noise_scale=s)).points for s in (1, -1)]
    heights = np.reshape([half.scores for half in halves], (2 * _PATHS, -1)) - target.height
    steps, plain = halves[0].steps[: heights.shape[1]], heights.mean(axis=0)
    mean = np.interp(np.arange(last_step + 1), steps, plain)

    # A small run of TAMS makes excursions as they come, and then each is left to itself.
    size = max(_distance(mean, target), float(heights.std(axis=0).max()))
    target = target._replace(window=1)
    pushed = engine(target, excursion_score(mean, size))
    sizes = {"trajectories": _PATHS, "discard": _DISCARD, "max_iterations": _MOST_ITERATIONS}
    options = SamplerOptions(**sizes, storage="replay", last_step=last_step)  # type: ignore[arg-type]
    splitting = Tams(pushed, stream, options)
    deque(splitting.run(), 0)
    highest = np.searchsorted(splitting.owners, splitting.live, "right") - 1
    peaks = splitting.genealogy.with_states(splitting.live, splitting.records.take(highest))

    lags, onward = np.arange(0, last_step + 1, stride), replace(stream, realization=_ONWARD)
    runner, excursions = engine(target, excursion_score(mean, np.inf)).runner, []
    for number, (n, state) in enumerate(zip(peaks.steps, pushed.fetch(peaks.handles), strict=True)):
        path = runner.path(onward, state, number, whole, n).points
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
