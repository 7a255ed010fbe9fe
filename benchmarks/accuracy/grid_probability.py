"""The ocean's probability at one distance from each grid's own fold. Half an hour on a core.

The surface condition is that of second order. The noise is three times the paper's, since at
σ = 0.1 the coarsest grid has |z*| = 22, beyond any sampling. It measures, and has no target.
"""

import argparse
import tempfile

import tams_hpc as tams

from ..harness import OCEAN, count, print_row, print_table
from ._folds import folds

DISTANCE, SIGMA = 0.01, 0.3
REALIZATIONS = {32: 400, 64: 80}
"""Of 50 paths each, by the number of latitudes. Other grids get 20."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ny", type=count, nargs="*", default=[32, 64, 128], help="latitudes")


def main(arguments: argparse.Namespace) -> None:
    print_table(("Grid", "β", "Norm of z*", "Probability", "Paths", "Warnings"))
    for ny in arguments.ny:
        beta = folds(ny, surface_flux="second_order")[0] - DISTANCE
        keys = {"ny": ny, "nz": ny // 2, "surface_flux": "second_order", "sigma": SIGMA}
        realizations = REALIZATIONS.get(ny, 20)
        job = tams.Job(
            "ocean2d", parameters=keys | {"beta": beta}, **OCEAN,
            method="importance", trajectories=50, realizations=realizations,
        )  # fmt: skip
        with tempfile.TemporaryDirectory() as folder:
            (result,) = job.run(folder, report=False)
            norm = job.path(folder).noise_norm
        print_row(
            f"{ny} × {ny // 2}", f"{beta:.4f}", f"{norm:.3f}",
            f"{result.mean:.3g} ± {result.standard_error / result.mean:.1%}",
            f"{50 * realizations:,}", len(result.warnings),
        )  # fmt: skip
