"""Running one realization on a group of ranks."""

import time
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import ReplayError
from ..farm.stop import Interrupted
from ..problem.plan import Plan
from ..problem.problem import Problem
from ..results.realization import Realization, TransitionPath
from ..sampling.paths import transition_paths
from ..sampling.sampler import Outcome, Sampler
from ..stepping.checkpoint import Checkpoint, Slot
from ..stepping.engine import Engine, drive

SAMPLE_PATHS, _SAMPLE_POINTS = 8, 100
"""A stored run that keeps no paths still gets one to draw from each of its first realizations."""


class Prepared(NamedTuple):
    """A point as a group needs it to run its realizations."""

    problem: Problem
    plan: Plan
    engine: Engine

    def stride(self, has_sample: bool) -> int:
        """The `Slot.stride` of a realization."""
        settings = self.problem.settings
        if settings.sampling.keep_paths or not has_sample:
            return settings.sampling.path_stride if settings.sampling.keep_paths else 0
        is_brief = self.plan.estimator.is_rate  # beside the horizon
        return 1 if is_brief else max(settings.last_step // _SAMPLE_POINTS, 1)

    def sampler(self, number: int) -> Sampler:
        return self.plan.sampler(self.engine, self.problem.noise(number))

    def realize(self, slot: Slot) -> Realization | None:
        """Run or resume a realization, and store it. None if it was stopped. Collective."""
        checkpoint = self.engine.checkpoint(slot)
        with suppress(Interrupted):
            return checkpoint.kept(partial(self._realization, checkpoint))
        return None

    def _realization(self, checkpoint: Checkpoint) -> Realization:
        engine, slot = self.engine, checkpoint.slot
        sampler = self.sampler(slot.number)
        checkpoint.resume(sampler)
        outcome = drive(sampler.run(), partial(checkpoint.pause, sampler))
        checkpoint.pause(sampler, is_last=True)
        peak_bytes, paths = engine.peak_bytes, self._paths(sampler, outcome)
        tallies = outcome.tallies | engine.tallies()
        if sampler.genealogy.touches and not outcome.estimate:
            tallies["touches"] = sampler.genealogy.touches
        return Realization(
            index=sampler.stream.realization,
            engine=engine.name,
            estimate=outcome.estimate,
            extinct=outcome.extinct,
            capped=outcome.capped,
            plain_trials=outcome.plain_trials,
            cycle_time=float(outcome.cycle_steps * engine.clock.dt),
            steps=engine.steps,
            rescued_steps=engine.rescued(),
            seconds=time.monotonic() - checkpoint.begun,
            peak_bytes=peak_bytes,
            levels=outcome.levels,
            weights=outcome.weights,
            hit_times=engine.clock.times(outcome.hit_steps),
            hit_weights=outcome.hit_weights,
            paths=paths or (),
            lost_paths=paths is None,
            tallies=dict(sorted(tallies.items())),  # as when read
            peaks=outcome.peaks[0],
            peak_weights=outcome.peaks[1],
            # Last, so that it counts in no cost.
            sample_paths=self._sample_path(sampler, outcome.sketch or outcome, slot.stride),
        )

    def _paths(self, sampler: Sampler, outcome: Outcome) -> tuple[TransitionPath, ...] | None:
        """The paths to keep, or None if one does not retrace itself. The estimate stands."""
        sampling = self.problem.settings.sampling
        if not sampling.keep_paths:
            return ()
        try:
            return transition_paths(
                sampler, outcome, sampling.keep_paths, sampling.path_stride, sampling.path_states
            )
        except ReplayError:
            return None

    def _sample_path(
        self, sampler: Sampler, outcome: Outcome, stride: int
    ) -> tuple[TransitionPath, ...]:
        """A path to draw, if the slot has a `stride` and the job keeps none."""
        if not stride or self.problem.settings.sampling.keep_paths or not len(outcome.hit_steps):
            return ()
        if self.engine.replays:
            stride = max(int(np.median(outcome.hit_steps)) // _SAMPLE_POINTS, 1)
        find = partial(transition_paths, sampler, outcome, 1, stride)
        return self.problem.tolerating(find) or ()  # no picture is worth an estimate
