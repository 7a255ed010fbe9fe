"""The estimate at one parameter point, with its error bar."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import intervals
from .rates import Rate, late_rate
from .realization import Estimator, Realization, TransitionPath
from .weights import effective_size

_CARRYING, _AMPLE = 8, 20
"""How many realizations must carry the mean for an error bar, and how many make a firm one. Of a
small sample, a third and a half will do."""
_HITS, _AMPLE_HITS = 10, 50
"""The like limits for the weighted hits of the guided methods."""
_EARLY_HITS = 5
"""How many must carry the probability of a shorter horizon."""
_LONGEST_TRANSITION = 0.1
"""The share of the horizon that a transition may take, for AMS to give a probability."""
_SURE = 0.9
"""A level that so many paths pass lies too near the start to have a return time."""


@dataclass(frozen=True, repr=False)
class Statistics:
    """The realizations at one parameter point, and their statistics.

    A statistic that the realizations at hand do not determine is NaN.

    Attributes:
        settings: Every setting of this point, by section and key.
        realizations: The finished ones, in order.
        requested: How many realizations the run is to have.
        estimator: How the realizations are to be read.
        swept: The values that the sweep gives this point.
        notes: What the set-up had to warn of.
        error: Why this point failed, if it did.
        status: What the set-up found, such as the unit of time.
    """

    settings: Mapping[str, Mapping[str, Any]]
    realizations: tuple[Realization, ...]
    requested: int
    estimator: Estimator
    swept: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    error: str | None = None
    status: Mapping[str, Any] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, and swept keys of other sections as "section.key"."""
        model = {key: value for key, value in self.settings["model"].items() if key != "name"}
        return model | {key: v for key, v in self.swept.items() if not key.startswith("model.")}

    @property
    def method(self) -> str:
        """The one that was used, which the set-up may have chosen."""
        return str(self._choice["method"])

    @property
    def score(self) -> str:
        """The one that was used, if the method is steered by any."""
        return str(self._choice["score"])

    @property
    def reason(self) -> str:
        """Why this method and score were used, if the job did not ask for just these."""
        return str(self._choice.get("reason", ""))

    @property
    def pilot_steps(self) -> int:
        """What it took to choose the method and to learn the score. `steps` leaves them out."""
        return int(self._choice.get("pilot_steps", 0))

    @property
    def engine(self) -> str | None:
        return self.realizations[0].engine if self.realizations else None

    @property
    def solver(self) -> str | None:
        """What [solver] kind came to, if the run says."""
        return self.status.get("solver")

    @property
    def petsc_options(self) -> list[str]:
        """The sets of PETSc's options that the launches of the run had."""
        return list(self.status.get("petsc_options", ()))

    @property
    def missing(self) -> list[int]:
        """The numbers of the realizations that have not finished."""
        return sorted(set(range(self.requested)) - {each.index for each in self.realizations})

    @property
    def estimates(self) -> np.ndarray:
        """The realizations' estimates of the probability."""
        values = self._collect("estimate")
        return (
            self._probability(_rate(values, self._collect("cycle_time")))
            if self.estimator.is_rate
            else values
        )

    @property
    def mean(self) -> float:
        """The estimate of the probability. AMS gives none if its transitions are slow."""
        return float(self._probability(self._centre))

    @property
    def standard_error(self) -> float:
        """NaN unless the sample supports one."""
        if self.lacks_error_bar:
            return np.nan
        if self.estimator.is_binomial and self.realizations:
            return float(np.sqrt(self.mean * (1 - self.mean) / self._trials))
        unseen = self._unseen
        if self.estimator.is_rate and 0 < self.mean < 1:
            unseen = (1 - self.mean) * self._centre * self.transition_time / 4
        if tree := self._tree:
            return float(self.mean * np.sqrt(tree[intervals.VARIANCE]))
        return float(np.sqrt(self.variance / max(len(self.realizations), 1) + unseen**2))

    @property
    def lacks_error_bar(self) -> bool:
        """Whether the run is unfinished, or too few carry its mean to show its error."""
        estimates = {each.estimate for each in self.realizations}
        # Splitting has few values to give with few trajectories, so realizations may tie by chance.
        is_tie = len(estimates) == 1 < len(self.realizations) and 0 < min(estimates) < 1
        is_unfinished = len(self.realizations) < self.requested
        return (
            is_unfinished
            or (is_tie and self.estimator.is_steered)
            or self._is_thin(3, _CARRYING, _HITS)
        )

    @property
    def is_skewed(self) -> bool:
        """Whether a few realizations, hits or lines carry the mean, so that more are called for."""
        return self._is_thin(2, _AMPLE, _AMPLE_HITS)

    @property
    def carriers(self) -> tuple[float, int, str]:
        """How many of how many carry the mean in effect, and what those are."""
        if self.estimator.follows_lines:
            return self.effective_sample_size, self._lines, "lines"
        if self.estimator.is_tilted:
            return self.effective_sample_size, len(self.pooled_hits()[1]), "hits"
        return effective_size(self._collect("estimate")), len(self.realizations), "realizations"

    @property
    def leaves_out_early_hits(self) -> bool:
        """Whether some lines reach B before their crossing, and the estimate lacks those hits."""
        return bool(self.tally("early_hits").sum() > self.tally("early_counted").sum())

    @property
    def sample_error(self) -> float:
        """The relative error that the sample shows, whether or not it supports that."""
        if self.estimator.is_binomial or not self._centre > 0 or len(self.realizations) < 2:
            return self.relative_error
        if self.estimator.is_rate and np.isfinite(self.relative_error):
            return float(np.sqrt(self.variance / len(self.realizations)) / self.mean)
        return float(
            np.sqrt(self._sample.var(ddof=1) / len(self._sample) + self._unseen**2) / self._centre
        )

    @property
    def error_source(self) -> str | None:
        """What the standard error rests on; None if there is none."""
        if not np.isfinite(self.standard_error):
            return None
        if self.estimator.is_binomial:
            return "independent paths"
        return "family tree" if self._tree else "realizations"

    @property
    def variance(self) -> float:
        """The sample variance of one realization's estimate."""
        if len(self.realizations) < 2:
            return np.nan
        horizon = self.settings["event"]["horizon"] - self.transition_time
        slope = horizon * (1 - self.mean) if self.estimator.is_rate else 1.0
        return float(slope**2 * self._sample.var(ddof=1)) if slope else 0.0

    @property
    def relative_error(self) -> float:
        """The standard error over the mean."""
        return self.standard_error / self.mean if self.mean > 0 else np.nan

    @property
    def sigma0(self) -> float:
        """The compensated variance σ √N / (μ √|ln μ|), which is one for a perfect score."""
        if not 0 < self.mean < 1:
            return np.nan
        trajectories = self.settings["sampling"]["trajectories"]
        return float(np.sqrt(self.variance * trajectories / -np.log(self.mean)) / self.mean)

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% confidence interval. With no hits it runs from zero to an upper bound.

        If the sample supports no error bar, it runs up to one.
        """
        low, high = np.clip(
            self._probability(np.array(self._bounds), np.array([1.5, 0.5])), 0.0, 1.0
        )
        return float(low), float(high)

    @property
    def mean_first_passage_time(self) -> float:
        """The mean time until tipping, from AMS; NaN for the other methods."""
        return float(_rate(1.0, self._centre)) if self.estimator.is_rate else np.nan

    @property
    def mean_first_passage_interval(self) -> tuple[float, float]:
        """The 95% confidence interval of the mean first passage time."""
        if not self.estimator.is_rate:
            return np.nan, np.nan
        longest, shortest = _rate(1.0, np.maximum(self._bounds, 0.0))
        return float(shortest), float(longest)

    @cached_property
    def transition_time(self) -> float:
        """The mean duration of a transition, from AMS; zero for the other methods."""
        times, weights = self.pooled_hits() if self.estimator.is_rate else np.empty((2, 0))
        return float(np.average(times, weights=weights)) if weights.any() else 0.0

    @property
    def rate(self) -> float:
        """The rate of tipping, once the start is forgotten; NaN if the run does not show it."""
        if self.estimator.is_rate:
            return self._centre if self._centre > 0 else np.nan
        return found.value if isinstance(found := self._late_rate, Rate) else np.nan

    @property
    def rate_error(self) -> float:
        """The standard error of the `rate`."""
        if not self.estimator.is_rate:
            return found.error if isinstance(found := self._late_rate, Rate) else np.nan
        if self.lacks_error_bar or len(self._sample) < 2 or not 0 < self._centre < np.inf:
            return np.nan
        return float(self._sample.std(ddof=1) / np.sqrt(len(self._sample)))

    @property
    def lacks_rate(self) -> str | None:
        """Why it has no rate from the slope of p(t), and so no return times."""
        return found if isinstance(found := self._late_rate, str) else None

    @property
    def effective_sample_size(self) -> float:
        """The number of equal hits that would be as good, for importance and lines; else NaN."""
        if not self.estimator.is_tilted or not self.realizations:
            return np.nan
        return effective_size(self.pooled_hits()[1])

    @property
    def correction(self) -> float:
        """The ratio of the estimate to that in the basis alone; NaN without `full_lines`."""
        uncorrected = self.tally("uncorrected").sum()
        return float(self.estimates.sum() / uncorrected) if uncorrected > 0 else np.nan

    @property
    def correction_error(self) -> float:
        """The standard error of the `correction`, as of any ratio of two means."""
        uncorrected = self.tally("uncorrected")
        if len(uncorrected) < 2 or not uncorrected.any():
            return np.nan
        deviations = (self.estimates - self.correction * uncorrected) / uncorrected.mean()
        seen = deviations.std(ddof=1) / np.sqrt(len(deviations))
        return float(np.hypot(seen, self._unseen / uncorrected.mean()))

    def tally(self, name: str) -> np.ndarray:
        """The tally of this name in each realization, and zero for those that lack it."""
        return np.array([each.tallies.get(name, 0.0) for each in self.realizations], float)

    @property
    def extinct(self) -> int:
        """How many realizations died out. They count as zeros in the mean."""
        return int(self._collect("extinct").sum())

    @property
    def steps(self) -> int:
        return int(self._collect("steps").sum())

    @property
    def sampling_seconds(self) -> float:
        """The wall time of the realizations, summed."""
        return float(self._collect("seconds").sum())

    @property
    def peak_bytes(self) -> int:
        """The most that the stored states of a realization have taken."""
        return max((each.peak_bytes for each in self.realizations), default=0)

    @property
    def paths(self) -> list[TransitionPath]:
        """The kept transition paths of all realizations, weighted as shares of their mean."""
        count = len(self.realizations)
        return [
            replace(path, weight=path.weight / count)
            for each in self.realizations
            for path in each.paths
        ]

    def pooled_hits(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and weights of all realizations' hits."""
        times = np.concatenate([[], *(each.hit_times for each in self.realizations)])
        return times, np.concatenate([[], *(each.hit_weights for each in self.realizations)])

    def probability_by(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The probability of reaching B by each of `times`, and its standard error.

        Both are NaN at a time by which too few paths have reached B to tell.
        """
        moments, horizon = np.asarray(times, float), self.settings["event"]["horizon"]
        if not self.estimator.is_rate and (moments > horizon * (1 + 1e-12)).any():
            raise ValueError(f"the run says nothing about times past its horizon, {horizon:g}")
        if self.settings["event"]["at_horizon"] and (moments < horizon * (1 - 1e-12)).any():
            raise ValueError(f"with at_horizon, the run speaks only of the time {horizon:g}")
        return _means_and_errors(self._by, moments)

    def probability_above(self, levels: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The probability if the job's level were each of `levels`, and its standard error."""
        if not has_curve(self):
            raise ValueError(
                "the run has no curve over the levels. That takes finished realizations of "
                'method = "monte_carlo", or of "tams" with score = "coordinate" and a model that '
                "has no score of its own"
            )
        wanted, level = np.asarray(levels, float), self.settings["event"]["level"]
        if not (sign_of(self) * (wanted - level) <= 1e-12 * abs(level)).all():
            raise ValueError(f"the run says nothing about levels beyond its own, {level:g}")
        return _means_and_errors(self._above, wanted)

    def return_time(self, levels: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The mean time until each of `levels` is first passed, and its standard error.

        It needs a settled rate of tipping. It is NaN for a level that nearly all paths pass.
        """
        if not isinstance(rate := self._late_rate, Rate):
            raise ValueError(f"there is no return time, because {rate}; see probability_above")
        event, (chances, errors) = self.settings["event"], self.probability_above(levels)
        # A lower level is passed with a lag between none and that of the job's own.
        first = event["average_over"] or 0.0
        lag, doubt = (first + rate.lag) / 2, abs(rate.lag - first) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            counts = -np.log1p(-np.where(chances < _SURE, chances, np.nan))
            waits = (event["horizon"] - lag) / counts
            unknown = doubt * (1 / counts - 1)
            spreads = np.hypot(waits * errors / ((1 - chances) * counts), unknown)
        is_own = np.isclose(chances, self.mean, rtol=1e-9, atol=0)
        return np.where(is_own, rate.passage, lag + waits), np.where(
            is_own, rate.passage_error, spreads
        )

    @cached_property
    def _late_rate(self) -> Rate | str:
        event = self.settings["event"]
        first, horizon = event["average_over"] or 0.0, event["horizon"]
        if self.settings["forcing"] or self.status.get("is_timed"):
            return "the model changes with time"
        if event["at_horizon"] or first >= horizon:
            return "only the last step counts"
        if self.estimator.is_rate:
            return "AMS follows no path to the horizon"
        if not self.mean > 0 or self.lacks_error_bar:
            return "the probability has no error bar"
        trials, step = self._trials * self.estimator.is_binomial, self.settings["stepping"]["step"]
        return late_rate(self.realizations, trials, first, horizon, step)

    def _is_thin(self, parts: int, realizations: int, hits: int) -> bool:
        if self.estimator.is_binomial or not 0 < self._centre < np.inf:
            return False
        carrying, among, what = self.carriers
        enough = {
            "realizations": min(among / parts, realizations),
            "lines": min(among / parts, hits),
        }
        return carrying < enough.get(what, hits)

    def _above(self, level: float) -> tuple[float, float]:
        """The estimate and its error if the level had been `level`."""
        sign, realizations = sign_of(self), []
        for each in self.realizations:
            passed = each.peak_weights[sign * each.peaks > sign * level].sum()
            realizations.append(_with_estimate(each, min(each.estimate + passed, 1.0)))
        return _estimate(replace(self, realizations=tuple(realizations)))

    def _by(self, time: float) -> tuple[float, float]:
        """The estimate and its error if the horizon had been `time`."""
        event, cut = self.settings["event"], time * (1 + 1e-12)
        settings = {**self.settings, "event": {**event, "horizon": time}}
        if self.estimator.is_rate:
            return _estimate(replace(self, settings=settings))
        if cut < (event["average_over"] or 0.0) or cut < 0:  # no hit counts yet
            return 0.0, 0.0
        realizations = []
        for each in self.realizations:
            kept = each.hit_times <= cut
            hits = replace(each, hit_times=each.hit_times[kept], hit_weights=each.hit_weights[kept])
            realizations.append(_with_estimate(hits, float(hits.hit_weights.sum())))
        early = replace(self, settings=settings, realizations=tuple(realizations))
        is_few = not self.estimator.is_binomial and (
            effective_size(early.pooled_hits()[1]) < _EARLY_HITS
            or early._is_thin(3, _CARRYING, _HITS)
        )
        if not early.mean > 0 or (is_few and cut < event["horizon"]):
            return np.nan, np.nan
        return _estimate(early)

    def _collect(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in self.realizations], float)

    @property
    def _choice(self) -> Mapping[str, Any]:
        return self.status.get("choice") or self.settings["sampling"]

    @property
    def _tree(self) -> dict[str, float]:
        """The tallies of a lone realization, if they give its error."""
        tallies = self.realizations[0].tallies if len(self.realizations) == 1 else {}
        return tallies if intervals.VARIANCE in tallies else {}

    @property
    def _trials(self) -> int:
        return int(self._collect("plain_trials").sum())

    @property
    def _lines(self) -> int:
        """The number of lines that the estimate rests on; full ones, if it has any."""
        key = "full_lines" if self.tally("full_paths").any() else "trajectories"
        return len(self.realizations) * int(self.settings["sampling"][key])

    @property
    def _unseen(self) -> float:
        """An error that the spread of a few lines does not show.

        The estimated crossings are off by about a hundredth of a line's chance. A rare line makes
        up for that by counting twice or not at all, and a small sample may lack such a line. It may
        also lack those that count for nothing because they leave B again.
        """
        if not self.estimator.follows_lines or not self.realizations:
            return 0.0
        leaving = self.tally("late_misses").mean() / self.settings["sampling"]["trajectories"]
        return float(self._centre * min(max(0.01, leaving), 1 / self._lines))

    @cached_property
    def _sample(self) -> np.ndarray:
        """Independent values whose mean is the probability or, for AMS, the transition rate."""
        values = self._collect("estimate")
        if not self.estimator.is_rate or not len(values):
            return values
        # A mean of ratios would be biased. These are the ratio of the means, linearized.
        cycles = self._collect("cycle_time")
        if cycles.mean() == 0:
            return np.full(len(values), np.inf)
        return (values - values.mean() * (cycles / cycles.mean() - 1)) / cycles.mean()

    @property
    def _centre(self) -> float:
        return float(self._sample.mean()) if self.realizations else np.nan

    @property
    def _bounds(self) -> tuple[float, float]:
        """The interval for the mean of `_sample`."""
        if not self.realizations or self._centre == np.inf:
            return self._centre, self._centre
        if len(self.realizations) < self.requested:  # short realizations finish first
            return 0.0, np.inf
        values, scale = self._collect("estimate"), self._collect("cycle_time").mean() or 1.0
        all_or_none = (values == 0).all() or (
            not self.estimator.is_rate and np.allclose(values, 1, atol=1e-12, rtol=0)
        )
        if self.estimator.is_binomial or all_or_none:
            low, high = intervals.binomial(round(values.mean() * self._trials), self._trials)
            return low / scale, high / scale
        # An unbiased estimate that is never negative exceeds 20 times the truth in under 5%.
        by_markov = self._centre / 20, np.inf
        if self.lacks_error_bar:
            return by_markov
        if tree := self._tree:
            return intervals.tree_interval(self._centre, tree)
        if self._unseen and len(values) > 1:
            is_even = not np.ptp(values) > 1e-9 * self._centre
            ends = np.array((self._centre,) * 2 if is_even else intervals.widest(values))
            below, above = np.hypot(ends - self._centre, 2 * self._unseen).tolist()
            # The next line might be as heavy as the heaviest so far, which the spread understates.
            heaviest = self.pooled_hits()[1].max() / len(values) - self._centre / self._lines
            return self._centre - below, self._centre + above + max(heaviest, 0.0)
        if len(values) < 2 or not self._sample.var() > 0:
            return by_markov
        return intervals.widest(self._sample)

    def _probability(self, value: Any, lags: Any = 1.0) -> Any:
        """AMS gives a rate. It acts from about one transition's time after the start."""
        if not self.estimator.is_rate:
            return value
        horizon, lag = self.settings["event"]["horizon"], self.transition_time
        is_short = lag <= _LONGEST_TRANSITION * horizon
        return -np.expm1(-(horizon - lags * lag if is_short else np.nan * lags) * value)


def sign_of(result: Statistics) -> float:
    """The side of the level on which B lies: 1 for above, and -1 for below."""
    return -1.0 if result.settings["event"]["direction"] == "below" else 1.0


def has_curve(result: Statistics) -> bool:
    """Whether it gives the probabilities of other levels."""
    return bool(result.realizations) and all(len(each.peaks) for each in result.realizations)


def _estimate(result: Statistics) -> tuple[float, float]:
    return result.mean, result.standard_error


def _with_estimate(realization: Realization, estimate: float) -> Realization:
    """A copy with the estimate of another event, whose error the family tree does not give."""
    tallies = dict(realization.tallies)
    if not np.isclose(estimate, realization.estimate, rtol=1e-12, atol=0):
        tallies.pop(intervals.VARIANCE, None)
    return replace(realization, estimate=estimate, tallies=tallies)


def _means_and_errors(
    find: Callable[[float], tuple[float, float]], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    parts = list(map(find, values.ravel()))
    means, errors = np.reshape(parts, (-1, 2)).T
    return means.reshape(values.shape), errors.reshape(values.shape)


def _rate(count: Any, time: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.divide(count, time)
