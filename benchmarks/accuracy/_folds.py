"""The oceans' folds."""

from itertools import pairwise
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from tams_models.ocean2d import Ocean2D

from tams_hpc.equilibria.continuation import Branch, turns
from tams_hpc.equilibria.search import LenientSearch
from tams_hpc.system.family import Family


def folds(ny: int, kind: str = "auto", **keys: Any) -> list[float]:
    """Where northern and southern sinking end in 2D, with half as many levels as latitudes."""
    family = Family(Ocean2D, {"beta": 0.0, "ny": ny, "nz": ny // 2, **keys}, solver=kind)
    world = MPI.COMM_WORLD
    states = family.on(world).find_states(LenientSearch(family, world))
    return [fold(family, states["A"], +1), fold(family, states["B"], -1)]


def fold(family: Family, state: PETSc.Vec, direction: int) -> float:
    """The first from a `state` at β = 0."""
    branch = Branch(family, MPI.COMM_WORLD, "beta", state, 0.0, 1.0)
    ends = next(pair for pair in pairwise(branch.walk(direction)) if turns(*pair))
    return branch.fold(*ends).value
