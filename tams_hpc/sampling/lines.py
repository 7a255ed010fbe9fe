"""Line sampling (Koutsourelakis et al. 2004), and its correction by the full model.

Split a path's noise into its push c along the most likely noise, and the rest. The rest fixes a
*line*, and c is standard normal. If the line crosses into B at c*, its chance of B is Φ(-c*). The
mean of that chance over random lines is the probability.
"""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from ..results.estimator import Estimator
from ..results.weights import resample
from ..stepping.engine import Engine
from ..stepping.noise import Stream
from ..stepping.segments import Ability
from .crossings import CrossingSearch, log_tail
from .genealogy import Genealogy
from .line_paths import TOLERANCE, Hits, LinePaths
from .sampler import Outcome, Run, Sampler, SamplerOptions

_BLOCK = 2000
"""How many lines are followed together."""
_CHECKED_EVERY = 10
_NEGLIGIBLE = 0.01
"""A crossing is not looked for where it would count for less than this share of a typical one."""
_NEGLIGIBLE_IN_FULL = 1e-9
"""The same for the full model, whose typical crossing a poor basis does not show."""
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

    def __init__(self, engine: Engine, stream: Stream, options: SamplerOptions) -> None:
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

    def _follow(self, lines: np.ndarray) -> Generator[None, None, None]:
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
