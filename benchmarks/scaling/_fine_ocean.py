"""Paths of the `petsc` engine on fine ocean grids."""

from functools import cache

from mpi4py import MPI
from tams_models.ocean2d import Ocean2D

from tams_hpc.equations.problem import EquationsProblem
from tams_hpc.equilibria.newton import completed
from tams_hpc.linalg.layout import interpolate
from tams_hpc.system.system import System

from ..harness import OCEAN
from ..harness.problems import problem_of, settings_for
from ._walker import Walker

BETA = 0.1
"""Well short of the fold, which lies lower on finer grids."""


@cache
def coarse_setup() -> EquationsProblem:
    """Finding the steady states of a fine grid would take far longer than timing its steps."""
    settings = settings_for(Ocean2D(beta=BETA, ny=64, nz=32), **OCEAN)
    return problem_of(settings)


class FineOcean(Walker):
    """`ny` × `ny / 2` cells on `comm`, with the steady states interpolated from 64 × 32.

    Every call is collective over `comm`.
    """

    def __init__(self, ny: int, comm: MPI.Comm, kind: type[Ocean2D] = Ocean2D) -> None:
        coarse, self.model = coarse_setup(), System(kind(beta=BETA, ny=ny, nz=ny // 2).on(comm))
        guesses = (interpolate(coarse.states[name], coarse.system, self.model) for name in "AB")
        start, end = (completed(self.model, guess) for guess in guesses)
        super().__init__(self.model, coarse.scheme, start, end, coarse.eta)
