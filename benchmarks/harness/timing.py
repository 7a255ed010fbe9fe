"""The CPU time of steps, on one rank."""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from mpi4py import MPI

import tams_hpc as tams
from tams_hpc.compiling.kernel import call
from tams_hpc.config.keywords import settings_for
from tams_hpc.stepping.noise import FIRST, Stream, fill_normals
from tams_hpc.study.context import SamplingContext, build_context

OCEAN = {"horizon": 2000.0, "step": 2.0}
WELL = {"horizon": 10.0, "level": 0.95, "step": 0.01, "theta": 0.0}

Work = Callable[[int], int]
"""Does the piece of work with this number, and returns how many steps it took."""


def context(model: tams.Model, **keys: Any) -> SamplingContext:
    return build_context(settings_for(model, **keys), MPI.COMM_SELF, None, lambda _: None)


def sampling(place: SamplingContext) -> Work:
    """Whole realizations."""

    def realize(index: int) -> int:
        for _ in place.sampler(index).run():
            pass
        return place.engine.steps

    return realize


def stepping(place: SamplingContext, paths: int, steps: int = 1000) -> Work:
    """Paths from A that only draw their noise and step: no score, no test for B, nothing kept."""
    start = place.engine.runner.stepper.pack(place.setup.states["A"])

    def walks(index: int) -> int:
        stream = place.stream(index)
        return sum(walk(place, stream, start, path, 0, steps) for path in range(paths))

    return walks


def walk(
    place: SamplingContext, stream: Stream, state: Any, segment: int, first: int, last: int
) -> int:
    """Bare steps from `state`, on the noise of one segment."""
    stepper = place.engine.runner.stepper
    stepper.work[: stepper.size] = state
    request = stream.request(segment, 0, stepper.noise_size)
    routines = stepper.begin.address, fill_normals.address, stepper.advance.address
    assert _walk(*routines, stepper.work, stepper.normals, request, first, last) == last - first
    return last - first


@numba.njit
def _walk(
    begin: int, noise: int, step: int, work: Any, normals: Any, request: Any, first: int, last: int
) -> int:
    taken = call(begin, work, normals, first) - 1
    for index in range(first, last):
        request[FIRST] = index * len(normals)
        call(noise, normals, request, index)
        taken += call(step, work, normals, index)
    return taken


def microseconds(*works: Work, rounds: int = 5) -> list[float]:
    """The median time of a step in each. They take turns, so that all see the same machine."""
    times = np.empty((rounds + 1, len(works)))
    for index, column in np.ndindex(times.shape):
        begun = time.process_time()
        steps = works[column](index)
        times[index, column] = 1e6 * (time.process_time() - begun) / steps
    return np.median(times[1:], axis=0).tolist()  # the first round compiles
