"""Small random models whose answers are known: several routes, thresholds, fast unknowns, starts.

Each route has a slow unknown of its own, and the coordinate is the largest of what they show. So
the routes are independent, and each one's chance follows from a recursion in one dimension.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

import tams_hpc as tams

from ..harness import Keys

PLAIN, FOLLOWER, RAMP, SWITCH = range(4)
"""What the coordinate sees of a route: its slow unknown, a fast one that follows that, or a fast
one that stays at zero until the slow one is past a threshold, and then rises or jumps."""
_KINDS = "plain", "follower", "ramp", "switch"
_FAST, _STEEP, _NODES = 1e5, 10.0, 400
_SEEN = 1.0, 2.5, 1.15, 4.0
"""By kind, the start above which a fast unknown that is 1.5 too low is past the level at once. A
switch never is, and its entry lies beyond every start."""


class Draw(NamedTuple):
    """Slow unknown i has dx = -(`rates` x + `bends` x³) dt + `noises` dW. B is where it passes 1.

    Attributes:
        spreads: Of the normal starts.
        is_too_fast: Whether the fast unknowns are out of their place at first, or θ is zero.
    """

    kinds: np.ndarray
    rates: np.ndarray
    bends: np.ndarray
    noises: np.ndarray
    spreads: np.ndarray
    is_too_fast: bool
    keys: Keys

    def __str__(self) -> str:
        kinds = "+".join(_KINDS[kind] for kind in self.kinds)
        return f"{kinds}{', random start' * bool(self.spreads.any())}, θ = {self.keys['theta']}"

    def model(self) -> tams.SDE:
        kinds, rates, bends, n = self.kinds, self.rates, self.bends, len(self.kinds)
        # An Euler step of this speed copies the slow unknown, one step late.
        speed = 1 / self.keys["step"] if self._is_late else _FAST

        def shown(x: float, kind: int) -> float:
            if kind == RAMP:
                return max(1 + _STEEP * (x - 1), 0.0)
            return (2.0 if x > 1 else 0.0) if kind == SWITCH else x

        def drift(s: np.ndarray) -> np.ndarray:
            out = np.zeros(2 * n)
            for i in range(n):
                out[i] = -rates[i] * s[i] - bends[i] * s[i] ** 3
                out[n + i] = speed * (shown(s[i], kinds[i]) - s[n + i]) if kinds[i] else -s[n + i]
            return out

        def coordinate(s: np.ndarray) -> float:
            highest = -np.inf
            for i in range(n):
                highest = max(highest, s[n + i] if kinds[i] else s[i])
            return highest

        def start(rng: np.random.Generator) -> np.ndarray:
            slow = self.spreads * rng.standard_normal(n)
            fast = [shown(x, kind) * bool(kind) for x, kind in zip(slow, kinds, strict=True)]
            return np.append(slow, np.subtract(fast, 1.5 * self.is_too_fast * (kinds > 0)))

        first: Any = start if self.spreads.any() else start(np.random.default_rng(0))
        noise = np.vstack([np.diag(self.noises), np.zeros((n, n))])
        return tams.SDE(drift, noise, first, coordinate=coordinate)

    def exact(self, **changed: float) -> float:
        """The probability for the steps of the job, or for those with a `changed` step or theta."""
        keys = self.keys | changed
        chances = [self._of_route(i, keys) for i in range(len(self.kinds))]
        return float(-np.expm1(np.log1p(-np.array(chances)).sum()))

    @property
    def _is_late(self) -> bool:
        return not self.keys["theta"] and not self.is_too_fast

    def _of_route(self, i: int, keys: Keys) -> float:
        dt, theta, is_last = keys["step"], keys["theta"], keys["at_horizon"]
        steps = round(keys["horizon"] / dt) - bool(self.kinds[i] and self._is_late)
        top, spread = 1.8 if is_last else 1.0, self.noises[i] * dt**0.5
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        y, weights = np.interp(nodes, (-1, 1), (-1.5, top)), weights * (top + 1.5) / 2
        # A fast unknown that starts out of its place hides a start beyond the level at first.
        seen = _SEEN[self.kinds[i]] if self.is_too_fast and not is_last else top
        starts, start_weights = np.interp(nodes, (-1, 1), (-1.5, seen)), weights * (seen + 1.5)
        x = np.concatenate([y, starts, [0.0]])[:, np.newaxis]

        def normal_to(end: Any) -> Any:
            drifts = (-self.rates[i] * s - self.bends[i] * s**3 for s in (end, x))
            return (end - x - dt * (theta * next(drifts) + (1 - theta) * next(drifts))) / spread

        stretch = 1 + theta * dt * (self.rates[i] + 3 * self.bends[i] * y**2)
        moves = norm.pdf(normal_to(y)) * stretch * weights / spread
        chances = hits = norm.sf(normal_to(1.0))[:, 0]
        for _ in range(steps - 1):
            chances = moves @ chances[:_NODES] + (0 if is_last else hits)
        if not self.spreads[i]:
            return float(chances[-1])
        at_once = 0.0 if is_last else norm.sf(seen / self.spreads[i])
        law = start_weights / (top + 1.5) * norm.pdf(starts, 0, self.spreads[i])
        return float(chances[_NODES:-1] @ law + at_once)


def drawn(seed: int) -> Draw:
    random = np.random.default_rng(seed)
    count, steps = int(random.integers(1, 7)), int(random.choice([10, 20, 40]))
    step, theta = float(random.choice([0.05, 0.1])), float(random.choice([0.0, 0.5, 1.0]))
    kinds = random.choice(4, count, p=[0.5, 0.2, 0.2, 0.1])
    rates, bends = random.uniform(0.3, 2, count), random.choice([0.0, 0.5], count)
    # The level lies about so many standard deviations away, which the start and the noise share.
    depths = random.uniform(3, 5.3) + random.uniform(0, 0.5, count)
    of_start = random.uniform(0, 1, count) * (random.random() < 0.3) * (random.random(count) < 0.7)
    left = np.exp(-2 * rates * steps * step)
    noises = np.sqrt((1 - of_start * left) * 2 * rates / (1 - left)) / depths
    keys: Keys = {"horizon": round(steps * step, 9), "step": step, "theta": theta, "level": 1.0}
    keys["at_horizon"] = bool(random.random() < 0.25)
    is_too_fast = bool(random.random() < 0.1)
    return Draw(kinds, rates, bends, noises, np.sqrt(of_start) / depths, is_too_fast, keys)
