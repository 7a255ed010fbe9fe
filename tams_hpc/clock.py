"""The times of a job's steps, as its author would write them down.

In floating point 3 × 0.3 is below 0.9, and 100 × 0.07 is above 7. A model that compares the time
with such a decimal, or looks it up in a table that ends at the horizon, needs the decimal itself.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

TICKS = 2**20
"""A compiled function that is told the step -n gets the time of n / TICKS steps."""


class Clock(NamedTuple):
    """Step n is at n · `numerator` / `denominator`, except that step `last` is at `horizon`."""

    dt: float
    numerator: float
    denominator: float
    last: int = -1
    horizon: float = 0.0

    @classmethod
    def of(cls, dt: float, horizon: float | None = None) -> "Clock":
        """The clock of the simplest fraction that rounds to about `dt`, such as 7/100 or 1/365."""
        clock = cls(dt, dt, 1.0)
        for digits in range(13):
            simple = Fraction(dt).limit_denominator(10**digits)
            if abs(float(simple) - dt) <= math.ulp(dt):
                clock = cls(dt, float(simple.numerator), float(simple.denominator))
                break
        if horizon is None or clock.at(last := round(horizon / dt)) == horizon:
            return clock  # whose compiled code serves for any horizon
        return clock._replace(last=last, horizon=horizon)

    def stopped(self) -> "Clock":
        """A clock that shows zero at every step."""
        return Clock(self.dt, 0.0, 1.0)

    def at(self, n: int) -> float:
        return self.horizon if n == self.last else float(n * self.numerator / self.denominator)

    def times(self, steps: Any) -> np.ndarray:
        """`at` for an array of steps."""
        return np.where(steps == self.last, self.horizon, steps * self.numerator / self.denominator)
