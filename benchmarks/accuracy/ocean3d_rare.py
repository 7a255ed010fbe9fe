"""One rare event of the 3D ocean on each grid, by lines in a basis that the full model corrects.

It is the job jobs/amoc3d_fine.toml. Runs resume. The part `half_step` is the first grid with half
the time step. On one core the parts take from a quarter of an hour to 80 minutes; name some
of them to run only those.
"""

import argparse
import math
import subprocess

import tams_hpc as tams

from ..harness import JOBS, add_out, add_parts, print_row, print_table, run_command, verdict

PARTS = {
    "half_step": ((16, 32, 16), 5.0, 16, math.inf),
    "16x32x16": ((16, 32, 16), 10.0, 16, 0.1),
    "32x64x32": ((32, 64, 32), 10.0, 16, 0.1),
    "64x128x24": ((64, 128, 24), 10.0, 5, 0.2),
}
"""For each: the cells, the step, the realizations, and any relative error to reach."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, PARTS)
    add_out(parser, "ocean3d_rare")


def main(arguments: argparse.Namespace) -> None:
    print_table(("Grid", "Step", "Unknowns", "Rank", "Probability", "Correction", "Lines", "Paths"))
    met = []
    for name in arguments.parts or PARTS:
        cells, step, count, target = PARTS[name]
        keys = [f"model.n{axis}={each}" for axis, each in zip("xyz", cells, strict=True)]
        keys += [f"stepping.step={step}", f"sampling.realizations={count}"]
        command = run_command(JOBS / "amoc3d_fine.toml", arguments.out / name, keys)
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        (result,) = tams.load(arguments.out / name)
        print_row(
            " × ".join(map(str, cells)),
            f"{step:g}",
            f"{6 * math.prod(cells):,}",
            result.status["rank"],
            f"{result.mean:.3g} ± {result.relative_error:.0%}",
            f"{result.correction:.2f} ± {result.correction_error:.2f}",
            len(result.realizations) * result.settings["sampling"]["full_lines"],
            f"{result.tally('full_paths').sum():.0f}",
        )
        met.append(result.mean < 1e-4 and result.relative_error <= target)
    verdict(all(met), "below 1e-4, to 10%, and to 20% on the finest grid")
