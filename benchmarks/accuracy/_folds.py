"""The ocean's folds on a grid with half as many levels as latitudes."""

from itertools import pairwise
from typing import Any

from mpi4py import MPI
from tams_models.ocean2d import Ocean2D

from tams_hpc.equilibria.continuation import Branch, turns
from tams_hpc.equilibria.search import LenientSearch
from tams_hpc.model.family import Family


def folds(ny: int, kind: str = "auto", **keys: Any) -> list[float]:
    """Where northern and southern sinking end."""
    family = Family(Ocean2D, {"beta": 0.0, "ny": ny, "nz": ny // 2, **keys}, solver=kind)
    world = MPI.COMM_WORLD
    states = family.on(world).find_states(LenientSearch(family, world))
    values = []
    for name, direction in ("A", +1), ("B", -1):
        branch = Branch(family, world, "beta", states[name], 0.0, 1.0)
        ends = next(pair for pair in pairwise(branch.walk(direction)) if turns(*pair))
        values.append(branch.fold(*ends).value)
    return values
