"""Direct Monte Carlo, the share of independent paths that reach B, and its tilted form."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..results.realization import Estimator
from ..stepping.engine import Engine, Work
from ..stepping.noise import Noise
from ..stepping.segments import Ability, SaveAt, SegmentOptions, Segments
from .genealogy import Genealogy
from .mixture import Mixture
from .sampler import Outcome, Run, Sampler, SamplerOptions


class MonteCarlo(Sampler):
    """Independent paths from A, each to B or the horizon. `retired` has the misses' margins."""

    estimator = Estimator("Monte Carlo", is_binomial=True)
    saved = ("hit_segments", "hit_steps", "hit_ratios", "retired")

    def __init__(self, engine: Engine, stream: Noise, options: SamplerOptions) -> None:
        super().__init__(engine, stream, options)
        self.hit_segments, self.hit_steps = np.empty((2, 0), np.int64)
        self.hit_ratios, self.retired = np.empty((2, 0))

    def run(self) -> Run:
        options = self.options
        rules = SegmentOptions(options.last_step, SaveAt.END, keep_states=False, tilt=options.tilt)
        while (missing := options.trajectories - len(self.genealogy)) > 0:
            count = min(missing, self.engine.batch_size(options.last_step))
            segments, result = yield from self._start(count, rules)
            hit = result.reached
            self.hit_segments = np.concatenate([self.hit_segments, segments[hit]])
            self.hit_steps = np.concatenate([self.hit_steps, result.end_steps[hit]])
            self.hit_ratios = np.concatenate([self.hit_ratios, np.exp(result.log_weights[hit])])
            if options.keeps_peaks:
                self.retired = np.concatenate([self.retired, result.margins[~hit]])
            yield None
        return Outcome(
            estimate=float(self.hit_ratios.sum()) / options.trajectories,
            hit_segments=self.hit_segments,
            hit_steps=self.hit_steps,
            hit_weights=self.hit_ratios / options.trajectories,
            plain_trials=1 if self.estimator.is_tilted else options.trajectories,
            peaks=self._peaks(self.retired, np.full(len(self.retired), 1 / options.trajectories)),
        )

    def _start(self, count: int, rules: SegmentOptions) -> Work[tuple[np.ndarray, Segments]]:
        return self.genealogy.start(count, rules)


class ImportanceSampling(MonteCarlo):
    """A likely noise is added to each path's, and a hit counts with its likelihood ratio."""

    estimator = Estimator("importance sampling", is_tilted=True)
    needs = frozenset({Ability.ADJOINT})

    def run(self) -> Run:
        outcome: Outcome = yield from super().run()
        mixture = self.options.mixture
        return outcome if mixture is None else replace(outcome, ancestry=partial(self._of, mixture))

    def _start(self, count: int, rules: SegmentOptions) -> Work[tuple[np.ndarray, Segments]]:
        if (mixture := self.options.mixture) is None:
            return (yield from super()._start(count, rules))
        pushed = mixture.pushed(rules, self.stream, len(self.genealogy) + np.arange(count))
        segments, result = yield from super()._start(count, pushed)
        hit = result.reached
        ends = segments[hit], result.end_steps[hit]
        result.log_weights[hit] = mixture.log_weights(self.stream, *ends)
        return segments, result

    def _of(self, mixture: Mixture, hit: int) -> Genealogy:
        """The genealogy of the hit with this number."""
        segment = int(self.hit_segments[hit])
        pushes = mixture.drawn(self.stream, np.array([segment]))
        tilt = mixture.noises, mixture.tilt_factors(pushes)[0], mixture.delays[pushes].item()
        start = mixture.start_normals(self.stream, np.array([segment]))
        return Genealogy.of_one(self.engine, self.stream, segment, *tilt, start)
