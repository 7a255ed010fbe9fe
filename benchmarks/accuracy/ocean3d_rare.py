"""One rare event of the 3D ocean on each grid, by lines in a basis that the full model corrects.

It is the job jobs/amoc3d_fine.toml. Runs resume. On one core the grids take about ten minutes, an
hour and two hours; name some of them to run only those.
"""

import argparse
import math
import subprocess

import tams_hpc as tams

from ..harness import JOBS, add_out, add_parts, print_row, print_table, run_command, verdict

GRIDS = {"16x32x16": (14, 0.1), "32x64x32": (14, 0.1), "64x128x24": (5, 0.2)}
"""For each, the realizations and the relative error to reach."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, GRIDS)
    add_out(parser, "ocean3d_rare")


def main(arguments: argparse.Namespace) -> None:
    print_table(("Grid", "Unknowns", "Rank", "Probability", "Correction", "Full lines", "Paths"))
    met = []
    for name in arguments.parts or GRIDS:
        cells, (count, target) = [int(each) for each in name.split("x")], GRIDS[name]
        keys = [f"model.n{axis}={each}" for axis, each in zip("xyz", cells, strict=True)]
        keys.append(f"sampling.realizations={count}")
        command = run_command(JOBS / "amoc3d_fine.toml", arguments.out / name, keys)
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        (result,) = tams.load(arguments.out / name)
        print_row(
            " × ".join(map(str, cells)),
            f"{6 * math.prod(cells):,}",
            result.status["rank"],
            f"{result.mean:.3g} ± {result.relative_error:.0%}",
            f"{result.correction:.2f} ± {result.correction_error:.2f}",
            len(result.realizations) * result.settings["sampling"]["full_lines"],
            f"{result.tally('full_paths').sum():.0f}",
        )
        met.append(result.mean < 1e-4 and result.relative_error <= target)
    verdict(all(met), "below 1e-4, to 10%, and to 20% on the finest grid")
