"""Genealogical particle analysis (Del Moral and Garnier 2005).

At evenly spaced times the particles are resampled in proportion to weight × exp(C · score), and
the weights are divided by what each particle was favoured by. That keeps every weighted sum
unbiased for any C, even one chosen from the particles themselves. A particle that reaches B adds
its weight to the estimate and leaves.
"""

import numpy as np

from ..results.realization import Estimator
from ..results.weights import resample
from ..stepping.engine import Engine
from ..stepping.noise import Noise
from ..stepping.segments import ORIGIN, PathPoints, SaveAt, SegmentOptions
from .genealogy import NO_PARENT
from .sampler import Outcome, Run, Sampler, SamplerOptions


class Gpa(Sampler):
    """The particles stand at `steps` and `scores` on the segments `live`."""

    estimator = Estimator("GPA", is_steered=True)
    saved = (
        "stage", "live", "steps", "scores", "weights", "hit_segments", "hit_steps", "hit_weights",
    )  # fmt: skip

    def __init__(self, engine: Engine, stream: Noise, options: SamplerOptions) -> None:
        super().__init__(engine, stream, options)
        count = options.trajectories
        self.stage, self.live = 0, np.full(count, NO_PARENT)
        self.steps, self.scores, self._handles = PathPoints.origins(count)
        self.weights = np.full(count, 1 / count)
        self.hit_segments, self.hit_steps = np.empty((2, 0), np.int64)
        self.hit_weights = np.empty(0)

    @classmethod
    def states_held(cls, storage: str, records: float) -> float:
        return 3.0

    def run(self) -> Run:
        last_step = self.options.last_step
        stages = min(self.options.selections + 1, last_step)
        if len(self._handles) != len(self.live):
            self._handles = np.full(len(self.live), ORIGIN)
        while self.stage < stages and len(self.live):
            chosen, weights = self._select() if self.stage else (slice(None), self.weights)
            self.stage += 1
            starts = PathPoints(self.steps, self.scores, self._handles).take(chosen)
            rules = SegmentOptions(last_step * self.stage // stages, SaveAt.END)
            segments, result = yield from self.genealogy.branch(self.live[chosen], starts, rules)
            hit = result.reached
            self.engine.release(np.concatenate([self._handles, result.points.handles[hit]]))
            self.hit_segments = np.concatenate([self.hit_segments, segments[hit]])
            self.hit_steps = np.concatenate([self.hit_steps, result.end_steps[hit]])
            self.hit_weights = np.concatenate([self.hit_weights, weights[hit]])
            self.live, self.weights = segments[~hit], weights[~hit]
            self.steps, self.scores, self._handles = result.points.take(~hit)
            yield None
        return Outcome(
            estimate=float(self.hit_weights.sum()),
            hit_segments=self.hit_segments,
            hit_steps=self.hit_steps,
            hit_weights=self.hit_weights,
            plain_trials=1,
        )

    def _select(self) -> tuple[np.ndarray, np.ndarray]:
        """The chosen particles, and their new weights."""
        count, strength = self.options.trajectories, self.options.selection_strength
        if strength is None:  # much stronger selection leaves a few particles with all the weight
            spread = self.scores.std()
            strength = 1 / spread if spread > 0 else 0.0
        favour = np.exp(strength * (self.scores - self.scores.max()))
        order = np.argsort(self.scores, kind="stable")
        offset = self.stream.uniforms(np.array([len(self.genealogy)]))[0]
        drawn, total = resample((self.weights * favour)[order], count, offset)
        return order[drawn], total / (count * favour[order[drawn]])
