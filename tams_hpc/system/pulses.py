"""Whether the steps follow a quantity that changes with time, or miss or stretch its pulses.

A step sees the quantity only at its two ends. That may shift a change by up to one step, which is
an ordinary error of the step. It must not change the area of a pulse.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..clock import Clock
from ..errors import InputError
from .schedule import Ramp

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
    """Some quantities over time, with a column for each.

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
