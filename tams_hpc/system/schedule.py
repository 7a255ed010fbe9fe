"""The values that the forced keys take, and a few among them that stand for all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

from ..clock import Clock

Values = dict[str, float]
"""Those of the forced keys at one time."""

_DEGREES = 1, 2, 4, 8, 16
_MOST_NODES = 33
_MOST_TERMS = 500
_CANDIDATES = 400
_GOLDEN = 0.6180339887


@dataclass(frozen=True)
class Ramp:
    """A key's `values` at some `times`. It is linear between them, and constant outside."""

    times: Sequence[float]
    values: Sequence[float]


class Interpolation(NamedTuple):
    """A polynomial in the forced keys, through its values at `nodes`.

    Attributes:
        weights: Row n has those of the nodes at step n. The last row holds from there on.
    """

    nodes: list[Values]
    weights: np.ndarray


class Schedule:
    """The `ramps`, by key, at each step up to the horizon or to their last change."""

    def __init__(self, ramps: Mapping[str, Ramp], clock: Clock, last_step: int) -> None:
        self._ramps, self.clock = ramps, clock
        times = clock.times(np.arange(changing_steps(ramps, clock.dt, last_step) + 1))
        self._table = np.transpose([np.interp(times, r.times, r.values) for r in ramps.values()])
        low, high = self._table.min(axis=0), self._table.max(axis=0)
        self._scaled = (2 * self._table - low - high) / np.where(high > low, high - low, 1.0)

    def at(self, n: int) -> Values:
        return dict(
            zip(self._ramps, self._table[min(n, len(self._table) - 1)].tolist(), strict=True)
        )

    def stays_at(self, values: Mapping[str, Any]) -> bool:
        """Whether the keys have these values at every step."""
        return bool((self._table == [values[key] for key in self._ramps]).all())

    def spread(self, count: int) -> list[int]:
        """Up to `count` steps whose values differ, spread irregularly over all that there are."""
        return self._along((_GOLDEN + np.arange(count)) / count)

    def extremes(self) -> list[int]:
        """The steps at which a key is least or greatest."""
        return sorted({*self._table.argmin(axis=0).tolist(), *self._table.argmax(axis=0).tolist()})

    def interpolations(self) -> Iterator[Interpolation]:
        """Ever finer ones, through approximate Fekete points (Sommariva and Vianello 2009)."""
        steps = sorted({*self._along(np.linspace(0, 1, _CANDIDATES)), *self.extremes()})
        for degree in _DEGREES:
            # Each choice of `degree` factors among the keys and a one is a term.
            choices = combinations_with_replacement(range(len(self._ramps) + 1), degree)
            powers = [np.bincount(each, minlength=len(self._ramps) + 1)[1:] for each in choices]
            if len(powers) > _MOST_TERMS:
                return
            # Keys that move together leave some terms dependent, which this basis drops.
            left, sizes, right = np.linalg.svd(_terms(self._scaled[steps], powers), False)
            rank = int((sizes > 1e-11 * sizes[0]).sum())
            if rank > _MOST_NODES:
                return
            chosen = scipy.linalg.qr(left[:, :rank].T, mode="r", pivoting=True)[1][:rank]
            to_weights = (right[:rank].T / sizes[:rank]) @ np.linalg.inv(left[chosen, :rank])
            pieces = np.array_split(self._scaled, len(self._scaled) // 10_000 + 1)
            weights = np.vstack([_terms(piece, powers) @ to_weights for piece in pieces])
            weights /= weights.sum(axis=1, keepdims=True)  # so that unforced terms keep all digits
            yield Interpolation([self.at(steps[n]) for n in chosen], weights)

    def _along(self, shares: np.ndarray) -> list[int]:
        """The steps at these shares of the way that the keys go, each set of values once."""
        way = np.cumsum([0.0, *abs(np.diff(self._scaled, axis=0)).sum(axis=1)])
        steps = np.searchsorted(way, shares * way[-1]).clip(0, len(way) - 1)
        return sorted(steps[np.unique(self._table[steps], axis=0, return_index=True)[1]].tolist())


def changing_steps(ramps: Mapping[str, Ramp], dt: float, last_step: int) -> int:
    """After how many steps no key changes any more."""
    latest = max(ramp.times[-1] for ramp in ramps.values())
    return int(np.clip(np.ceil(latest / dt), 0, last_step))


def _terms(points: np.ndarray, powers: list[np.ndarray]) -> np.ndarray:
    """Products of Chebyshev polynomials, one to a column."""
    single, keys = chebvander(points, int(np.max(powers))), np.arange(points.shape[1])
    return np.transpose([single[:, keys, each].prod(axis=1) for each in powers])
