"""Weak scaling of the farm: the same number of realizations for each group, on ever more groups.

    .venv/bin/python -m benchmarks farm_scaling                # on the local cores
    mpirun -n 64 .venv/bin/python -m benchmarks farm_scaling
    sbatch --ntasks=256 benchmarks/scaling/farm_scaling.sbatch

One launch times 1, 2, 4, ... groups and then all, while the other ranks sleep. Each repeat of a
count takes about half a minute, from loading the stored set-up until `results.h5` is written.
"""

import argparse
import time
from pathlib import Path
from statistics import mean
from typing import NamedTuple
from unittest.mock import patch

from mpi4py import MPI

from tams_hpc.errors import InputError
from tams_hpc.farm.collective import on_root, wait_for_all
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.storage.folder import Folder
from tams_hpc.study.study import Launch, Study

from ..harness import add_job, add_out, count, print_table, verdict, write_csv
from ..harness.ranks import doublings, plot_speedups, timed_ranks

ON_ALL_CORES = True
TARGET = 1.8
"""The speed-up of two groups over one."""


class Timing(NamedTuple):
    ranks: int
    realizations: int
    steps: int
    seconds: float
    speedup: float
    efficiency: float


def sample(comm: MPI.Comm, arguments: argparse.Namespace, realizations: int) -> tuple[int, float]:
    """Run the job afresh, but for its set-up. The first rank gets the steps and the seconds."""
    keys = [
        *arguments.set,
        f"sampling.realizations={realizations}",
        f"parallel.ranks_per_realization={arguments.group}",
    ]
    sweep = on_root(comm, lambda: JobFile.read(arguments.job, keys)).expand(sweep=False)
    folder = Folder(arguments.out / "run")
    on_root(comm, folder.discard_run)
    begun = time.perf_counter()
    results = Study(sweep, comm, Launch(folder)).run()
    return sum(result.steps for result in results), time.perf_counter() - begun


def measure(world: MPI.Comm, arguments: argparse.Namespace) -> list[Timing]:
    """Collective. Only the first rank gets the timings."""
    most = world.size // arguments.group
    if most < 2:
        raise InputError(f"two groups of {arguments.group} need more ranks than {world.size}")
    sample(world, arguments, most)  # stores the set-up, and has each rank load its compiled code
    runs: dict[int, list[tuple[int, float]]] = {}
    timings: list[Timing] = []
    for groups in doublings(most) * arguments.repeats:  # in turns, so that all see the same machine
        ranks = groups * arguments.group
        comm = world.Split(world.rank < ranks, world.rank)
        if world.rank < ranks:
            runs.setdefault(groups, []).append(sample(comm, arguments, groups * arguments.each))
        if world.rank == 0:
            timings = averaged(runs, arguments)
            write(timings, arguments.out)  # a time limit may end the job before the next
        wait_for_all(world)
    return timings


def averaged(
    runs: dict[int, list[tuple[int, float]]], arguments: argparse.Namespace
) -> list[Timing]:
    """Speeds are in steps a second, because realizations differ in length."""
    means = {groups: [*map(mean, zip(*each, strict=True))] for groups, each in runs.items()}
    timings = []
    for groups, (steps, seconds) in means.items():
        speedup = steps / seconds * means[1][1] / means[1][0]
        size = groups * arguments.group, groups * arguments.each
        timings.append(Timing(*size, round(steps), seconds, speedup, speedup / groups))
    return timings


def write(timings: list[Timing], out: Path) -> None:
    write_csv(out / "farm_scaling.csv", Timing._fields, timings)
    title = f"Weak scaling: {timings[0].realizations} realizations for each group"
    points = [(each.ranks, each.speedup) for each in timings]
    plot_speedups({"Measured": points}, title, out / "farm_scaling.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "farm_scaling")
    add_job(parser)
    parser.add_argument("--each", type=count, default=12, help="realizations for each group")
    parser.add_argument("--group", type=count, default=1, help="ranks in a group")
    parser.add_argument("--repeats", type=count, default=4, help="over which times are averaged")


def main(arguments: argparse.Namespace) -> None:
    # Sample paths are a fixed cost, which would weigh most on one group and flatter the speed-up.
    with timed_ranks(arguments.out) as world, patch("tams_hpc.study.study.SAMPLE_PATHS", 0):
        timings = measure(world, arguments)
    if world.rank == 0:
        layouts = "d", ",", ",", ".1f", ".2f", ".0%"
        print_table(
            ["Ranks", "Realizations", "Steps", "Seconds", "Speed-up", "Efficiency"],
            (map(format, timing, layouts) for timing in timings),
        )
        print(f"\nThe table and its plot are in {arguments.out}")
        verdict(timings[1].speedup >= TARGET, f"two groups are {TARGET} times as fast as one")
