"""The ocean's two folds against resolution.

    .venv/bin/python benchmarks/folds.py [NY ...]

Each grid has half as many levels as latitudes. Only the outer branches are followed, with no
eigenvalues, so this is several times cheaper than `tams branch`. The exit status is 1 if a fold
on the paper's grid is more than 0.5% from the paper's.
"""

import sys
import time
from itertools import pairwise

from mpi4py import MPI
from tams_models.ocean2d import Ocean2D

from tams_hpc.equilibria.continuation import Branch, turns
from tams_hpc.equilibria.search import LenientSearch
from tams_hpc.model.family import Family

PAPER = 0.2320, -0.3371


def folds(ny: int) -> list[float]:
    """Where northern and southern sinking end."""
    family, world = Family(Ocean2D, {"beta": 0.0, "ny": ny, "nz": ny // 2}), MPI.COMM_WORLD
    states = family.on(world).find_states(LenientSearch(family, world))
    values = []
    for name, direction in ("A", +1), ("B", -1):
        branch = Branch(family, world, "beta", states[name], 0.0, 1.0)
        ends = next(pair for pair in pairwise(branch.walk(direction)) if turns(*pair))
        values.append(branch.fold(*ends).value)
    return values


def main() -> int:
    missed = False
    print("grid       northern   southern   CPU seconds")
    for ny in map(int, sys.argv[1:] or (16, 32, 64, 128)):
        begun = time.process_time()
        found = folds(ny)
        seconds = time.process_time() - begun
        print(f"{f'{ny} × {ny // 2}':<10} {found[0]:8.5f}   {found[1]:8.5f}   {seconds:.0f}")
        if ny == 32:
            missed = any(abs(x / paper - 1) > 0.005 for x, paper in zip(found, PAPER, strict=True))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
