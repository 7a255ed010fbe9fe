"""The 3D ocean's probability on 8 × 16 × 8 cells, by Monte Carlo and by TAMS on eight ranks.

It is the job jobs/ocean3d.toml. Monte Carlo runs to 2,000 years, and its paths' times give the
probability within 1,000 too. The first ten realizations of TAMS run on two groups of four ranks.
Eight ranks crawl on fewer cores, so the others run on one rank each, as do those of the
`projected` engine, in a path basis. Runs resume. About forty minutes on two cores.
"""

import argparse
import math
import subprocess

import numpy as np
import scipy.stats

import tams_hpc as tams
from tams_hpc.cli.launch import local_cores

from ..harness import JOBS, add_out, print_row, print_table, run_command, verdict

PATHS = 400
INDEPENDENT = {2000.0: 164, 1000.0: 37}
"""Of as many plain paths of an independent implementation, those that tip within each horizon."""
PLAIN = "sampling.method=monte_carlo", "event.horizon=2000", "parallel.ranks_per_realization=1"

Estimate = tuple[float, float]
"""A probability and its standard error."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "ocean3d_probability")


def binomial(hits: float) -> Estimate:
    share = hits / PATHS
    return share, math.sqrt(share * (1 - share) / PATHS)


def main(arguments: argparse.Namespace) -> None:
    def run(name: str, ranks: int, *keys: str) -> tams.Result:
        command = run_command(JOBS / "ocean3d.toml", arguments.out / name, keys)
        subprocess.run([*command, "-n", str(ranks)], stdout=subprocess.DEVNULL, check=True)
        return tams.load(arguments.out / name)[0]

    apart = []

    def compare(method: str, horizon: float, found: Estimate, name: str, known: Estimate) -> None:
        apart.append((found[0] - known[0]) / math.hypot(found[1], known[1]))
        shown = ("{:.3f} ± {:.3f}".format(*each) for each in (found, known))
        print_row(method, f"{horizon:g}", next(shown), name, next(shown), f"{apart[-1]:+.1f}")

    print_table(("Method", "Horizon", "Estimate", "Compared with", "That", "Standard errors apart"))
    sizes = "sampling.trajectories=20", f"sampling.realizations={PATHS // 20}"
    plain = run("monte_carlo", local_cores(), *PLAIN, *sizes)
    times = [time for each in plain.realizations for time in each.hit_times]
    ours = {horizon: binomial(sum(time <= horizon for time in times)) for horizon in INDEPENDENT}
    for horizon, hits in INDEPENDENT.items():
        compare("Monte Carlo", horizon, ours[horizon], "independent", binomial(hits))

    def split(engine: str, ranks: int, group: int, count: int, *keys: str) -> None:
        keys += f"sampling.realizations={count}", f"parallel.ranks_per_realization={group}"
        estimates = run(engine, ranks, f"stepping.engine={engine}", *keys).estimates[:count]
        found = float(np.mean(estimates)), float(scipy.stats.sem(estimates))
        compare(f"TAMS, {engine}, {count} times", 1000.0, found, "Monte Carlo", ours[1000.0])

    split("petsc", 8, 4, 10)
    split("petsc", local_cores(), 1, 40)
    split("projected", local_cores(), 1, 40, "basis.kind=path", "basis.rank=200")
    verdict(max(map(abs, apart)) < 3, "all agree within three standard errors")
