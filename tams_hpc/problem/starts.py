"""Where trajectories start, and trial paths from there in a raised noise."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..bindings import MPI, Comm, Vec
from ..compiling.kernel import Callback, Routine
from ..errors import SolverError, survivable
from ..linalg.layout import from_pieces, gather
from ..stepping.array_engine import ArrayEngine, Start
from ..stepping.noise import CHECK_STREAM, RAISED_STREAM, DrivenGenerator, Noise
from ..stepping.runner import Runner
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.stepper import Stepper
from .equations import Equations

_MOST_NUMBERS = 10**7
"""A start is driven by normals only if its derivative by them has at most so many entries."""


def start_of(problem: Equations, stepper: Stepper) -> Start:
    """The stored state from which trajectories start, or the way to draw one."""

    def packed(state: Vec) -> np.ndarray:
        if stepper.model is not problem.system:  # but its twin, which is whole on each rank
            state = from_pieces(stepper.model, [(0, gather(problem.system, state))])
        return stepper.pack(state)

    if (draw := problem.system.draw_start) is None:
        return packed(problem.states["A"])

    def drawn(stream: Noise, segment: int, normals: np.ndarray | None) -> np.ndarray:
        generator = stream.generator(segment)
        if normals is not None:
            generator = DrivenGenerator(generator.bit_generator, normals)
        stored = packed(state := draw(generator))
        state.destroy()
        return stored

    return drawn


def one_start(
    start: Start, stream: Noise, segment: int, normals: np.ndarray | None = None
) -> np.ndarray:
    return start(stream, segment, normals) if callable(start) else start


def start_size(problem: Equations) -> int:
    """How many standard normals drive the start; none if it is fixed. Collective."""
    if (draw := problem.system.draw_start) is None:
        return 0
    generator = DrivenGenerator(Noise(0, 0, CHECK_STREAM).generator(0).bit_generator, np.empty(0))
    unknowns = draw(generator).getSize()
    return generator.used if generator.used * unknowns <= _MOST_NUMBERS else 0


NOISE = Noise(0, 0, RAISED_STREAM)
_RISE, _LARGEST_SCALE = 1.3, 1e4
"""The noise rises by the first factor with each path, until one reaches B or the second."""


class Hit(NamedTuple):
    """A path that entered B at `step` in the stored `state`.

    Its noise, and the normals of its start, are those of the segment `number` times `noise_scale`.
    """

    number: int
    noise_scale: float
    step: int
    state: np.ndarray


def hits_in_raised_noise(
    problem: Equations,
    runner: Runner,
    share: float,
    paths: int,
    noise_scale: float = 1.0,
    is_patient: bool = False,
) -> Iterator[Hit]:
    """The hits among so many `paths`, whose noise is steered until about this `share` hit.

    The noise's factor begins at `noise_scale`, and is never below one. If it rises in vain, that
    is the end, unless the search `is_patient`. Collective.
    """
    start, size, hits = start_of(problem, runner.stepper), start_size(problem), 0
    first, rise = noise_scale, np.log(_RISE)
    for number in range(paths):
        options = SegmentOptions(problem.settings.last_step, SaveAt.END, noise_scale=noise_scale)
        normals = noise_scale * NOISE.start_normals(number, size) if size else None
        try:
            path = runner.path(NOISE, one_start(start, NOISE, number, normals), number, options)
        except survivable(runner.is_collective):
            path = (
                None  # the noise is too strong for the model, or the sampling will say what fails
            )
        if path is not None and path.reached[0]:
            state = runner.states(path.points.handles[0])
            yield Hit(number, noise_scale, int(path.end_steps[0]), state)
        runner.pool.clear()
        # As in the method of Robbins and Monro (1951), with a gain that stays above zero.
        is_enough = path is None or bool(path.reached[0])
        hits += is_enough
        change = max(hits**-0.5, 0.3) * (share - is_enough) / 2 if hits else rise
        if (noise_scale := max(noise_scale * np.exp(change), 1.0)) > _LARGEST_SCALE:
            if not is_patient:
                return
            noise_scale, hits, rise = (
                first,
                0,
                rise / 4,
            )  # a path in strong noise may jump over a thin B


def impatient(stepper: Stepper) -> Stepper:
    """A copy of `stepper` that gives a failed step up, since trying again may take seconds."""
    stepper = copy.copy(stepper)
    stepper.rescue = Callback(partial(_give_up, stepper.advance))
    return stepper


def _give_up(advance: Routine, _: int) -> None:
    """An error of the model's own must not pass for the solver's."""
    error = getattr(advance, "error", None)
    if isinstance(advance, Callback):
        advance.error = None
    raise error or SolverError("the step does not converge")


def engine_on(problem: Equations, runner: Runner, ranks: Comm | None = None) -> ArrayEngine:
    """An engine that shares its paths out over `ranks`, unless those have to share each path."""
    team = MPI.COMM_SELF if ranks is None or runner.is_collective else ranks
    return ArrayEngine(runner, start_of(problem, runner.stepper), team)
