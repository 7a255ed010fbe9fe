"""Runs segments on one stepper: feeds the compiled loop, and explains its failures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ..errors import ModelError, SolverError
from . import loop
from .noise import Stream, fill_normals
from .pool import Pool
from .segments import ORIGIN, Mark, Marks, Plan, Segments
from .stepper import Observable, Stepper

_NO_TILT, _NO_SLOTS = np.zeros((0, 0)), np.zeros(0, np.int64)


@dataclass(frozen=True)
class LogChance(Observable):
    """A score that allows thinning: for `steps` steps, it estimates ln P(reaching B)."""

    steps: int = 0


class Runner:
    """Runs segments toward B, the set where `coordinate` exceeds `level`.

    Every call is collective over the model's ranks.

    Attributes:
        pool: The kept states. The handle of a mark is its slot here.
        rescued: How many steps so far needed the stronger solver.
    """

    def __init__(
        self, stepper: Stepper, coordinate: Observable, level: float, score: Observable | None
    ) -> None:
        self.stepper, self.coordinate, self.level, self.score = stepper, coordinate, level, score
        self.pool = Pool(stepper.size)
        self.rescued = 0
        # The loop returns whenever a whole segment might not fit, which small states can avoid.
        self._spare = 8 if stepper.model.comm.allreduce(stepper.size) < 100 else 2
        self._routines = [stepper.begin, stepper.step, stepper.rescue, coordinate.routine]
        self._routines += [(score or coordinate).routine, fill_normals]
        self._addresses = np.array([routine.address for routine in self._routines], np.int64)
        self._addresses[loop.SCORE] *= score is not None
        self._steps, self._scores = np.empty(0, np.int64), np.empty(0)

    def run(
        self,
        stream: Stream,
        states: np.ndarray,
        starts: Marks,
        segments: np.ndarray,
        last_steps: np.ndarray,
        plan: Plan,
    ) -> Iterator[Segments]:
        """Run a segment from each row of `states`; yield them in order, some at a time."""
        stepper, done = self.stepper, 0
        longest = max((last_steps - starts.steps).tolist(), default=0) // plan.stride
        self._make_room(64 + (0 if plan.mark == Mark.END else self._spare * min(longest, 2048)))
        counts, end_steps = np.empty(len(segments), np.int64), np.empty(len(segments), np.int64)
        log_weights = np.empty(len(segments))
        score = self.score
        thin_until = score.steps if plan.thinning and isinstance(score, LogChance) else 0
        while done < len(segments):
            rest = slice(done, None)
            slots = self.pool.vacant(len(self._steps)) if plan.keep_states else _NO_SLOTS
            failure, finished, rescued = loop.run_segments(
                self._addresses, stepper.work, stepper.normals,
                stepper.noise_range[0], stepper.noise_size, stream.request(),
                self.coordinate.data, (self.score or self.coordinate).data, float(self.level),
                states[rest], starts.scores[rest], segments[rest],
                starts.steps[rest], last_steps[rest],
                int(plan.mark), plan.stride, float(plan.floor), float(plan.ceiling),
                float(plan.resolution), _NO_TILT if plan.tilt is None else plan.tilt,
                float(plan.noise_scale), thin_until,
                counts[rest], end_steps[rest], log_weights[rest],
                self._steps, self._scores, self.pool.rows, slots,
            )  # fmt: skip
            self.rescued += rescued
            if failure != loop.SUCCESS:
                self._explain(failure, stream, int(end_steps[done + finished]))
            if not finished:
                self._make_room(2 * len(self._steps))
                continue
            part = slice(done, done + finished)
            if plan.tilt is not None:
                log_weights[part] = stepper.model.comm.allreduce(log_weights[part])
            marks = self._keep(sum(counts[part].tolist()), plan)
            yield Segments(marks, counts[part], end_steps[part], log_weights[part])
            done += finished

    def _make_room(self, room: int) -> None:
        """Size the loop's output for this many marks."""
        if room > len(self._steps):
            self._steps, self._scores = np.empty(room, np.int64), np.empty(room)

    def _keep(self, count: int, plan: Plan) -> Marks:
        handles = self.pool.take(count) if plan.keep_states else np.full(count, ORIGIN)
        return Marks(self._steps[:count].copy(), self._scores[:count].copy(), handles)

    def _explain(self, failure: int, stream: Stream, step: int) -> NoReturn:
        time = step * self.stepper.scheme.step
        where = f"realization {stream.realization}, at time {time:g}"
        cause = getattr(self._routines[failure], "error", None)
        observable = {loop.COORDINATE: self.coordinate, loop.SCORE: self.score}.get(failure)
        if cause is None and observable is not None and observable.explain is not None:
            try:
                observable.explain(step)
            except Exception as error:
                cause = error
        if isinstance(cause, SolverError):
            raise SolverError(
                f"{where}: the time step failed, also with the stronger solver: {cause}. "
                "Try a shorter [stepping] step or a larger theta, and check the model"
            )
        if isinstance(cause, Exception):
            raise ModelError(
                f"{where}: the model raised {type(cause).__name__}: {cause}"
            ) from cause
        if cause is not None:
            raise cause
        what = {loop.COORDINATE: "reaction coordinate", loop.SCORE: "score"}.get(failure, "state")
        raise SolverError(f"{where}: the {what} is not a finite number; check how it is computed")
