"""Direct Monte Carlo: the share of independent paths that reach B."""

import numpy as np

from ..stepping.engine import Engine
from ..stepping.noise import Stream
from ..stepping.segments import Mark, Plan
from .sampler import Design, Outcome, Run, Sampler


class MonteCarlo(Sampler):
    """If the design tilts the noise, each hit counts with its likelihood ratio."""

    saved = ("hit_segments", "hit_steps", "hit_ratios")

    def __init__(self, engine: Engine, stream: Stream, design: Design) -> None:
        super().__init__(engine, stream, design)
        self.hit_segments, self.hit_steps = np.empty((2, 0), np.int64)
        self.hit_ratios = np.empty(0)

    def run(self) -> Run:
        design = self.design
        plan = Plan(design.last_step, Mark.END, keep_states=False, tilt=design.tilt)
        while (missing := design.trajectories - len(self.genealogy)) > 0:
            count = min(missing, self.engine.batch_size(design.last_step))
            segments, result = self.genealogy.start(count, plan)
            hit = result.reached
            self.hit_segments = np.concatenate([self.hit_segments, segments[hit]])
            self.hit_steps = np.concatenate([self.hit_steps, result.end_steps[hit]])
            self.hit_ratios = np.concatenate([self.hit_ratios, np.exp(result.log_weights[hit])])
            yield
        return Outcome(
            estimate=float(self.hit_ratios.sum()) / design.trajectories,
            hit_segments=self.hit_segments,
            hit_steps=self.hit_steps,
            hit_weights=self.hit_ratios / design.trajectories,
            plain_trials=design.trajectories if design.tilt is None else 1,
        )
