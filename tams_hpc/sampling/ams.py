"""Adaptive Multilevel Splitting (Cérou and Guyader 2007) for the mean first passage time.

A path is cut into cycles. Each rises above `exit_level`, then either falls below `return_level`
or reaches B, whereupon the next cycle starts afresh. In the long run

    mean first passage time = mean length of a cycle / probability that a cycle reaches B.

Plain cycles give the length and the exit points; splitting from those gives the probability.
"""

from dataclasses import replace

import numpy as np

from ..errors import InputError, TamsError
from ..results.realization import Estimator
from ..stepping.engine import Engine, Work
from ..stepping.noise import Noise
from ..stepping.segments import ORIGIN, PathPoints, SaveAt, SegmentOptions, Segments
from .genealogy import NO_PARENT
from .sampler import Outcome, Run, SamplerOptions
from .tams import PILOT_PATHS, Tams

_WARM_UP_CYCLES, _MEASURED_CYCLES = 2, 2
_OUT, _BACK = _PHASES = range(2)
"""A cycle's two legs: out to the exit level, and back to the return level or on to B."""
_LAST_LEG = len(_PHASES) * (_WARM_UP_CYCLES + _MEASURED_CYCLES) + _OUT
_PATIENCE = 1000
"""The number of horizons within which all cycles of a trajectory must end."""


class Ams(Tams):
    """AMS. Before the splitting, walkers stand at `steps` and `scores` on segments `walkers`."""

    estimator = Estimator("AMS", is_rate=True)
    assumes_stationarity = True
    saved = (*Tams.saved, "leg", "walkers", "steps", "scores", "measured_steps", "first_excursion")

    def __init__(self, engine: Engine, stream: Noise, options: SamplerOptions) -> None:
        super().__init__(engine, stream, options)
        assert options.return_level is not None, "prepare() sets the levels"
        assert options.exit_level is not None, "prepare() sets the levels"
        sign = engine.target.sign
        limit, floor = _PATIENCE * options.last_step, sign * options.return_level
        self.rules = replace(self.rules, last_step=limit, floor=floor)
        back = replace(self.rules, save_at=SaveAt.END, keep_states=True)
        self._legs = replace(back, floor=-np.inf, ceiling=sign * options.exit_level), back
        self.leg = self.measured_steps = self.first_excursion = 0
        self.walkers = np.full(options.trajectories, NO_PARENT)
        self.steps, self.scores, self._handles = PathPoints.origins(options.trajectories)

    @classmethod
    def prepare(cls, engine: Engine, stream: Noise, options: SamplerOptions) -> SamplerOptions:
        """Choose the levels if need be: the median and the upper quartile of φ on plain paths."""
        sign, given = engine.target.sign, (options.return_level, options.exit_level)
        low, high = (None if each is None else sign * each for each in given)
        if low is None or high is None:
            pilot = engine.pilot(
                stream, PILOT_PATHS, SegmentOptions(options.last_step, SaveAt.PATH)
            )
            values = pilot.points.scores[np.isfinite(pilot.points.scores)]
            median, quartile = np.quantile(values, [0.5, 0.75]) if len(values) else (0.0, 0.0)
            high = max(quartile, -np.inf if low is None else low) if high is None else high
            if low is None:
                low = np.nextafter(min(median, high), np.inf)
        if low > np.nextafter(high, np.inf):
            raise InputError(
                f"[sampling] return_level must not {'exceed' if sign > 0 else 'lie below'} "
                f"exit_level, which is {sign * high:g}",
                key="sampling.return_level",
            )
        options = replace(options, return_level=float(sign * low), exit_level=float(sign * high))
        return super().prepare(engine, stream, options)

    def run(self) -> Run:
        outcome: Outcome = yield from super().run()
        first = [
            next(filter(self.path_start, self.genealogy.lineage(s))) for s in outcome.hit_segments
        ]
        return replace(
            outcome,
            hit_steps=outcome.hit_steps - self.genealogy.starts.steps[np.array(first, np.int64)],
            cycle_steps=self.measured_steps / (_MEASURED_CYCLES * self.options.trajectories),
        )

    def path_start(self, segment: int) -> bool:
        return bool(segment >= self.first_excursion > self.genealogy.parents[segment])

    def _start_trajectories(self) -> Work[None]:
        while self.leg <= _LAST_LEG:
            yield from self._walk()
            yield None
        if not len(self.live):
            self.first_excursion = len(self.genealogy)
            exits = PathPoints(self.steps, self.scores, self._handles)
            checkpoint = not self.rules.keep_states
            branching = self.genealogy.branch(self.walkers, exits, self.rules, checkpoint)
            self._enlist(*(yield from branching))
            self.engine.release(self._handles)
            yield None

    def _walk(self) -> Work[None]:
        """Take every walker out to the exit level, or back."""
        starts = PathPoints(self.steps, self.scores, self._handles)
        cycle, phase = divmod(self.leg, len(_PHASES))
        self.walkers, result = yield from self.genealogy.branch(
            self.walkers, starts, self._legs[phase]
        )
        self._require_ends(result)
        self.engine.release(self._handles)
        if 0 <= cycle - _WARM_UP_CYCLES < _MEASURED_CYCLES:
            self.measured_steps += int((result.end_steps - self.steps).sum())
        self.steps, self.scores, self._handles = result.points
        if phase == _BACK:
            hit = result.reached
            self.engine.release(self._handles[hit])
            self.walkers = np.where(hit, NO_PARENT, self.walkers)
            self.steps[hit], self.scores[hit], self._handles[hit] = 0, np.nan, ORIGIN
        self.leg += 1

    def _add_records(self, segments: np.ndarray, result: Segments) -> None:
        self._require_ends(result)
        super()._add_records(segments, result)

    def _require_ends(self, result: Segments) -> None:
        if (result.end_steps >= self.rules.last_step).any():
            raise TamsError(
                f"realization {self.stream.realization}: a path completed no cycle in {_PATIENCE} "
                f"horizons; set [sampling] return_level (now {self.options.return_level:.3g}) and "
                f"exit_level (now {self.options.exit_level:.3g}) to values that paths often cross"
            )
