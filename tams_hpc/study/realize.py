"""Running one realization on a group, with checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..farm.collective import on_root
from ..farm.mpi import MPI
from ..farm.stop import Stop
from ..messages import logger
from ..problem.problem import PointContext
from ..results.realization import Realization, TransitionPath
from ..sampling.genealogy import ReplayError
from ..sampling.paths import transition_paths
from ..sampling.sampler import Outcome, Sampler
from ..storage.folder import Folder

_SECONDS_BETWEEN_CHECKS = 0.05
_MOST_RESTARTS = 2
_SAMPLE_PATHS, SAMPLE_POINTS = 8, 100


@dataclass(frozen=True)
class Realizer:
    """Runs realizations of one point. Every call is collective over `group`.

    Attributes:
        pulse: Called now and then with the number of steps taken since the last call.
    """

    context: PointContext
    point_index: int
    group: MPI.Comm
    folder: Folder | None
    stop: Stop
    pulse: Callable[[int], None]

    def run(self, index: int, resume: bool) -> Realization | None:
        """Run or `resume` a realization, and store it. None if it was stopped and checkpointed."""
        folder, snapshot = self.folder, None
        if folder is not None and resume:
            snapshot = on_root(self.group, lambda: folder.load_checkpoint(self.point_index, index))
        restarts = int(snapshot.get("restarts", 0)) if snapshot else 0
        try:
            realization = self._run(index, snapshot, restarts)
        except ReplayError:
            if snapshot is None:
                raise
            self._announce_restart(index, restarts)
            realization = self._run(index, None, restarts + 1)
        if realization is not None and folder is not None:
            on_root(self.group, lambda: folder.save(self.point_index, realization))
        return realization

    def _announce_restart(self, index: int, restarts: int) -> None:
        """A chaotic model does not retrace a path on another rank count or processor."""
        cause = f"realization {index} does not retrace the paths of its checkpoint"
        if restarts >= _MOST_RESTARTS:
            raise ReplayError(
                f"{cause}, and has started again {restarts} times, so it might never finish. The "
                "model must not draw random numbers or keep state of its own. If it has to, delete "
                f"parts/point-{self.point_index}/checkpoint-{index}.h5, and allow the time for a "
                "whole realization"
            )
        if self.group.rank == 0:
            logger.warning(f"{cause}, so it starts again")

    def _run(
        self, index: int, snapshot: dict[str, Any] | None, restarts: int
    ) -> Realization | None:
        engine, sampler = self.context.engine, self.context.sampler(index)
        begun = time.monotonic()
        if snapshot is not None:
            sampler.restore(snapshot)
            begun -= float(snapshot["seconds"])
            engine.steps = int(snapshot["steps_taken"])
        outcome = self._supervise(sampler, begun, restarts)
        return None if outcome is None else self._realization(sampler, outcome, begun)

    def _realization(self, sampler: Sampler, outcome: Outcome, begun: float) -> Realization:
        engine = sampler.engine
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
            seconds=time.monotonic() - begun,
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
            sample_paths=self._sample_path(sampler, outcome.sketch or outcome),
        )

    def _supervise(self, sampler: Sampler, begun: float, restarts: int) -> Outcome | None:
        """Let the sampler run, and between its iterations see whether to save or to stop."""
        engine, interval = sampler.engine, self.context.settings.parallel.checkpoint_seconds
        iterations, reported = sampler.run(), engine.steps
        saved = pulsed = before = time.monotonic()
        while True:
            try:
                next(iterations)
            except StopIteration as end:
                self.pulse(engine.steps - reported)
                outcome: Outcome = end.value
                return outcome
            now = time.monotonic()
            if now - pulsed > _SECONDS_BETWEEN_CHECKS:
                self.pulse(engine.steps - reported)
                pulsed, reported = now, engine.steps
            if self.folder is None:
                continue
            wishes = np.array([self.stop.wanted(2 * (now - before)), now - saved > interval])
            if self.group.size > 1:
                self.group.Allreduce(MPI.IN_PLACE, wishes, MPI.LOR)
            if wishes.any():
                self._checkpoint(self.folder, sampler, seconds=now - begun, restarts=restarts)
                saved = now
            if wishes[0]:
                return None
            before = now

    def _checkpoint(self, folder: Folder, sampler: Sampler, **progress: float) -> None:
        snapshot = {**sampler.snapshot(), **progress, "steps_taken": sampler.engine.steps}
        index = sampler.stream.realization
        on_root(self.group, lambda: folder.save_checkpoint(self.point_index, index, snapshot))

    def _paths(self, sampler: Sampler, outcome: Outcome) -> tuple[TransitionPath, ...] | None:
        """The paths to keep, or None if one does not retrace itself. The estimate stands."""
        sampling = self.context.settings.sampling
        if not sampling.keep_paths:
            return ()
        try:
            return transition_paths(
                sampler, outcome, sampling.keep_paths, sampling.path_stride, sampling.path_states
            )
        except ReplayError:
            return None

    def _sample_path(self, sampler: Sampler, outcome: Outcome) -> tuple[TransitionPath, ...]:
        """One path to draw, from each of the first realizations of a stored run that keeps none."""
        lengths = outcome.hit_steps
        if not (self._has_sample(sampler.stream.realization) and len(lengths)):
            return ()
        stride = max(int(np.median(lengths)) // SAMPLE_POINTS, 1)
        find = partial(transition_paths, sampler, outcome, 1, self._stride_for(stride))
        return self.context.tolerating(find) or ()  # no picture is worth an estimate

    def _has_sample(self, index: int) -> bool:
        is_first = index < _SAMPLE_PATHS and self.folder is not None
        return is_first and not self.context.settings.sampling.keep_paths

    def _stride_for(self, wanted: int) -> int:
        """That at which the engine can give a sample path."""
        return wanted
