"""Weighted samples, and picking a few of many values."""

import numpy as np
from numpy.typing import ArrayLike


def effective_size(weights: np.ndarray) -> float:
    """How many equal weights would be as even as these: (Σw)² / Σw²."""
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled**2).sum())


def condensed(
    values: np.ndarray, weights: np.ndarray, count: int, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """A shorter list of values, with about the same weight above any level; at most one in all.

    Neighbours are merged into one of them, which is drawn by weight with the uniform `offset`. That
    is unbiased, and errs far less than `count` independent draws would.
    """
    order = np.argsort(values, kind="stable")[::-1]
    values, weights = values[order], weights[order]
    running = np.cumsum(weights)
    if not len(running) or not running[0] > 0:
        return values, weights
    odds = np.log(running / (running[-1] - running + 1 / count))
    firsts = np.unique(np.floor(2 * np.sqrt(count) * odds), return_index=True)[1]
    totals = np.add.reduceat(weights, firsts)
    drawn = np.searchsorted(running, (running - weights)[firsts] + offset * totals)
    return values[drawn.clip(firsts, np.append(firsts[1:], len(values)) - 1)], totals


def resample(weights: ArrayLike, count: int, offset: float = 0.5) -> tuple[np.ndarray, float]:
    """Systematic resampling: `count` evenly spaced draws by weight, and the sum of the weights.

    If `offset` is uniform in (0, 1), each member is on average drawn in proportion to its weight.
    With no weight at all, none is drawn.
    """
    running = np.cumsum(weights)
    if not len(running) or not running[-1] > 0:
        return np.empty(0, np.int64), 0.0
    drawn = np.searchsorted(running, (offset + np.arange(count)) / count * running[-1])
    return drawn, float(running[-1])


def evenly_spread(count: int, most: int) -> np.ndarray:
    """Evenly spaced indices from the first to the last below `count`, `most` at most."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
