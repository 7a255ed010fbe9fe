"""Where trajectories start."""

import numpy as np
from petsc4py import PETSc

from ..linalg.layout import from_pieces, gather
from ..stepping.array_engine import Start
from ..stepping.noise import CHECK_STREAM, Stream
from ..stepping.start_noise import DrivenGenerator
from ..stepping.stepper import Stepper
from .equations import Setup

_MOST_NUMBERS = 10**7
"""A start is driven by normals only if its derivative by them has at most so many entries."""


def start_of(setup: Setup, stepper: Stepper) -> Start:
    """The stored state from which trajectories start, or the way to draw one."""

    def packed(state: PETSc.Vec) -> np.ndarray:
        if stepper.model is not setup.model:  # but its twin, which is whole on each rank
            state = from_pieces(stepper.model, [(0, gather(setup.model, state))])
        return stepper.pack(state)

    if (draw := setup.model.draw_start) is None:
        return packed(setup.states["A"])

    def drawn(stream: Stream, segment: int, normals: np.ndarray | None) -> np.ndarray:
        generator = stream.generator(segment)
        if normals is not None:
            generator = DrivenGenerator(generator.bit_generator, normals)
        stored = packed(state := draw(generator))
        state.destroy()
        return stored

    return drawn


def one_start(
    start: Start, stream: Stream, segment: int, normals: np.ndarray | None = None
) -> np.ndarray:
    return start(stream, segment, normals) if callable(start) else start


def start_size(setup: Setup) -> int:
    """How many standard normals drive the start; none if it is fixed. Collective."""
    if (draw := setup.model.draw_start) is None:
        return 0
    generator = DrivenGenerator(Stream(0, 0, CHECK_STREAM).generator(0).bit_generator, np.empty(0))
    unknowns = draw(generator).getSize()
    return generator.used if generator.used * unknowns <= _MOST_NUMBERS else 0
