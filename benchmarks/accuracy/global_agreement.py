"""The global ocean at 4°: one state on any ranks, and three methods. Needs `ferret-datasets`.

`ranks` finds A anew on one, three and four ranks. `methods` takes jobs/amoc_global.toml with over
twice its noise, so that collapses are common. Runs resume. About 40 minutes on two cores.
"""

import argparse
import math
import subprocess
import sys
from pathlib import Path

import h5py

import tams_hpc as tams
from tams_hpc.cli.launch import local_cores

from ..harness import JOBS, add_out, add_parts, print_row, print_table, run_command, verdict

JOB = JOBS / "amoc_global.toml"
ONLY_A = "model.find_collapsed=false", "solver.check_stability=false"
SIZES = {"monte_carlo": (20, 20), "tams": (10, 20), "lines": (2, 20)}
"""The trajectories and the realizations of each method."""
MOST_DIFFERENCE = 1e-5


def ranks(out: Path) -> tuple[bool, str]:
    states = {}
    for count in 1, 3, 4:
        folder = out / f"ranks-{count}"
        command = [sys.executable, "-m", "tams_hpc", "states", str(JOB), "--out", str(folder)]
        command += ["-n", str(count), *(f"--set={key}" for key in ONLY_A)]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        with h5py.File(folder / "states.h5") as file:
            states[count] = file["A"][...]
    difference = max(abs(states[count] - states[1]).max() for count in (3, 4))
    target = f"A differs by at most {MOST_DIFFERENCE:g} on three and four ranks ({difference:.1e})"
    return difference <= MOST_DIFFERENCE, target


def methods(out: Path) -> tuple[bool, str]:
    print_table(["Method", "Probability", "Steps", "Standard errors from Monte Carlo"])
    results, apart = {}, []
    for method, (trajectories, realizations) in SIZES.items():
        keys = [*ONLY_A, "model.sigma=0.22", f"sampling.method={method}"]
        keys += [f"sampling.trajectories={trajectories}", f"sampling.realizations={realizations}"]
        keys += ["parallel.ranks_per_realization=1"] * (method != "lines")
        command = [*run_command(JOB, out / method, keys), "-n", str(local_cores())]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        found = results[method] = tams.load(out / method)[0]
        plain = results["monte_carlo"]
        error = math.hypot(found.standard_error, plain.standard_error)
        apart.append((found.mean - plain.mean) / error)
        shown = f"{found.mean:.3f} ± {found.standard_error:.3f}"
        print_row(found.method, shown, f"{found.steps:,}", f"{apart[-1]:+.1f}")
    is_as_asked = all(found.method == method for method, found in results.items())
    target = "lines and TAMS lie within three standard errors of Monte Carlo"
    return is_as_asked and max(map(abs, apart)) < 3, target


PARTS = {"ranks": ranks, "methods": methods}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "global_agreement")
    add_parts(parser, PARTS)


def main(arguments: argparse.Namespace) -> None:
    met, targets = zip(
        *(PARTS[name](arguments.out) for name in arguments.parts or PARTS), strict=True
    )
    verdict(all(met), "; ".join(targets))
