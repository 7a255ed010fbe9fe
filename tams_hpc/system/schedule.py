"""The values of a [forcing] at the steps, and whether the steps follow its pulses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import chebvander

from ..clock import Clock
from ..errors import InputError

Values = dict[str, float]
"""The values of the forced keys at one time."""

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
        """Steps whose values differ, `count` at most, spread irregularly over all of them."""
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
    """The number of steps after which no key changes any more."""
    latest = max(ramp.times[-1] for ramp in ramps.values())
    return int(np.clip(np.ceil(latest / dt), 0, last_step))


def _terms(points: np.ndarray, powers: list[np.ndarray]) -> np.ndarray:
    """Products of Chebyshev polynomials, one to a column."""
    single, keys = chebvander(points, int(np.max(powers))), np.arange(points.shape[1])
    return np.transpose([single[:, keys, each].prod(axis=1) for each in powers])


# Whether the steps follow a quantity that changes with time, or miss or stretch its pulses.
#
# A step sees the quantity only at its two ends. That may shift a change by up to one step, which is
# an ordinary error of the step. It must not change the area of a pulse.

_WINDOW = 16
"""The steps over which areas are compared. Windows overlap by a half."""
_ALLOWED, _AIMED = 0.1, 0.03
"""The share of a pulse's area that a job's steps may get wrong, and those of a remedy."""
_BETWEEN = 2.5
"""What lies between two steps and beyond both may be this many times as large a share."""
_DIVISORS = 2, 4, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000
MOST_STEPS = 250_000
"""A function of the time is looked at during so many steps at most."""


class Signal(NamedTuple):
    """A table of quantities over time, with a column for each.

    Attributes:
        seen: Their values at the steps.
        between: Their values at finer times, in order.
        firsts: For each step, the first row of `between` that lies in it.
        shares: The share of its step that each of those rows stands for.
        theta: The weight that a step gives to its end.
        floor: An error that is too small to matter, if it lasts for one step.
        rest: The values of a model that nothing pushes.
    """

    seen: np.ndarray
    between: np.ndarray
    firsts: np.ndarray
    shares: np.ndarray
    theta: float
    floor: np.ndarray | float
    rest: float = 0.0


Signals = Callable[[Clock, int], Iterator[tuple[str, Signal]]]
"""Gives the signals, with their names in a message, on a clock with so many steps."""


def require_resolved(signals: Signals, clock: Clock, last_step: int, unit: str) -> None:
    """Refuse steps that do not follow one of the `signals`, and name a step that does."""
    for name, signal in signals(clock, last_step):
        if (n := first_unresolved(signal, _ALLOWED)) is None:
            continue
        remedy = "a far shorter [stepping] step, or spread the change over several steps"
        for divisor in _DIVISORS:
            step, count = float(f"{clock.dt / divisor:.15g}"), divisor * last_step
            if count > max(MOST_STEPS, 10 * last_step):
                break
            finer = signals(Clock.of(step, clock.at(last_step)), count)
            if all(first_unresolved(each, _AIMED) is None for _, each in finer):
                remedy = f"[stepping] step = {step:.15g}"
                break
        raise InputError(
            f"{name} changes faster than steps of {clock.dt:g} {unit} can follow: near time "
            f"{clock.at(n):g} they miss or stretch a pulse. Check that its times are in the "
            f"model's unit, and use {remedy}",
            key="stepping.step",
        )


def ramp_signals(ramps: Mapping[str, Ramp], own: Mapping[str, float], theta: float) -> Signals:
    """The signals of a [forcing] whose keys have the values `own` in [model]."""

    def signals(clock: Clock, last_step: int) -> Iterator[tuple[str, Signal]]:
        for key, ramp in ramps.items():
            count = int(np.clip(ramp.times[-1] / clock.dt + _WINDOW, 1, last_step))
            ends = clock.times(np.arange(count + 1))
            knots = np.union1d(ends, np.clip(ramp.times, 0, ends[-1]))
            seen, between = (
                np.interp(times, ramp.times, ramp.values)[:, np.newaxis]
                for times in (ends, (knots[1:] + knots[:-1]) / 2)
            )
            places = np.searchsorted(knots, ends[:-1]), np.diff(knots) / clock.dt
            floor = _ALLOWED * np.ptp(seen)  # so that the jitter of observed data passes
            yield f"[forcing] {key}", Signal(seen, between, *places, theta, floor, own[key])

    return signals


def first_unresolved(signal: Signal, allowed: float) -> int | None:
    """A step near the first pulse of whose area the steps get over the share `allowed` wrong."""
    seen, between, firsts, shares = signal[:4]
    steps = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(between)))
    low, high = np.minimum(seen[:-1], seen[1:])[steps], np.maximum(seen[:-1], seen[1:])[steps]
    means, beyond = (
        np.add.reduceat(shares[:, np.newaxis] * values, firsts)
        for values in (between, abs(between - between.clip(low, high)))
    )
    width = min(_WINDOW, len(means))
    starts = np.union1d(np.arange(0, len(means) - width, _WINDOW // 2), len(means) - width)

    def windows(values: np.ndarray, length: int = width) -> np.ndarray:
        return np.asarray(sliding_window_view(values, length, axis=0)[starts])

    base = np.median(windows(means), axis=2, keepdims=True)
    true, got, unseen = windows(means) - base, windows(seen, width + 1) - base, windows(beyond)
    taken = (abs(got[..., :-1]) + abs(got[..., 1:])).sum(axis=2) / 2
    area = np.maximum(abs(true).sum(axis=2) + unseen.sum(axis=2), taken)
    # The values at a window's two ends may count with any weight, since a change may be shifted.
    least, most = np.minimum(got[..., [0, -1]], 0.0), np.maximum(got[..., [0, -1]], 0.0)
    # But a kick at time zero has no step before it.
    is_kick = abs(seen[0] - signal.rest) > abs(base[0, :, 0] - signal.rest)
    for bound in least, most:
        bound[0, is_kick, 0] = (1 - signal.theta) * got[0, is_kick, 0]
    lacking = true.sum(axis=2) - got[..., 1:-1].sum(axis=2)
    error = abs(lacking - lacking.clip(least.sum(axis=2), most.sum(axis=2)))
    error = np.maximum(error, unseen.sum(axis=2) / _BETWEEN)
    floor = signal.floor + 1e-9 * abs(seen).max(axis=0)
    if not len(wrong := np.argwhere(error > np.maximum(allowed * area, floor))):
        return None
    window, column = wrong[0]
    misfits = abs(true - (got[..., 1:] + got[..., :-1]) / 2) + unseen
    return int(starts[window] + misfits[window, column].argmax())
