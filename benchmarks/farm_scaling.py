"""Weak scaling of the farm: the same number of realizations for each group, on ever more groups.

    .venv/bin/python benchmarks/farm_scaling.py                # on the local cores
    mpirun -n 64 .venv/bin/python benchmarks/farm_scaling.py
    sbatch --ntasks=256 benchmarks/farm_scaling.sbatch

One launch times 1, 2, 4, ... groups and then all, while the other ranks sleep. Each count takes
about half a minute, from loading the stored set-up until `results.h5` is written.
"""

import argparse
import csv
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from common import JOBS, print_table, verdict

from tams_hpc.cli.launch import is_launched, local_cores, mpirun
from tams_hpc.errors import InputError, TamsError

TARGET = 1.8
"""The speed-up of two groups over one."""


class Timing(NamedTuple):
    ranks: int
    realizations: int
    steps: int
    seconds: float
    speedup: float
    efficiency: float


def require_cores(world: Any) -> None:
    """Ranks that share a core would time the operating system's scheduler. Collective."""
    from mpi4py import MPI

    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    mine = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(local_cores())
    cores = len(set().union(*node.allgather(mine)))
    excess, ranks = world.allreduce((node.size - cores, node.size), max)
    if excess > 0:
        raise InputError(
            f"{ranks} ranks share {ranks - excess} core(s) on one node; start no more than one "
            "for each core"
        )


def sample(comm: Any, arguments: argparse.Namespace, realizations: int) -> tuple[int, float]:
    """Run the job afresh, but for its set-up. The first rank gets the steps and the seconds."""
    from tams_hpc.farm.collective import on_root
    from tams_hpc.job.jobfile import JobFile
    from tams_hpc.job.progress import Progress
    from tams_hpc.job.study import Launch, Study
    from tams_hpc.results.folder import Folder

    keys = [
        *arguments.set,
        f"sampling.realizations={realizations}",
        f"parallel.ranks_per_realization={arguments.group}",
    ]
    job = on_root(comm, lambda: JobFile.read(arguments.job, keys)).job(sweep=False)
    folder = Folder(arguments.out / "run")
    on_root(comm, folder.discard_run)
    begun = time.perf_counter()
    results = Study(job, comm, Launch(Progress(silent=comm.rank > 0), folder)).run()
    return sum(result.steps for result in results), time.perf_counter() - begun


def measure(world: Any, arguments: argparse.Namespace) -> list[Timing]:
    """Collective. Only the first rank gets the timings."""
    from tams_hpc.farm.collective import wait_for_all

    require_cores(world)
    most = world.size // arguments.group
    if most < 2:
        raise InputError(f"two groups of {arguments.group} need more ranks than {world.size}")
    sample(world, arguments, most)  # stores the set-up, and has each rank load its compiled code
    timings: list[Timing] = []
    for groups in sorted({most, *(2**power for power in range(most.bit_length()))}):
        ranks, realizations = groups * arguments.group, groups * arguments.each
        comm = world.Split(world.rank < ranks, world.rank)
        if world.rank < ranks:
            steps, seconds = sample(comm, arguments, realizations)
        if world.rank == 0:
            # In steps a second, because realizations differ in length.
            speedup = steps / seconds * timings[0].seconds / timings[0].steps if timings else 1.0
            timings.append(Timing(ranks, realizations, steps, seconds, speedup, speedup / groups))
            write(timings, arguments.out)  # a time limit may end the job before the next
        wait_for_all(world)
    return timings


def write(timings: list[Timing], out: Path) -> None:
    from matplotlib.figure import Figure

    with (out / "farm_scaling.csv").open("w", newline="") as file:
        csv.writer(file).writerows([Timing._fields, *timings])
    ranks = [each.ranks for each in timings]
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.loglog(ranks, [each / ranks[0] for each in ranks], "--", color="grey", label="Ideal")
    axes.loglog(ranks, [each.speedup for each in timings], "o-", label="Measured")
    axes.minorticks_off()
    axes.set_xticks(ranks, map(str, ranks))
    axes.set_yticks([each / ranks[0] for each in ranks], [str(each // ranks[0]) for each in ranks])
    axes.set(xlabel="Ranks", ylabel="Steps a second, relative to one group")
    axes.set_title(f"Weak scaling: {timings[0].realizations} realizations for each group")
    axes.legend()
    figure.savefig(out / "farm_scaling.png", dpi=130)


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--job", type=Path, default=JOBS / "amoc.toml")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    parser.add_argument("--out", type=Path, default=Path("results/farm_scaling"))
    parser.add_argument("--each", type=count, default=12, help="realizations for each group")
    parser.add_argument("--group", type=count, default=1, help="ranks in a group")
    return parser.parse_args()


def relaunch() -> NoReturn:
    prefix, environment = mpirun(local_cores())
    sys.exit(subprocess.run([*prefix, sys.executable, *sys.argv], env=environment).returncode)


def main() -> None:
    arguments = parse()
    if not is_launched() and local_cores() > 1:
        relaunch()
    from mpi4py import MPI  # only now: a process that has started MPI cannot start mpirun

    from tams_hpc.farm.collective import all_or_abort, describe

    world = MPI.COMM_WORLD
    try:
        with all_or_abort(world):
            timings = measure(world, arguments)
    except TamsError as error:
        if world.rank == 0:
            print(describe(error), file=sys.stderr, flush=True)
        world.Barrier()
        sys.exit(error.exit_status)
    if world.rank == 0:
        layouts = "d", ",", ",", ".1f", ".2f", ".0%"
        print_table(
            ["Ranks", "Realizations", "Steps", "Seconds", "Speed-up", "Efficiency"],
            (list(map(format, timing, layouts)) for timing in timings),
        )
        print(f"\nThe table and its plot are in {arguments.out}")
        verdict(timings[1].speedup >= TARGET, f"two groups are {TARGET} times as fast as one")


if __name__ == "__main__":
    main()
