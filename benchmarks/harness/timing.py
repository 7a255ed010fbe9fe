"""Realizations and bare steps, and their CPU time. Importing this starts MPI."""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from mpi4py import MPI

import tams_hpc as tams
from tams_hpc.compiling.kernel import call
from tams_hpc.stepping.engine import drive
from tams_hpc.stepping.noise import FIRST, Noise, fill_normals
from tams_hpc.study.realize import Prepared

from .problems import prepared_for, settings_for

Work = Callable[[int], int]
"""Does the piece of work with this number, and returns how many steps it took."""


def context_for(model: tams.Model, comm: MPI.Comm = MPI.COMM_SELF, **keys: Any) -> Prepared:
    return prepared_for(settings_for(model, **keys), comm)


def realize(context: Prepared, index: int) -> float:
    """Run a realization, and return its estimate."""
    return drive(context.sampler(index).run()).estimate


def sampling(context: Prepared) -> Work:
    """Whole realizations."""

    def work(index: int) -> int:
        realize(context, index)
        return context.engine.steps

    return work


def stepping(context: Prepared, paths: int, steps: int = 1000) -> Work:
    """Paths from A that only draw their noise and step: no score, no test for B, nothing kept."""
    start = context.engine.runner.stepper.pack(context.problem.states["A"])

    def walks(index: int) -> int:
        stream = context.problem.noise(index)
        return sum(walk(context, stream, start, path, 0, steps) for path in range(paths))

    return walks


def walk(context: Prepared, stream: Noise, state: Any, segment: int, first: int, last: int) -> int:
    """Bare steps from `state`, on the noise of one segment."""
    stepper = context.engine.runner.stepper
    stepper.work[: stepper.size] = state
    request = stream.request(segment, 0, stepper.noise_size)
    routines = stepper.begin.address, fill_normals.address, stepper.advance.address
    assert _walk(routines, stepper.work, stepper.normals, request, first, last) == last - first
    return last - first


@numba.njit
def _walk(routines: Any, work: Any, normals: Any, request: Any, first: int, last: int) -> int:
    begin, noise, advance = routines
    taken = call(begin, work, normals, first) - 1
    for n in range(first, last):
        request[FIRST] = n * len(normals)
        call(noise, normals, request, n)
        taken += call(advance, work, normals, n)
    return taken


def microseconds(*works: Work, rounds: int = 5) -> list[float]:
    """The median time of a step in each. They take turns, so that all see the same machine."""
    times = np.empty((rounds + 1, len(works)))
    for index, column in np.ndindex(times.shape):
        begun = time.process_time()
        steps = works[column](index)
        times[index, column] = 1e6 * (time.process_time() - begun) / steps
    return np.median(times[1:], axis=0).tolist()  # the first round compiles
