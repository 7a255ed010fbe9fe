"""How lines of noise are drawn, and the search for where they cross into B.

A line's paths differ only in c, the *push* along the most likely noise. Each path has a margin,
which is positive if it reaches B. This search looks for the push at which the margin is zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from ..stepping.noise import Noise

_KNOTS = 6
"""The number of knots on either side of a `Response`."""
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
        """The excess, which grows in proportion past the table, and is infinite with no knots."""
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
        """The guesses, kept within the bracket. An open one is left by strides that double."""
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


# How lines are drawn, so that a few of them do not carry the whole probability.
#
# Plain lines are standard normal across the most likely noise. Transitions are not: they vary more
# along some directions, and some happen at other moments. Lines are drawn more like transitions,
# and each counts with its likelihood ratio.

_CENTRE, _USES = 5, 8
_COVERED = 1.5
"""A noise needs no lines of its own unless transitions are this many times as dense there."""
_FAVOUR, _LEAST_ODDS = 2.0, 0.01
"""Lines at other moments vary more, so they get more than their share."""


def line_uniforms(stream: Noise, lines: np.ndarray, use: int) -> np.ndarray:
    """A number in (0, 1) for each line, and another for each `use` from 1 to 7."""
    return stream.uniforms(_USES * lines + use)


@dataclass(frozen=True)
class Frame:
    """A mixture of normal distributions. The first has no mean, and the others have unit variance.

    Attributes:
        directions: Noises. The first is that of the lines, and all others are at right angles to
            it. The next are orthonormal, and have the `spreads`. The rest are the other means.
        spreads: The standard deviations of the first distribution.
        odds: Of each other distribution against the first.
        pushes: For each of those, by how much its lines are expected to cross sooner or later.
    """

    directions: np.ndarray
    spreads: np.ndarray
    odds: np.ndarray
    pushes: np.ndarray

    @classmethod
    def along(cls, noise: np.ndarray, soft: np.ndarray, spreads: np.ndarray) -> "Frame":
        """Lines along the most likely `noise`, with the `spreads` along the noises `soft`."""
        directions = np.concatenate([[noise / (np.linalg.norm(noise) or 1.0)], soft])
        return cls(directions, spreads, np.empty(0), np.empty(0))

    def covering(self, noise: np.ndarray, length: float) -> "Frame":
        """A frame with lines through `noise` too. That just reaches B, as does a push of
        `length` alone.
        """
        push = float(np.vdot(noise, self.directions[0]))
        mean = noise - push * self.directions[0]
        parts = np.stack([self._rows @ mean.ravel(), np.zeros(len(self._rows))])
        here, at_origin = self._log_density(parts)
        wanted = np.exp((length**2 - np.vdot(noise, noise)) / 2)
        drawn = np.exp(here - at_origin - np.vdot(mean, mean) / 2)
        if wanted <= _COVERED * drawn:
            return self
        return replace(
            self,
            directions=np.concatenate([self.directions, [mean]]),
            odds=np.append(self.odds, max(_FAVOUR * (min(wanted, 1.0) - drawn), _LEAST_ODDS)),
            pushes=np.append(self.pushes, push - length),
        )

    def lines(self, stream: Noise, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lines that are made from the noise of the segments with these numbers.

        Returns:
            For each: the factors on `directions` that give its noise at a push of zero, the
            logarithm of its likelihood ratio, and its entry of `pushes`.
        """
        own, soft = stream.components(lines, self._rows), slice(1, 1 + len(self.spreads))
        running = np.cumsum([1.0, *self.odds])
        chosen = np.searchsorted(running, running[-1] * line_uniforms(stream, lines, _CENTRE))
        factors = np.zeros(own.shape)
        factors[:, 0] = -own[:, 0]
        factors[:, soft] = own[:, soft] * (self.spreads - 1) * (chosen == 0)[:, np.newaxis]
        factors[:, soft.stop :] = chosen[:, np.newaxis] == 1 + np.arange(len(self.odds))
        log_ratios = -self._log_density(own + factors @ self._products)
        return factors, log_ratios, np.append(0.0, self.pushes)[chosen]

    @property
    def width(self) -> int:
        """The normals of a step."""
        return int(self.directions.shape[2])

    def log_weight(self, normals: np.ndarray) -> float:
        """The rough log weight of the line of a path that these normals take to B."""
        parts = self._rows[:, : normals.size] @ normals.ravel()
        return float(log_ndtr(-parts[0]) - self._log_density(parts[np.newaxis])[0])

    @property
    def _rows(self) -> np.ndarray:
        return self.directions.reshape(len(self.directions), self.directions[0].size)

    @cached_property
    def _products(self) -> np.ndarray:
        return np.asarray(self._rows @ self._rows.T)

    def _log_density(self, parts: np.ndarray) -> np.ndarray:
        """The log density over that of plain lines, given the products with `directions`."""
        last = 1 + len(self.spreads)
        widened = parts[:, 1:last] ** 2 * (1 - self.spreads**-2) / 2 - np.log(self.spreads)
        shifted = parts[:, last:] - np.diag(self._products)[last:] / 2 + np.log(self.odds)
        terms = np.column_stack([widened.sum(axis=1), shifted])
        return np.asarray(logsumexp(terms, axis=1) - np.log1p(self.odds.sum()))
