"""Whole transition paths, regenerated from their noise keys, or as they were recorded."""

from itertools import dropwhile

import numpy as np

from ..errors import ReplayError
from ..results.realization import TransitionPath
from ..results.weights import resample
from ..stepping.engine import Engine, drive
from ..stepping.segments import IN_TARGET, ORIGIN, SaveAt
from .sampler import Outcome, Sampler


def transition_paths(
    sampler: Sampler, outcome: Outcome, most: int, stride: int, states: bool = False
) -> tuple[TransitionPath, ...]:
    """The paths of `most` hits at most, with weights that keep sums over paths unbiased."""
    hits, weights = np.arange(len(outcome.hit_weights)), outcome.hit_weights
    if len(hits) > most:
        offset = sampler.stream.uniforms(np.array([len(sampler.genealogy)]))[0]
        drawn, total = resample(weights, most, offset)
        hits, copies = np.unique(drawn, return_counts=True)
        weights = copies * total / most
    return tuple(
        TransitionPath(weight, *regenerate(sampler, outcome, hit, stride, states))
        for weight, hit in zip(weights.tolist(), hits.tolist(), strict=True)
    )


def regenerate(
    sampler: Sampler, outcome: Outcome, hit: int, stride: int, states: bool
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray | None]:
    """The times, diagnostics and `states` of the path of the hit with this number.

    They are given at the start, at the end, and at every step that `stride` divides.
    """
    genealogy = outcome.ancestry(hit) if outcome.ancestry else sampler.genealogy
    engine = genealogy.engine
    segment, length = int(outcome.hit_segments[hit]), int(outcome.hit_steps[hit])
    line = np.array(genealogy.lineage(segment))
    if len(line) > 1:
        line = np.array(list(dropwhile(lambda s: not sampler.path_start(s), line.tolist())))
    known = genealogy.starts.take(line[:1])
    if not engine.replays:
        return _recorded(engine, segment, int(known.steps[0]), length, stride)
    start = drive(genealogy.with_states(genealogy.parents[line[:1]], known))
    first_step = int(start.steps[0])
    ends = [*genealogy.starts.steps[line[1:]], first_step + length]
    borrowed = start.handles[known.handles == ORIGIN]
    times: list[float] = []
    described: list[tuple[dict[str, float], np.ndarray | None]] = []
    for part, end in zip(line, ends, strict=True):
        rules = genealogy.retracing(int(end), SaveAt.PATH, stride)
        points = engine.run(sampler.stream, start, np.array([part]), rules).points
        engine.release(borrowed)
        if points.steps[-1] != end or (part == segment and points.scores[-1] != IN_TARGET):
            raise ReplayError(f"realization {sampler.stream.realization}: a path went another way")
        shown = (points.steps % stride == 0) | (points.steps == first_step)
        shown[-1] = part == segment  # elsewhere the next piece starts with this state
        times += engine.clock.times(points.steps[shown] - first_step).tolist()
        described += engine.describe(points.take(shown), states)
        start, borrowed = points.take(slice(-1, None)), points.handles
    engine.release(borrowed)
    rows, wholes = zip(*described, strict=True)
    series = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    return np.array(times), series, np.array(wholes) if states else None


def _recorded(
    engine: Engine, segment: int, first_step: int, length: int, stride: int
) -> tuple[np.ndarray, dict[str, np.ndarray], None]:
    ends = first_step, first_step + length
    rows = engine.recorded(segment)
    steps = [n for n in rows if n >= first_step and (n % stride == 0 or n in ends)]
    names = dict.fromkeys(name for n in steps for name in rows[n])
    series = {name: np.array([rows[n].get(name, np.nan) for n in steps]) for name in names}
    return engine.clock.times(np.array(steps) - first_step), series, None
