"""Turning paths into examples for a regression, each a point and what came of it.

Far from B nearly all paths miss, so their ends say little about which point is the better. But the
committor is a martingale: it is also the mean of its own value at any later stopping time. So an
example is followed only until its chance has risen by the factor `RISE`, and is labelled with the
chance there. So what is known near B is handed down, as in temporal-difference learning.

Under a long horizon a path gets many tries. The committor is then flat all over A's basin, where
splitting would climb the errors of its fit. So in that case the chance of *one try* is learned,
which has a slope everywhere: an example is a miss once it falls back among the lower half of the
plain paths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..compiling.code_cache import jit
from .committor import Paths

RISE = 5.0
NEGLIGIBLE = 100.0
"""A chance this many times below that of a plain path need only be known to be small."""
_PERIODS, _MEDIANS = 4, 40
_LAGS, _FORGOTTEN = 16, 0.25
"""The parts of the horizon to try as lags, and the correlation below which a path has forgotten
its side of the median. Then there are many tries."""
_MISS, _HIT = -2, -1


class Examples(NamedTuple):
    """Points on paths, and where they were followed to.

    Attributes:
        noise_scale: The factor on the noise of each one's path.
        floors: The chance below which its size no longer matters.
        groups: The number of its segment.
        hits: Whether it was followed into B.
        are_stopped: Whether it was followed to a higher point. Only those have `later_features`
            and `later_steps`.
        guesses: The index that it was taken to have.
    """

    features: np.ndarray
    steps: np.ndarray
    noise_scale: np.ndarray
    floors: np.ndarray
    groups: np.ndarray
    hits: np.ndarray
    are_stopped: np.ndarray
    later_features: np.ndarray
    later_steps: np.ndarray
    guesses: np.ndarray


def has_many_tries(paths: Paths, guess: np.ndarray, last_step: int) -> bool:
    """Whether the plain paths soon forget how high they were."""
    are_plain, lag = paths.are_plain[paths.owners], -(-last_step // _LAGS)
    sides = np.sign(guess - _medians(paths, guess))[are_plain]
    times = (2 * last_step * paths.owners + paths.steps)[are_plain]
    later = np.minimum(np.searchsorted(times, times + lag), len(times) - 1)
    are_paired = (times + lag <= times[later]) & (times[later] < times + 2 * lag)
    products = (sides * sides[later])[are_paired]
    return bool(products.any() and products.mean() < _FORGOTTEN)


def examples_of(
    sets: Sequence[Paths], guesses: Sequence[np.ndarray], one_try: bool, most: int
) -> Examples:
    """Spread evenly over time and ln q. `guesses` has the index of each point, for each set."""
    each = most // len(sets)
    parts = [_of_one(*pair, each, one_try) for pair in zip(sets, guesses, strict=True)]
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _of_one(paths: Paths, guess: np.ndarray, most: int, one_try: bool) -> Examples:
    floor, owners = paths.chance / NEGLIGIBLE, paths.owners
    logs = np.maximum(log_ndtr(guess), np.log(floor))
    periods = _PERIODS * paths.steps // (paths.steps.max() + 1)
    points = _balanced(np.floor(-logs).astype(np.int64) * _PERIODS + periods, most)
    groups, are_low = owners[points], guess < (_medians(paths, guess) if one_try else -np.inf)
    fates = _fates(logs, are_low, points, paths.counts.cumsum()[groups], np.log(RISE))
    stops, each = fates[fates >= 0], np.ones(len(points))
    return Examples(
        paths.features[points],
        paths.steps[points],
        paths.noise_scale * each,
        floor * each,
        groups,
        paths.hits[groups] & (fates == _HIT),
        fates >= 0,
        paths.features[stops],
        paths.steps[stops],
        guess[points],
    )


def _medians(paths: Paths, values: np.ndarray) -> np.ndarray:
    """The median of the plain paths at the time of each point."""
    are_plain = paths.are_plain[paths.owners]
    steps, plain = paths.steps[are_plain], values[are_plain]
    periods = _MEDIANS * steps // (steps.max() + 1)
    parts = [periods == period for period in np.unique(periods)]
    middles = [steps[part].mean() for part in parts]
    return np.interp(paths.steps, middles, [np.median(plain[part]) for part in parts])


def _balanced(cells: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced members of each cell, equally many unless a cell has fewer."""
    sizes, low, high = np.bincount(cells), 1, most
    while low < high:
        each = (low + high + 1) // 2
        low, high = (each, high) if np.minimum(sizes, each).sum() <= most else (low, each - 1)
    order, firsts = np.argsort(cells, kind="stable"), sizes.cumsum() - sizes
    chosen = [
        order[first + np.arange(min(size, low)) * size // min(size, low)]
        for first, size in zip(firsts[sizes > 0].tolist(), sizes[sizes > 0].tolist(), strict=True)
    ]
    return np.sort(np.concatenate(chosen))


@jit
def _fates(
    logs: np.ndarray, are_low: np.ndarray, points: np.ndarray, ends: np.ndarray, rise: float
) -> np.ndarray:
    """The first point that is higher by `rise`; else _MISS if it falls back, and _HIT if not."""
    fates = np.full(len(points), _HIT)
    for i, point in enumerate(points):
        for later in range(point + 1, ends[i]):
            if are_low[later] or logs[later] > logs[point] + rise:
                fates[i] = _MISS if are_low[later] else later
                break
    return fates
