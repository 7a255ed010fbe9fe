"""Paths of the `petsc` engine on fine ocean grids."""

import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from tams_models.ocean2d import Ocean2D

from tams_hpc.analysis.setup import Setup
from tams_hpc.config.keywords import settings_for
from tams_hpc.equilibria.newton import completed
from tams_hpc.linalg.resampling import interpolate
from tams_hpc.scores.coordinate import reaction_coordinate
from tams_hpc.stepping.engine import Engine
from tams_hpc.stepping.noise import Stream
from tams_hpc.stepping.petsc import PetscStepper
from tams_hpc.stepping.runner import Runner
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions
from tams_hpc.stepping.stepper import Observable

from ..harness import OCEAN

BETA = 0.1
"""Well short of the fold, which lies lower on finer grids."""


class Walk(NamedTuple):
    """The seconds and Krylov iterations of each step, and how far the state moved in all."""

    seconds: np.ndarray
    iterations: np.ndarray
    distance: float
    rescued: int


@cache
def coarse_setup() -> Setup:
    """Finding the steady states of a fine grid would take far longer than timing its steps."""
    settings = settings_for(Ocean2D(beta=BETA, ny=64, nz=32), **OCEAN)
    return Setup(settings, MPI.COMM_SELF, None, lambda _: None)


class FineOcean:
    """`ny` × `ny / 2` cells on `comm`, with the steady states interpolated from 64 × 32.

    Every call is collective over `comm`.
    """

    def __init__(self, ny: int, comm: MPI.Comm, kind: type[Ocean2D] = Ocean2D) -> None:
        coarse, self.model = coarse_setup(), kind(beta=BETA, ny=ny, nz=ny // 2).on(comm)
        guesses = (interpolate(coarse.states[name], coarse.model, self.model) for name in "AB")
        start, end = (completed(self.model, guess) for guess in guesses)
        self._stepper = PetscStepper(self.model, coarse.scheme, start)
        self._coordinate = reaction_coordinate(self._stepper, start, end, coarse.eta)
        self._start = self._stepper.pack(start)

    def walk(self, steps: int, clock: Callable[[], float] = time.perf_counter) -> Walk:
        """A segment as a sampler asks for it: noise, steps and the coordinate after each."""
        stepper, log = self._stepper, {}

        def note(n: int) -> float:
            log[n] = clock(), stepper.solver.linear.iterations
            return 0.0

        runner = Runner(stepper, self._coordinate, 0.75, Observable.from_python(note))
        engine = Engine(runner, self._start, MPI.COMM_SELF)
        options = SegmentOptions(steps, SaveAt.END, keep_states=False)
        self.model.comm.Barrier()
        note(0)
        engine.run(Stream(1, 0, 0), PathPoints.origins(1), np.arange(1), options)
        seconds, iterations = np.diff([log[n] for n in range(steps + 1)], axis=0).T
        squares = self.model.comm.allreduce(np.square(stepper.work - self._start).sum())
        return Walk(seconds, iterations, (squares / self.model.unknowns()) ** 0.5, runner.rescued)

    def close(self) -> None:
        """Free the solver now, and whatever Python has dropped."""
        self._stepper.solver.drop_solver()
        PETSc.garbage_cleanup(self.model.comm)
