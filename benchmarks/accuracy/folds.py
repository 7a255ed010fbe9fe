"""The ocean's two folds against resolution.

Each grid has half as many levels as latitudes. Only the outer branches are followed, with no
eigenvalues, so this is several times cheaper than `tams branch`.
"""

import argparse
import time
from itertools import pairwise

from mpi4py import MPI
from tams_models.ocean2d import Ocean2D

from tams_hpc.equilibria.continuation import Branch, turns
from tams_hpc.equilibria.search import LenientSearch
from tams_hpc.model.family import Family

from ..harness import count, print_row, print_table, verdict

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ny", type=count, nargs="*", default=[16, 32, 64, 128], help="latitudes")


def main(arguments: argparse.Namespace) -> None:
    found = {}
    print_table(("Grid", "Northern", "Southern", "CPU seconds"))
    for ny in arguments.ny:
        begun = time.process_time()
        found[ny] = folds(ny)
        seconds = time.process_time() - begun
        print_row(f"{ny} × {ny // 2}", *(f"{x:.5f}" for x in found[ny]), f"{seconds:.0f}")
    if 32 in found:
        met = all(abs(x / paper - 1) <= 0.005 for x, paper in zip(found[32], PAPER, strict=True))
        verdict(met, "both folds on the paper's grid are within 0.5% of the paper's")
