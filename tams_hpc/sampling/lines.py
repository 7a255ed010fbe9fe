"""Line sampling (Koutsourelakis et al. 2004), and its correction by the full model.

Split a path's noise into its push c along the most likely noise, and the rest. The rest fixes a
*line*, and c is standard normal. If the line crosses into B at c*, its chance of B is Φ(-c*). The
mean of that chance over random lines is the probability.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import survivable
from ..farm.journal import Journal
from ..results.realization import Estimator
from ..results.weights import resample
from ..stepping.engine import Engine, Request, Work, drive
from ..stepping.noise import Noise
from ..stepping.segments import Ability, PathPoints, SaveAt, SegmentOptions
from .crossings import CrossingSearch, Frame, Response, line_uniforms, log_tail, push_with
from .genealogy import Genealogy
from .sampler import Outcome, Run, Sampler, SamplerOptions

TOLERANCE = 0.1
"""The tolerance of a `CrossingSearch`. It changes the variance a little, and never the mean."""

_PILOT_LINES = 6
_BEYOND, _LOTTERY, _BETWEEN, _BEFORE = range(1, 5)
"""What a line's uniform numbers are for. The frame takes the next."""


class Hits(NamedTuple):
    """Paths that reached B: their lines, their pushes, their steps and their weights."""

    lines: np.ndarray
    pushes: np.ndarray
    steps: np.ndarray
    weights: np.ndarray


