"""The ocean's two folds against resolution, with both surface conditions.

Each grid has half as many levels as latitudes. Only the outer branches are followed, with no
eigenvalues, so this is several times cheaper than `tams branch`.
"""

import argparse
import math
import time
from itertools import product

from ..harness import count, print_row, print_table, verdict
from ._folds import folds

PAPER = 0.2320, -0.3371
NORTHERN = {
    "paper": {32: 0.23198, 64: 0.17819, 128: 0.14324, 256: 0.12399},
    "second_order": {32: 0.0473, 64: 0.0890, 128: 0.1000, 256: 0.1028},
}
"""The northern fold of an independent implementation, by the number of latitudes."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    grids = [32, 64, 128, 256]
    parser.add_argument("ny", type=count, nargs="*", default=grids, help="latitudes")
    parser.add_argument("--kind", choices=("auto", "direct", "iterative"), default="iterative")


def main(arguments: argparse.Namespace) -> None:
    found: dict[str, dict[int, list[float]]] = {flux: {} for flux in NORTHERN}
    met = True
    print_table(("Surface", "Grid", "Northern", "Southern", "CPU seconds"))
    for flux, ny in product(NORTHERN, arguments.ny):
        begun = time.process_time()
        ends = found[flux][ny] = folds(ny, arguments.kind, surface_flux=flux)
        seconds = time.process_time() - begun
        print_row(flux, f"{ny} × {ny // 2}", *(f"{x:.5f}" for x in ends), f"{seconds:.0f}")
        met &= abs(ends[0] - NORTHERN[flux].get(ny, ends[0])) <= 1e-4
    if 32 in arguments.ny:
        pairs = zip(found["paper"][32], PAPER, strict=True)
        met &= all(abs(x / paper - 1) <= 0.005 for x, paper in pairs)
    print()
    for flux, ny in product(NORTHERN, arguments.ny):
        if {2 * ny, 4 * ny} <= found[flux].keys():
            for side, name in enumerate(("northern", "southern")):
                coarse, middle, fine = (found[flux][n * ny][side] for n in (1, 2, 4))
                gain = (middle - coarse) / (fine - middle)
                order, limit = math.log2(gain), fine + (fine - middle) / (gain - 1)
                print(f"{flux}, {name}, up to {4 * ny}: order {order:.2f}, toward {limit:.4f}")
                met &= flux == "paper" or abs(order - 2) <= 0.2
    verdict(
        met,
        "the folds are within 0.5% of the paper's and 1e-4 of the independent ones, and those of "
        "the second-order surface converge at order 2 ± 0.2",
    )
