"""Whole transition paths, regenerated from their noise keys."""

from itertools import dropwhile

import numpy as np

from ..stepping.segments import IN_TARGET, ORIGIN, SaveAt
from .genealogy import ReplayError
from .sampler import Outcome, Sampler


def choose_hits(outcome: Outcome, most: int, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` of the hits, with weights that keep weighted sums over paths unbiased."""
    if len(outcome.hit_weights) <= most:
        return np.arange(len(outcome.hit_weights)), outcome.hit_weights
    running = np.cumsum(outcome.hit_weights)
    drawn = np.searchsorted(running, (offset + np.arange(most)) / most * running[-1])
    hits, copies = np.unique(drawn, return_counts=True)
    return hits, copies * running[-1] / most


def regenerate(
    sampler: Sampler, segment: int, length: int, stride: int, states: bool
) -> dict[str, np.ndarray]:
    """The "time" and the diagnostics along the path of `length` steps that ends on `segment`.

    They are given at the start, at the end, and at every step that `stride` divides.
    """
    genealogy, engine = sampler.genealogy, sampler.engine
    line = np.array(
        list(dropwhile(lambda s: not sampler.path_start(s), genealogy.lineage(segment)))
    )
    known = genealogy.starts.take(line[:1])
    start = genealogy.with_states(genealogy.parents[line[:1]], known)
    first_step = int(start.steps[0])
    ends = [*genealogy.starts.steps[line[1:]], first_step + length]
    borrowed = start.handles[known.handles == ORIGIN]
    pieces = []
    for part, end in zip(line, ends, strict=True):
        segment_options = genealogy.segment_options(int(end), SaveAt.PATH, stride)
        points = engine.run(sampler.stream, start, np.array([part]), segment_options).points
        engine.release(borrowed)
        if points.steps[-1] != end or (part == segment and points.scores[-1] != IN_TARGET):
            raise ReplayError(f"realization {sampler.stream.realization}: a path went another way")
        shown = (points.steps % stride == 0) | (points.steps == first_step)
        shown[-1] = part == segment  # elsewhere the next piece starts with this state
        if shown.any():
            time = (points.steps[shown] - first_step) * engine.dt
            pieces.append({"time": time, **engine.describe(points.handles[shown], states)})
        start, borrowed = points.take(slice(-1, None)), points.handles
    engine.release(borrowed)
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
