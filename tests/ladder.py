"""A kind of model that the package does not know, with its own problem and its own engine.

It is a walk on the whole numbers, so its chance of reaching a rung is known exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from tams_hpc.model.base import AnyModel
from tams_hpc.problem.problem import Check, Problem
from tams_hpc.stepping.engine import Engine
from tams_hpc.stepping.segments import IN_TARGET, ORIGIN, PathPoints, SaveAt, Segments


class LadderEngine(Engine):
    """A state's handle is its rung, so nothing has to be stored."""

    name = "ladder"

    def __init__(self, settings):
        self.clock, self.target = settings.clock, settings.target
        self._bar = ndtri(settings.model.family.describe().up)
        self.reset()

    def reset(self):
        self.steps = 0

    def batch_size(self, steps):
        return 1000

    def release(self, handles):
        pass

    def run(self, stream, starts, segments, options):
        last_steps = np.broadcast_to(options.last_step, len(segments))
        columns = zip(starts.steps, starts.handles, segments, last_steps, strict=True)
        return Segments.joined(self._segment(stream, *each, options) for each in columns)

    def _segment(self, stream, first, handle, number, last, options):
        moves = np.where(stream.normals(number, first, last - first) < self._bar, 1, -1)
        free = max(handle, 0) + np.append(0, moves.cumsum())
        rungs = free - np.minimum(np.minimum.accumulate(free), 0)  # it cannot fall below zero
        rungs = rungs[: np.append(rungs > self.target.level, True).argmax() + 1]
        scores = np.where(rungs > self.target.level, IN_TARGET, rungs)
        steps = first + np.arange(len(rungs))
        is_saved = scores > np.append(-np.inf, np.maximum.accumulate(scores)[:-1])
        if options.save_at != SaveAt.HIGHS:
            is_shown = (steps % options.stride == 0) | (steps == first)
            is_saved = (steps == steps[-1]) | (is_shown & (options.save_at == SaveAt.PATH))
        handles = rungs if options.keep_states else np.full(len(rungs), ORIGIN)
        self.steps += len(rungs) - 1
        points = PathPoints(steps, scores, handles).take(is_saved)
        ends = is_saved.sum(), steps[-1], 0.0, rungs.max() - self.target.level
        return Segments(points, *(np.array([each]) for each in ends))


class LadderProblem(Problem):
    @classmethod
    def checks(cls, settings, ranks):
        up = settings.model.family.describe().up
        return [Check("chance", 0 < up < 1, f"a step goes up with the chance {up}")]

    def engine(self, plan, ranks):
        return LadderEngine(self.settings)


@dataclass
class Ladder(AnyModel):
    """From rung zero, each step goes one `up` with this chance, and else one down."""

    up: float = 0.3
    problem_type = LadderProblem

    def chance(self, level, steps):
        """The exact chance of passing `level` within so many steps."""
        top = int(level) + 1
        moves = self.up * np.eye(top + 1, k=1) + (1 - self.up) * np.eye(top + 1, k=-1)
        moves[0, 0], moves[top] = 1 - self.up, np.eye(top + 1)[top]
        return np.linalg.matrix_power(moves, steps)[0, top]
