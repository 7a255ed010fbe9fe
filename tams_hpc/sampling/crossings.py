"""Finding where lines of noise cross into B. The paths themselves are the caller's to run.

A line's paths differ only in c, the *push* along the most likely noise. Each path has a margin,
which is positive if it reaches B. This search looks for the push at which the margin is zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

_KNOTS = 6
"""On either side of a `Response`."""
_PLAUSIBLE_SLOPE = 5.0
"""A secant that differs from the `Response` by more than this factor is not believed."""
_LONGEST_GUESS = 0.1
"""Nor is a crossing that lies further than this beyond a miss, unless a hit confirms it."""
_STEEPEST_TRUSTED = 1.3
"""A steeper secant than this may guide the search, but cannot end it."""
_HIT_DOUBT = 3.0
"""A hit counts as this many times as far from the crossing as a miss."""
_MOST_ROUNDS = 60


def log_tail(push: np.ndarray | float) -> np.ndarray:
    """ln Φ(-c), the logarithm of the chance of a stronger push."""
    return np.asarray(log_ndtr(np.negative(push)))


def push_with(log_chance: np.ndarray | float) -> np.ndarray:
    """The inverse of `log_tail`."""
    return np.asarray(-ndtri_exp(np.minimum(log_chance, 0.0)))


@dataclass(frozen=True)
class Response:
    """What a few lines have shown of all the others. It saves paths, and changes no mean.

    Attributes:
        centre: A typical crossing.
        margins: Rising, with zero among them.
        excesses: By how much a push with each of those margins exceeds its line's crossing.
    """

    centre: float
    margins: np.ndarray
    excesses: np.ndarray

    @classmethod
    def fitted(cls, centre: float, margins: np.ndarray, excesses: np.ndarray) -> "Response":
        """Pairs the quantiles of the margins with those of the excesses, so that both rise."""
        knots = [np.zeros((1, 2))]
        for sign in -1, 1:
            pairs = np.column_stack([margins, excesses]) * sign
            pairs = pairs[((pairs > 0) & (pairs < np.inf)).all(axis=1)]
            if len(pairs):
                knots.append(sign * np.quantile(pairs, np.linspace(0.2, 1, _KNOTS), axis=0))
        table = np.concatenate(knots)
        kept = np.unique(table[:, 0], return_index=True)[1]
        return cls(centre, *table[kept].T)

    def excess(self, margins: np.ndarray) -> np.ndarray:
        """Beyond the table it grows in proportion, and on a side with no knots it is infinite."""
        within = np.clip(margins, self.margins[0], self.margins[-1])
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.interp(within, self.margins, self.excesses) * (margins / within)
        return np.where(within == 0, np.where(margins > 0, np.inf, -np.inf), found)


class CrossingSearch:
    """A safeguarded secant method, for many lines at once.

    A line is done once a path on it has missed B only just: the chance of a push between that miss
    and the estimated crossing is at most `tolerance` times that of one beyond the crossing.

    Args:
        guesses: Of the crossings.
        response: Without one the margins say less, so a path must also have reached B only just.
        ceilings: A line that misses B with this push counts for too little to be followed further.
        gains: How strongly each line's margin feels the push, beside that of the `response`.

    Attributes:
        lines: The numbers of those that are not done.
        pushes: What to try next on each of them.
        misses: For every line, the highest push that is known to miss B, or minus infinity.
        shortfalls: The margins of those misses.
        hits: The lowest that is known to reach it.
        crossings: The estimates, which lie between the two.
    """

    def __init__(
        self,
        guesses: np.ndarray,
        response: Response | None,
        tolerance: float,
        ceilings: np.ndarray,
        gains: np.ndarray | float = 1.0,
    ) -> None:
        self._response, self._gap, self._ceilings = response, np.log1p(tolerance), ceilings
        count, self._round = len(guesses), 0
        self.lines, self.crossings = np.arange(count), np.array(guesses, float)
        self.misses, self.hits = np.full(count, -np.inf), np.full(count, np.inf)
        self.shortfalls, self._gains = np.full(count, -np.inf), np.broadcast_to(gains, count)
        # The two pushes that came nearest, and their margins as the response translates them.
        self._nearest, self._excesses = np.zeros((2, count)), np.full((2, count), np.inf)
        self._widths = np.full((2, count), np.inf)  # of the bracket, in the last two rounds
        self.pushes = self._aim(np.minimum(self.crossings, ceilings))

    def enter(self, margins: np.ndarray) -> None:
        """Take the margins of the paths at `pushes`."""
        lines, is_hit = self.lines, margins > 0
        self._round += 1
        self.hits[lines[is_hit]] = self.pushes[is_hit]
        self.misses[lines[~is_hit]] = self.pushes[~is_hit]
        self.shortfalls[lines[~is_hit]] = margins[~is_hit]
        low, high = self.misses[lines], self.hits[lines]
        with np.errstate(all="ignore"):
            estimates, farthest = self._secant(margins)
            guesses = self._guarded(estimates, low, high)
            is_lost = (low >= self._ceilings[lines]) | (self._round >= _MOST_ROUNDS)
            is_believed = (guesses == estimates) & (farthest - low <= _LONGEST_GUESS)
            bounds = np.where(is_believed, np.minimum(farthest, high), high)
            is_done = log_tail(low) - log_tail(bounds) <= self._gap
            self.crossings[lines] = np.where(is_lost & ~is_done, low, guesses)
            # Right above a near miss, only a hit tells anything new.
            above = push_with(log_tail(low) - 0.99 * self._gap)
            pushes = self._forced(np.where(guesses < above, above, self._aim(guesses)), low, high)
            pushes = np.minimum(pushes, self._ceilings[lines])
        going = ~(is_done | is_lost)
        self.lines, self.pushes = lines[going], pushes[going]

    def _aim(self, crossings: np.ndarray) -> np.ndarray:
        """The middle of the pushes that would end the search."""
        lower = push_with(log_tail(crossings) + self._gap / 2)
        return np.maximum(lower, crossings - 1)

    def _secant(self, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The crossings by the two nearest paths of each line, and the farthest that they may be.

        The second comes from the miss alone, since the margin of a hit may jump. Both are infinite
        if the paths give only a direction.
        """
        lines, response = self.lines, self._response
        new = margins if response is None else response.excess(margins) / self._gains[lines]
        pushes = np.vstack([self.pushes, self._nearest[:, lines]])
        excesses = np.vstack([new, self._excesses[:, lines]])
        order = np.argsort(np.maximum(-excesses, _HIT_DOUBT * excesses), axis=0, kind="stable")[:2]
        self._nearest[:, lines] = pushes = np.take_along_axis(pushes, order, 0)
        self._excesses[:, lines] = excesses = np.take_along_axis(excesses, order, 0)
        slope = (excesses[0] - excesses[1]) / (pushes[0] - pushes[1])
        if response is None:
            slope = np.where((slope > 0) & (slope < np.inf), slope, 0.0)
        else:
            slope = np.where(abs(np.log(slope)) < np.log(_PLAUSIBLE_SLOPE), slope, 1.0)
        crossings = pushes[0] - excesses[0] / slope
        if response is None:
            return crossings, np.full(len(lines), np.inf)
        lacking = -response.excess(self.shortfalls[lines]) / self._gains[lines]
        by_miss = self.misses[lines] + lacking / np.minimum(slope, _STEEPEST_TRUSTED)
        return crossings, np.maximum(crossings, by_miss)

    def _guarded(self, guesses: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Within the bracket. An open one is left by strides that double."""
        edge = np.where(low > -np.inf, low, high)
        stride = 2.0**self._round / np.maximum(edge, 2.0)
        bottom = np.where(low > -np.inf, low, high - stride)
        top = np.where(high < np.inf, high, low + stride)
        instead = np.where(low > -np.inf, np.where(high < np.inf, (low + high) / 2, top), bottom)
        return np.where((bottom <= guesses) & (guesses <= top), guesses, instead)

    def _forced(self, pushes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Where the secant crawls, a bracket is halved, and an open one is left more boldly."""
        width, before = high - low, self._widths[0, self.lines]
        self._widths[:, self.lines] = self._widths[1, self.lines], width
        if self._round >= 3:
            least = 2.0 ** (self._round - 4) / np.maximum(pushes, 2.0)
            pushes = np.where(high == np.inf, np.maximum(pushes, low + least), pushes)
            pushes = np.where(low == -np.inf, np.minimum(pushes, high - least), pushes)
        return np.where((width > before / 2) & (width < np.inf), (low + high) / 2, pushes)