class LinePaths:
    """Runs paths on some `lines` of a realization. Every call is collective over the group.

    A line is the noise of the segment with its number, changed as the `frame` says.

    Args:
        log: The margins and the steps of the paths that were run, two numbers for each. Those
            that it holds from the start are not run again.

    Attributes:
        count: How many paths it has been asked for.
        log_ratios: Of the likelihood of each line, which undoes the frame's favour.
        offsets: By how much each is expected to cross later than a plain one.
    """

    def __init__(
        self,
        engine: Engine,
        stream: Noise,
        frame: Frame,
        last_step: int,
        lines: np.ndarray,
        log: list[float],
    ) -> None:
        self._engine, self._stream, self._frame = engine, stream, frame
        self._last_step, self._lines, self._log, self.count = last_step, lines, log, 0
        self._factors, self.log_ratios, self.offsets = frame.lines(stream, lines)

    def search(self, search: CrossingSearch) -> Work[None]:
        while len(search.lines):
            search.enter((yield from self.run(search.lines, search.pushes))[0])

    def weigh(self, search: CrossingSearch) -> Work[tuple[Hits, int]]:
        """Hits whose weights add up, on average, to each line's chance of B above its known miss.

        One push is drawn from beyond the crossing, and counts with the chance of those pushes if it
        reaches B. The gap from the miss to the crossing gets a draw of that weight too, on as many
        lines as its own chance calls for. So a crossing that is a little off biases nothing.

        Returns:
            The hits, and on how many lines a push beyond the crossing was seen to leave B again.
        """
        beyond = log_tail(search.crossings)
        gaps = np.expm1(log_tail(search.misses) - beyond)
        lucky = np.flatnonzero(self._uniforms(_LOTTERY) < gaps)
        shares = np.append(self._uniforms(_BEYOND), 1 + (gaps * self._uniforms(_BETWEEN))[lucky])
        which = np.append(np.arange(len(beyond)), lucky)
        pushes = push_with(beyond[which] + np.log(shares))
        margins, steps = yield from self.run(which, pushes)
        is_hit = margins > 0
        weights = np.exp(beyond + self.log_ratios)[which]
        columns = self._lines[which], pushes, steps.astype(np.int64), weights
        is_further = (margins < search.shortfalls[which]) & (gaps[which] > 0)
        has_left = ~is_hit & (is_further | (pushes > search.hits[which]))
        return Hits(*(column[is_hit] for column in columns)), int(has_left.sum())

    def look_before(self, search: CrossingSearch, chosen: np.ndarray) -> Work[tuple[Hits, int]]:
        """Try each `chosen` line once with a push below its known miss.

        A third are pushed the opposite way, and the others less, by an amount that is even in its
        logarithm. A push that the model cannot take shows nothing, and is passed over.

        Returns:
            The hits, whose weights add up on average to the lines' chance of B down there, and how
            many lines were tried.
        """
        chosen = chosen[search.misses[chosen] > -np.inf]
        low, draws = search.misses[chosen], 3 * self._uniforms(_BEFORE)[chosen]
        scale, depths = np.maximum(low, 1.0), 3 - np.maximum(draws, 2)
        less = low - 0.25 / scale * (8 * scale**2) ** (draws / 2)
        pushes = np.where(draws < 2, less, -push_with(log_tail(abs(low)) + 3 * np.log(depths)))
        density = np.exp(-(less**2) / 2) / np.sqrt(2 * np.pi) * (less > -abs(low))
        near = 1.5 * density * (low - less) * np.log(8 * scale**2)
        weights = np.where(draws < 2, near, 9 * depths**2 * np.exp(log_tail(abs(low))))
        is_spread, before = self._engine.is_collective, self.count
        try:
            margins, steps = yield from self.run(chosen, pushes)
        except survivable(is_spread):
            del self._log[2 * before :]
            margins = steps = np.zeros(len(chosen))
            tried = 0
        else:
            tried = len(chosen)
        weights *= np.exp(self.log_ratios[chosen])
        columns = self._lines[chosen], pushes, steps.astype(np.int64), weights
        return Hits(*(column[margins > 0] for column in columns)), tried

    def run(self, which: np.ndarray, pushes: np.ndarray) -> Work[np.ndarray]:
        """The margins, and the steps taken, of a path on each of the lines at these places."""
        first, self.count = self.count, self.count + len(which)
        factors = self.factors(which, pushes)
        while (done := len(self._log) // 2 - first) < len(which):
            part = slice(done, done + self._engine.batch_size(self._last_step))
            options = SegmentOptions(
                self._last_step,
                SaveAt.END,
                keep_states=False,
                tilt=self._frame.directions,
                tilt_factors=factors[part],
            )
            lines = self._lines[which[part]]
            starts = PathPoints.origins(len(lines))
            paths = yield Request(self._engine, self._stream, starts, lines, options)
            self._log += np.column_stack([paths.margins, paths.end_steps]).ravel().tolist()
            yield None
        return np.reshape(self._log[2 * first : 2 * self.count], (-1, 2)).T

    def ceilings(self, centre: float, negligible: float) -> np.ndarray:
        """The pushes from which the lines count for this share of a plain one at `centre`."""
        least = log_tail(centre) + np.log(negligible) - self.log_ratios
        return np.asarray(np.maximum(push_with(least), 0.0))

    def factors(self, which: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        """The `SegmentOptions.tilt_factors` for these pushes."""
        factors = self._factors[which]
        factors[:, 0] += pushes
        return factors

    def _uniforms(self, use: int) -> np.ndarray:
        return line_uniforms(self._stream, self._lines, use)


def pilot_response(
    engine: Engine, stream: Noise, frame: Frame, length: float, last_step: int, journal: Journal
) -> Response:
    """The response of a few lines, whose crossings are expected near `length`. Collective."""
    lines = np.arange(_PILOT_LINES)
    paths = LinePaths(engine, stream, frame, last_step, lines, [])
    guesses = length + np.linspace(-1, 1, len(lines)) / max(length, 2.0)
    search, tried = CrossingSearch(guesses, None, TOLERANCE, paths.ceilings(length, 1e-12)), []
    while len(search.lines):
        journal.note(f"trying some lines: {len(search.lines)} left after {paths.count} paths")
        margins = drive(paths.run(search.lines, search.pushes))[0]
        tried.append([search.lines, search.pushes, margins])
        search.enter(margins)
    which, pushes, margins = np.hstack(tried)
    crossings = np.maximum(search.crossings, -length - 8)
    return Response.fitted(
        float(np.median(crossings)), margins, pushes - crossings[which.astype(int)]
    )


_BLOCK = 2000
"""How many lines are followed together."""
_CHECKED_EVERY = 10
_NEGLIGIBLE = 0.01
"""A crossing is not looked for where it would count for less than this share of a typical one."""
_NEGLIGIBLE_IN_FULL = 1e-9
"""The like limit for the full model, whose typical crossing a poor basis does not show."""
_LEAST_FAVOUR = 0.1
"""A line is drawn for the full model as if it had at least this share of the mean chance. The
basis may rule out a line on which the full model tips."""
_CHOICE = 8
"""The number of the uniform for that draw, which no line uses."""
_COUNTS = "search_paths", "late_misses", "early_checks", "early_hits"


class Lines(Sampler):
    """`trajectories` lines. `log` has the paths of an unfinished block, so none is run twice."""

    estimator = Estimator("line sampling", is_tilted=True, follows_lines=True)
    needs = frozenset({Ability.ADJOINT, Ability.REPLAY})
    saved = (
        "crossings", "log_chances", "hit_lines", "hit_pushes", "hit_steps", "hit_weights",
        "counts", "log",
    )  # fmt: skip

    def __init__(self, engine: Engine, stream: Noise, options: SamplerOptions) -> None:
        super().__init__(engine, stream, options)
        assert options.frame is not None
        assert options.response is not None
        self._frame, self._response = options.frame, options.response
        self.crossings, self.log_chances, self.hit_pushes, self.hit_weights = np.empty((4, 0))
        self.hit_lines, self.hit_steps = np.empty((2, 0), np.int64)
        self.counts, self.log = np.zeros(len(_COUNTS), np.int64), list[float]()

    @property
    def _hits(self) -> Hits:
        return Hits(self.hit_lines, self.hit_pushes, self.hit_steps, self.hit_weights)

    def run(self) -> Run:
        count = self.options.trajectories
        while (done := len(self.crossings)) < count:
            yield from self._follow(np.arange(done, min(done + _BLOCK, count)))
        outcome = self._outcome(self.engine, self._hits, 1 / count)
        outcome.tallies.update(zip(_COUNTS, self.counts.tolist(), strict=True))
        if self.options.full_engine is None:
            if early := outcome.tallies["early_hits"]:
                outcome.tallies["early_counted"] = early
            return outcome
        return (yield from self._corrected(outcome, self.options.full_engine))

    def _follow(self, lines: np.ndarray) -> Work[None]:
        response, paths = self._response, self._paths(self.engine, lines)
        most = paths.ceilings(response.centre, _NEGLIGIBLE)
        search = self._search(paths, response.centre + paths.offsets, most)
        yield from paths.search(search)
        search_paths = paths.count
        hits, late_misses = yield from paths.weigh(search)
        first = self.stream.realization * self.options.trajectories % _CHECKED_EVERY
        checked = np.flatnonzero((first + lines) % _CHECKED_EVERY == 0)
        early, tried = yield from paths.look_before(search, checked)
        early = early._replace(weights=_CHECKED_EVERY * early.weights)

        joined = map(np.concatenate, zip(self._hits, hits, early, strict=True))
        self.hit_lines, self.hit_pushes, self.hit_steps, self.hit_weights = joined
        self.crossings, self.log = np.append(self.crossings, search.crossings), []
        chances = log_tail(search.crossings) + paths.log_ratios
        self.log_chances = np.append(self.log_chances, chances)
        counts = search_paths, late_misses, tried, len(early.lines)
        self.counts = self.counts + counts

    def _corrected(self, rough: Outcome, engine: Engine) -> Run:
        """The full model's outcome, from lines that are drawn by their chance in the basis.

        Each counts with its full chance over that of being drawn, so the basis biases nothing.
        """
        favour = np.exp(self.log_chances - self.log_chances.max())
        favour = np.maximum(favour, _LEAST_FAVOUR * favour.mean())
        offset, wanted = self.stream.uniforms(np.array([_CHOICE]))[0], self.options.full_lines
        drawn, total = resample(favour, wanted, offset)
        lines, copies = np.unique(drawn, return_counts=True)

        engine.reset()
        paths, guesses = self._paths(engine, lines), np.maximum(self.crossings[lines], -8.0)
        most = paths.ceilings(max(self._response.centre, *guesses), _NEGLIGIBLE_IN_FULL)
        search = self._search(paths, guesses, most)
        yield from paths.search(search)
        hits, late_misses = yield from paths.weigh(search)

        shares = copies * total / (wanted * len(favour) * favour[lines])
        outcome = self._outcome(engine, hits, shares[np.searchsorted(lines, hits.lines)])
        outcome.tallies.update(
            rough.tallies,
            late_misses=rough.tallies["late_misses"] + late_misses,
            uncorrected=rough.estimate,
            full_paths=paths.count,
            full_steps=sum(self.log[1::2]),
        )
        return replace(outcome, sketch=rough)

    def _search(self, paths: LinePaths, guesses: np.ndarray, most: np.ndarray) -> CrossingSearch:
        """A transition at another moment feels only the part of a push that lies along it."""
        gains = np.clip(1 + paths.offsets / max(self._response.centre, 1.0), 0.1, 1.0)
        return CrossingSearch(guesses, self._response, TOLERANCE, most, gains)

    def _paths(self, engine: Engine, lines: np.ndarray) -> LinePaths:
        last_step = self.options.last_step
        return LinePaths(engine, self.stream, self._frame, last_step, lines, self.log)

    def _outcome(self, engine: Engine, hits: Hits, shares: np.ndarray | float) -> Outcome:
        weights = hits.weights * shares
        return Outcome(
            estimate=float(weights.sum()),
            hit_segments=hits.lines,
            hit_steps=hits.steps,
            hit_weights=weights,
            plain_trials=1,
            ancestry=self._ancestry(engine, hits),
        )

    def _ancestry(self, engine: Engine, hits: Hits) -> Callable[[int], Genealogy]:
        def of(hit: int) -> Genealogy:
            line, push = hits.lines[hit : hit + 1], hits.pushes[hit : hit + 1]
            (factors,) = self._paths(engine, line).factors(np.zeros(1, int), push)
            tilts = self._frame.directions
            return Genealogy.of_one(engine, self.stream, line.item(), tilts, factors)

        return of
