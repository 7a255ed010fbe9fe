"""Timed paths of the `petsc` engine."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from tams_hpc.scores.coordinate import reaction_coordinate
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.observable import Observable
from tams_hpc.stepping.runner import Runner
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions
from tams_hpc.stepping.stepper import PetscStepper
from tams_hpc.stepping.target import Target
from tams_hpc.stepping.theta import Scheme
from tams_hpc.system.system import System


class Walk(NamedTuple):
    """The seconds and Krylov iterations of each step, and how far the state moved in all."""

    seconds: np.ndarray
    iterations: np.ndarray
    distance: float
    rescued: int


class Walker:
    """Paths from `start` toward `end`. Every call is collective over the model's ranks."""

    def __init__(
        self, model: System, scheme: Scheme, start: PETSc.Vec, end: PETSc.Vec, eta: float
    ) -> None:
        self.model, self._stepper = model, PetscStepper(model, scheme, start)
        self._coordinate = reaction_coordinate(self._stepper, start, end, eta)
        self._start = self._stepper.pack(start)

    def walk(self, steps: int, clock: Callable[[], float] = time.perf_counter) -> Walk:
        """A segment as a sampler asks for it: noise, steps and the coordinate after each."""
        stepper, log = self._stepper, {}

        def note(n: int) -> float:
            log[n] = clock(), stepper.solver.linear.iterations
            return 0.0

        runner = Runner(stepper, self._coordinate, Target(0.75), Observable.from_python(note))
        engine = ArrayEngine(runner, self._start, MPI.COMM_SELF)
        options = SegmentOptions(steps, SaveAt.END, keep_states=False)
        self.model.comm.Barrier()
        note(0)
        engine.run(Noise(1, 0, 0), PathPoints.origins(1), np.arange(1), options)
        seconds, iterations = np.diff([log[n] for n in range(steps + 1)], axis=0).T
        squares = self.model.comm.allreduce(np.square(stepper.work - self._start).sum())
        return Walk(seconds, iterations, (squares / self.model.unknowns()) ** 0.5, runner.rescued)

    def close(self) -> None:
        """Free the solver now, and whatever Python has dropped."""
        self._stepper.solver.drop_solver()
        PETSc.garbage_cleanup(self.model.comm)
