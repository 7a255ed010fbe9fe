"""Exact answers for one-dimensional chains, from their transition matrices on a fine grid.

Nothing here uses the product.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr


def well(x):
    return x - x**3


def position(x):
    return x[0]


@dataclass(frozen=True)
class Chain:
    """y - θ Δt f(y) = x + (1 - θ) Δt f(x) + s(x) √Δt z, stopped when it exceeds `level`."""

    noise: object
    level: float
    step: float
    theta: float = 0.0
    drift: object = well
    bottom: float = -2.5

    @cached_property
    def edges(self):
        return np.linspace(self.bottom, self.level, 1201)

    @cached_property
    def centres(self):
        return (self.edges[1:] + self.edges[:-1]) / 2

    def moves(self, x):
        """From each x, the probabilities of landing in each cell, and beyond the level."""
        x = np.atleast_1d(x)[:, np.newaxis]
        spread = (self.noise(x) if callable(self.noise) else self.noise) * np.sqrt(self.step)
        left = self.edges - self.theta * self.step * self.drift(self.edges)
        below = ndtr((left - x - (1 - self.theta) * self.step * self.drift(x)) / spread)
        below[:, 0] = 0.0
        return np.diff(below), 1 - below[:, -1]

    def probability(self, horizon, start=-1.0):
        """By backward recursion. Several starts count as equally likely."""
        stay, leave = self.moves(self.centres)
        reach = np.zeros(len(self.centres))
        for _ in range(round(horizon / self.step) - 1):
            reach = stay @ reach + leave
        stay, leave = self.moves(start)
        return float(np.mean(stay @ reach + leave))

    def probability_at(self, horizon, above, start=-1.0):
        """That of lying `above` a value at the horizon. `level` must be out of reach."""
        stay, _ = self.moves(self.centres)
        ends = np.clip((self.edges[1:] - above) / np.diff(self.edges), 0, 1)
        for _ in range(round(horizon / self.step) - 1):
            ends = stay @ ends
        return float(np.mean(self.moves(start)[0] @ ends))

    def probability_seen(self, horizon, every, above, start=-1.0):
        """That of lying `above` a value at a multiple of the time `every`, up to the horizon."""
        stay, steps = self.moves(self.centres)[0], round(every / self.step)
        inside = np.clip((self.edges[1:] - above) / np.diff(self.edges), 0, 1)
        reach = inside
        for n in range(round(horizon / self.step) - 1, 0, -1):
            reach = stay @ reach
            reach = reach if n % steps else inside + (1 - inside) * reach
        return float(np.mean(self.moves(start)[0] @ reach))

    def mean_passage_time(self, start=-1.0):
        stay, _ = self.moves(self.centres)
        steps = np.linalg.solve(np.eye(len(stay)) - stay, np.ones(len(stay)))
        return float(self.step * (1 + self.moves(start)[0] @ steps)[0])

    def mean_time_seen(self, every, above, start=-1.0):
        """Until it first lies `above` a value at a multiple of the time `every`."""
        stay, steps = self.moves(self.centres)[0], round(every / self.step)
        outside = np.clip((above - self.edges[:-1]) / np.diff(self.edges), 0, 1)
        onward = np.linalg.matrix_power(stay, steps - 1) * outside
        looks = np.linalg.solve(np.eye(len(stay)) - stay @ onward, np.ones(len(stay)))
        return float(every * (1 + self.moves(start)[0] @ onward @ looks)[0])


def linear_tail(level, step, steps, window=1, memory=0.0):
    """The chance that the mean of the last `window` states exceeds `level`.

    They are Euler steps of dx = -x dt + dW from 0, whose noise has the correlation time `memory`.
    """
    n = np.arange(steps)
    lags, rho = n[:, np.newaxis] - n, np.exp(-step / memory) if memory else 0.0
    response = np.sqrt(step) * np.tril((1 - step) ** abs(lags))[-window:].mean(axis=0)
    variance = (1 - rho) / (1 + rho) * response @ rho ** abs(lags) @ response
    return ndtr(-level / np.sqrt(variance))


def assert_agrees(result, exact, precision, slack=0.0):
    """Within 3.5 standard errors, which must be small enough for that to mean something."""
    assert result.standard_error < precision * exact
    assert abs(result.mean - exact) < 3.5 * result.standard_error + slack * exact


def outcomes(result):
    """Each realization's estimate and length of a cycle, which AMS has even with no probability."""
    return [number for each in result.realizations for number in (each.estimate, each.cycle_time)]
