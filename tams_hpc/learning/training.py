"""Learning a score in a few rounds, each of which runs pilots and then fits all paths so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri, xlogy

from ..farm.collective import on_root
from ..messages import say
from ..stepping.engine import UnlearnableError
from ..stepping.noise import Noise
from .committor import Committor, Paths
from .features import Features
from .fit import fitted
from .pilots import Pilot, PilotRunner, Pilots
from .score import LearnedScore

FULL_EFFORT = 9.0
"""The realizations whose steps a training takes, roughly, if it is not told to take fewer."""

_RAISED_ROUNDS, _TAMS_ROUNDS = 2, 4
_FEWEST_TRAJECTORIES, _MOST_TRAJECTORIES = 16, 200
_FEWEST_RAISED, _MOST_RAISED = 100, 1000
"""The paths in a raised noise of one round."""
_EXAMPLES = 30_000
_VERY_RARE, _RARE_ROUNDS, _RARE_EXAMPLES = 1e-8, 2, 120_000
"""The errors of a fit add up from B down to the start, and raised noise says little of the lowest
levels. So below this probability there are more pilots of TAMS, fitted with more examples."""


@dataclass(frozen=True)
class TrainingResult:
    """What a training came to.

    Attributes:
        score: None if it is no better than the default score.
        failure: Why, in that case.
        findings: What the report shows, in terms that JSON has. See docs/methods.md.
    """

    score: LearnedScore | None
    steps: int
    failure: str = ""
    findings: dict[str, Any] | None = None


def learn(runner: PilotRunner, stream: Noise, effort: float = FULL_EFFORT) -> TrainingResult:
    """`effort` is in realizations. The result is the same on any team."""
    pilots = Pilots(runner, stream)
    try:
        return _Training(runner, pilots, effort).run()
    except UnlearnableError as error:
        return TrainingResult(None, pilots.steps + runner.engine.steps, str(error))


class _Training:
    def __init__(self, runner: PilotRunner, pilots: Pilots, effort: float) -> None:
        self._runner, self._pilots = runner, pilots
        self._size = runner.options.trajectories * effort / FULL_EFFORT
        self._raised: list[Paths] = []
        self._split: list[Paths] = []

    def run(self) -> TrainingResult:
        pilots = self._pilots
        say("learning the score: looking for a noise with which paths reach B")
        noise_scale = pilots.noise_scale()
        features = pilots.survey(noise_scale or 1.0)
        if features is None:
            raise UnlearnableError("the paths have too few steps to learn from")
        committor = None if noise_scale is None else self._from_raised_noise(features, noise_scale)
        if committor is None:
            noise_scale, committor = None, self._from_splitting(features)
        if committor is None:
            raise UnlearnableError("no pilot reached B, so there was nothing to learn from")

        say("learning the score: checking it on new paths")
        check = pilots.splitting(
            features, committor, self._trajectories(1.0 if noise_scale else 1.5)
        )
        held_out = [check.paths]
        if noise_scale is not None:
            count = sum(len(each.hits) for each in self._raised) // 8
            held_out += filter(
                None, [pilots.plain(features, noise_scale, max(count, _FEWEST_RAISED // 2))]
            )
        score = LearnedScore(features, committor, check.paths.chance)
        return on_root(
            self._runner.team, partial(self._judged, score, check, held_out, noise_scale)
        )

    def _from_raised_noise(self, features: Features, noise_scale: float) -> Committor | None:
        # A realization takes at least about noise_scale² times the steps of its first paths.
        count, committor = 1.5 * self._size * min(noise_scale**2, 8), None
        for number in range(1 + _RAISED_ROUNDS):
            self._announce(number, f"paths with {noise_scale:.3g} times the noise")
            if committor is not None:
                before = self._pilots.steps
                pilot = self._pilots.splitting(features, committor, self._trajectories(1.0))
                self._split.append(pilot.paths)
                each = (self._pilots.steps - before) / self._trajectories(1.0) / features.event[-1]
                count = 1.3 * self._size * each
            count = int(np.clip(count, _FEWEST_RAISED, _MOST_RAISED))
            self._raised += filter(None, [self._pilots.plain(features, noise_scale, count)])
            if not any(each.hits.any() for each in self._raised):
                self._raised.clear()
                return None
            committor = self._fit(features, committor)
        is_very_rare = max(each.chance for each in self._split) < _VERY_RARE
        for number in range(_RARE_ROUNDS if is_very_rare else 0):
            self._announce(1 + _RAISED_ROUNDS + number, "a pilot of TAMS")
            pilot = self._pilots.splitting(features, committor, self._trajectories(1.0))
            self._split.append(pilot.paths)
            committor = self._fit(features, committor, examples=_RARE_EXAMPLES)
        return committor

    def _from_splitting(self, features: Features) -> Committor | None:
        committor = None
        for number in range(_TAMS_ROUNDS):
            self._announce(number, "a pilot of TAMS")
            pilot = self._pilots.splitting(features, committor, self._trajectories(1.5))
            self._split.append(pilot.paths)
            if committor is not None or pilot.outcome.estimate:
                committor = self._fit(features, committor, pilot)
        return committor

    def _fit(
        self,
        features: Features,
        earlier: Committor | None,
        pilot: Pilot | None = None,
        examples: int = _EXAMPLES,
    ) -> Committor:
        """The first guess is the `earlier` fit, or what a `pilot` found at each height."""
        sets = [Paths.joined(each) for each in (self._raised, self._split) if each]

        def guess(paths: Paths) -> np.ndarray:
            if earlier is not None:
                return earlier.indices(paths)
            weights = np.ones(len(paths.steps))
            if pilot is not None:
                passed = np.searchsorted(pilot.outcome.levels, paths.heights)
                weights = np.append(1.0, pilot.outcome.weights)[passed]
            chance = paths.chance if pilot is None else pilot.outcome.estimate
            return np.asarray(ndtri(np.minimum(chance / weights, 0.9)))

        return on_root(
            self._runner.team, lambda: fitted(features, sets, list(map(guess, sets)), examples)
        )

    def _judged(
        self, score: LearnedScore, check: Pilot, held_out: list[Paths], noise_scale: float | None
    ) -> TrainingResult:
        steps = self._pilots.steps
        if not check.outcome.estimate:
            return TrainingResult(None, steps, "the pilot that was to check it did not reach B")
        learned, default = relative_losses(score.committor, held_out)
        if not learned < default:
            losses = f"its log loss on new paths is {learned:.3g} beside {default:.3g}"
            return TrainingResult(None, steps, f"it does not foretell the hits better: {losses}")
        findings = {
            "loudness": noise_scale,
            "features": score.features.count,
            "is_linear": not len(score.committor.shapes.sharpness),
            "loss": learned,
            "coordinate_loss": default,
            **calibration(score, check),
            **early_warning(score, check.paths),
        }
        return TrainingResult(score, steps, findings=findings)

    def _trajectories(self, share: float) -> int:
        return int(np.clip(share * self._size, _FEWEST_TRAJECTORIES, _MOST_TRAJECTORIES))

    def _announce(self, number: int, what: str) -> None:
        say(f"learning the score: round {number + 1}, {what}")


_BINS, _PERIODS = 10, 8
_LATE = np.log(0.3)
"""The ln q above which a transition is under way, and no longer foretold."""


def relative_losses(committor: Committor, held_out: Sequence[Paths]) -> tuple[float, float]:
    """How poorly the committor and the default score foretell the hits; one is no skill at all.

    Splitting feels only the order of a score's values. So each is first turned into a chance, the
    share of hits among the points with a like value.
    """
    rows = []
    for paths in held_out:
        hits = paths.hits[paths.owners]
        if hits.any() and not hits.all():
            scores = committor.indices(paths), paths.heights, np.zeros(len(hits))
            learned, default, blind = (_binned_loss(each, hits) for each in scores)
            rows.append([learned / blind, default / blind])
    learned, default = np.mean(rows, axis=0).tolist() if rows else (1.0, 1.0)
    return learned, default


def _binned_loss(scores: np.ndarray, hits: np.ndarray) -> float:
    """Half the edges share out the hits evenly, and half the misses."""
    shares = np.arange(1, _BINS) / _BINS
    edges = [np.quantile(scores[each], shares, method="lower") for each in (hits, ~hits)]
    bins = np.searchsorted(np.unique(edges), scores)
    counts = np.array([np.bincount(bins, each) for each in (hits, ~hits)])
    return float(-xlogy(counts, counts / np.maximum(counts.sum(axis=0), 1)).sum())


def calibration(score: LearnedScore, pilot: Pilot) -> dict[str, np.ndarray]:
    """The chance of the clones at each level of a pilot: as predicted, and as it turned out."""
    weights = pilot.outcome.weights[: len(pilot.predicted)]
    predicted = np.minimum(pilot.predicted[: len(weights)] + score.floor, 1.0)
    return {"predicted": predicted, "observed": pilot.outcome.estimate / weights}


def early_warning(score: LearnedScore, paths: Paths) -> dict[str, np.ndarray]:
    """The change of each entry that goes with a tenfold chance, among points at a like time."""
    logs = log_ndtr(score.committor.indices(paths))
    are_early = (np.log(paths.chance) < logs) & (logs < _LATE)
    if are_early.sum() < 10 * _PERIODS:
        are_early = logs >= np.median(logs)
    table = np.column_stack([logs / np.log(10), paths.features])[are_early]
    periods = _PERIODS * paths.steps[are_early] // score.last_step
    for period in np.unique(periods):
        table[periods == period] -= table[periods == period].mean(axis=0)
    square, *products = table[:, 0] @ table
    return {"pattern": score.features.entries_of(np.array(products) / (square or 1.0))}
