"""Trajectory-Adaptive Multilevel Splitting (Lestang et al. 2018).

The rules for levels and ties are those of Bréhier et al. (2016), which make the estimate unbiased
for any number of trajectories and any score.

With a small model, an iteration's NumPy calls take longer than its steps. So here and in the
engine, array methods stand in for the functions that wrap them in Python.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..results.intervals import tree_tallies
from ..results.realization import Estimator
from ..stepping.engine import Engine, Work
from ..stepping.noise import Noise
from ..stepping.segments import IN_TARGET, PathPoints, SegmentOptions, Segments
from .genealogy import unkept
from .sampler import Outcome, Run, Sampler, SamplerOptions

PILOT_PATHS = 16


class Tams(Sampler):
    """The ensemble is kept as the last segment of each trajectory, and a table of records.

    Attributes:
        live: The number of each trajectory's last segment.
        peaks: Each trajectory's highest score.
        end_steps: The step at which each trajectory ended.
        ratios: How many trajectories each stands for: one, unless it survived thinning.
        records: The record highs above the current level, ordered by segment, then by time.
        owners: The segment that each record lies on.
        margins: How near each trajectory came to B.
        retired: The margins of those that were discarded, with the weights `retired_weights`.
    """

    estimator = Estimator("TAMS", is_steered=True)
    splits = True
    saved: ClassVar[tuple[str, ...]] = (
        "live", "peaks", "end_steps", "ratios", "owners", "levels", "weights",
        "margins", "retired", "retired_weights",
    )  # fmt: skip

    def __init__(self, engine: Engine, stream: Noise, options: SamplerOptions) -> None:
        super().__init__(engine, stream, options)
        self.live, self.end_steps, self.owners = np.empty((3, 0), np.int64)
        self.peaks, self.ratios, self.records = np.empty(0), np.empty(0), PathPoints.origins(0)
        self.levels: list[float] = []
        self.weights: list[float] = []
        self.margins, self.retired, self.retired_weights = np.empty(0), list[float](), list[float]()
        if options.storage == "intervals":
            self.genealogy.resolution = options.score_interval or 0.0
        self.rules = SegmentOptions(
            options.last_step,
            keep_states=options.storage in ("records", "intervals"),
            resolution=self.genealogy.resolution,
            thinning=options.thinning,
        )

    @classmethod
    def prepare(cls, engine: Engine, stream: Noise, options: SamplerOptions) -> SamplerOptions:
        if options.storage != "intervals" or options.score_interval is not None:
            return options
        # No fixed interval suits all models: on the ocean, most paths peak below 0.005.
        scores = engine.pilot(stream, PILOT_PATHS, SegmentOptions(options.last_step))
        peaks = np.maximum.reduceat(
            np.where(scores.points.scores == IN_TARGET, -np.inf, scores.points.scores),
            np.cumsum(scores.counts) - scores.counts,
        )
        lowest = scores.points.scores.min(where=np.isfinite(scores.points.scores), initial=np.inf)
        rise = np.median(peaks) - lowest
        return replace(options, score_interval=float(rise / 25) if rise > 0 else 0.005)

    @classmethod
    def states_held(cls, storage: str, records: float) -> float:
        return {"replay": 1.0, "ancestors": 0.5}.get(storage, records)

    def run(self) -> Run:
        yield from self._start_trajectories()
        discard, cap = self.options.discard or 1, self.options.max_iterations
        while (level := self._kth_lowest_peak(discard)) < IN_TARGET:
            if len(self.levels) == cap:
                return self._outcome(capped=True)
            (losers,) = (self.peaks <= level).nonzero()
            (survivors,) = (self.peaks > level).nonzero()
            if self.options.keeps_peaks:
                self.retired += self.margins[losers].tolist()
                self.retired_weights += [self._weight() / len(self.live)] * len(losers)
            self.levels.append(level)
            self.weights.append(self._weight() * len(survivors) / len(self.live))
            if not len(survivors):
                return self._outcome(extinct=True)
            self._drop_records(level)
            yield from self._replace(losers, survivors)
            yield None
        return self._outcome()

    def progress(self) -> str:
        hits = int((self.peaks == IN_TARGET).sum())
        return (
            f"after {len(self.levels)} iterations the weight is {self._weight():.3g}, and {hits} "
            f"of {len(self.live)} trajectories reach B"
        )

    def snapshot(self) -> dict[str, Any]:
        steps, scores, _ = self.records
        return {**super().snapshot(), "record_steps": steps, "record_scores": scores}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self.records = unkept(snapshot["record_steps"], snapshot["record_scores"])

    def _kth_lowest_peak(self, k: int) -> float:
        peaks = self.peaks.copy()
        peaks.partition(k - 1)
        return peaks.item(k - 1)

    def _start_trajectories(self) -> Work[None]:
        while (missing := self.options.trajectories - len(self.live)) > 0:
            count = min(missing, self.engine.batch_size(self.options.last_step))
            self._enlist(*(yield from self.genealogy.start(count, self.rules)))
            yield None

    def _enlist(self, segments: np.ndarray, result: Segments) -> None:
        self.live = np.concatenate([self.live, segments])
        self.peaks = np.concatenate([self.peaks, result.last_scores])
        self.end_steps = np.concatenate([self.end_steps, result.end_steps])
        self.margins = np.concatenate([self.margins, result.margins])
        self.ratios = np.concatenate([self.ratios, np.exp(result.log_weights)])
        self._add_records(segments, result)

    def _replace(self, losers: np.ndarray, survivors: np.ndarray) -> Work[None]:
        """Put clones of random survivors in the losers' places."""
        first = len(self.genealogy)
        choices = self.stream.uniforms(np.arange(first, first + len(losers)))
        chosen = survivors[(choices * len(survivors)).astype(np.int64)]
        parents = self.live[chosen]
        # All records left are above the level, so a parent's first is its first state above it.
        branch_points = self.records.take(self.owners.searchsorted(parents))
        storage = self.options.storage
        segments, result = yield from self.genealogy.branch(
            parents,
            branch_points,
            self.rules,
            checkpoint=not self.rules.keep_states,
        )
        self.live[losers], self.peaks[losers] = segments, result.last_scores
        self.end_steps[losers], self.margins[losers] = result.end_steps, result.margins
        if self.rules.thinning:
            # After thinning, a trajectory's only record is its entry into B.
            is_copy = branch_points.scores == IN_TARGET
            self.ratios[losers] = np.where(is_copy, self.ratios[chosen], np.exp(result.log_weights))
        self._add_records(segments, result)
        if storage == "replay":
            yield from self.genealogy.keep_checkpoints(self.live)
        elif storage == "ancestors":
            yield from self.genealogy.keep_checkpoints(self.genealogy.common_ancestors(self.live))

    def _add_records(self, segments: np.ndarray, result: Segments) -> None:
        self.owners = np.concatenate([self.owners, segments.repeat(result.counts)])
        self.records = self.records.then(result.points)

    def _drop_records(self, level: float) -> None:
        self.engine.release(self.records.handles.compress(self.records.scores <= level))
        (above,) = (self.records.scores > level).nonzero()  # faster than a mask for four arrays
        self.records, self.owners = self.records.take(above), self.owners[above]

    def _weight(self) -> float:
        return self.weights[-1] if self.weights else 1.0

    def _outcome(self, extinct: bool = False, capped: bool = False) -> Outcome:
        hit = self.peaks == IN_TARGET
        left = self.margins[:0] if extinct else self.margins[~hit]
        weights = np.append(self.retired_weights, np.full(len(left), self._weight() / len(hit)))
        shares = self._weight() / len(hit) * self.ratios[hit]
        return Outcome(
            estimate=self._weight() * float((hit * self.ratios).mean()),
            hit_segments=self.live[hit],
            hit_steps=self.end_steps[hit],
            hit_weights=shares,
            plain_trials=1 if self.options.thinning else len(hit),
            levels=np.array(self.levels),
            weights=np.array(self.weights),
            extinct=extinct,
            capped=capped,
            peaks=self._peaks(np.append(self.retired, left), weights),
            tallies={} if self.estimator.is_rate else self._tree(self.live[hit], shares),
        )

    def _tree(self, hits: np.ndarray, shares: np.ndarray) -> dict[str, float]:
        families = self.genealogy.founders(hits)
        return tree_tallies(families, shares, np.array(self.weights), len(self.live))
