"""Strong scaling of one realization: the same path, with the grid cut over ever more ranks.

    .venv/bin/python -m benchmarks strong_scaling              # on the local cores
    mpirun -n 64 .venv/bin/python -m benchmarks strong_scaling --ny 1024
    sbatch --ntasks=64 benchmarks/scaling/strong_scaling.sbatch --ny 1024

One launch times 1, 2, 4, ... ranks and then all, while the others sleep. A time is that of a whole
segment on the clock, with its preconditioner, noise and reaction coordinate. It writes
strong_scaling.csv and strong_scaling.png, in about two minutes on two cores.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from tams_hpc.errors import InputError, SolverError
from tams_hpc.farm.collective import wait_for_all

from ..harness import add_out, count, print_table, verdict, write_csv
from ..harness.ranks import doublings, plot_speedups, timed_ranks
from ._fine_ocean import FineOcean

ON_ALL_CORES = True
TARGET = 1.5
"""The speed-up of two ranks over one, on the largest grid."""
SAME_PATH = 1e-6
"""The most by which the root mean square change of the state may differ between rank counts."""


class Timing(NamedTuple):
    ny: int
    unknowns: int
    ranks: int
    step_ms: float
    iterations_per_step: float
    speedup: float
    efficiency: float
    distance: float


def measure(comm: MPI.Comm, ny: int, arguments: argparse.Namespace, alone: Timing | None) -> Timing:
    """Each step at its best over the repeats, beside one rank's timing `alone`. Collective."""
    ocean = FineOcean(ny, comm)
    paths = [ocean.walk(arguments.steps) for _ in range(arguments.repeats)]
    ocean.close()
    slowest = np.max(comm.allgather([path.seconds for path in paths]), axis=0)
    step_ms = 1e3 * float(slowest.min(axis=0).mean())
    speedup, path = (alone.step_ms if alone else step_ms) / step_ms, paths[0]
    return Timing(
        ny, ocean.model.unknowns(), comm.size, step_ms, float(path.iterations.mean()), speedup,
        speedup / comm.size, path.distance,
    )  # fmt: skip


def measure_all(world: MPI.Comm, arguments: argparse.Namespace) -> list[Timing]:
    if not 2 <= world.size <= min(arguments.ny):
        raise InputError(
            f"start from 2 to {min(arguments.ny)} ranks, the least --ny, not {world.size}"
        )
    FineOcean(max(32, world.size), world).walk(1)  # has every rank load its compiled code
    timings: list[Timing] = []
    for ny in sorted(arguments.ny):
        alone = None
        for ranks in doublings(world.size):
            comm = world.Split(world.rank < ranks, world.rank)
            timing = measure(comm, ny, arguments, alone) if world.rank < ranks else None
            wait_for_all(world)
            timings.append(world.bcast(timing))
            alone = alone or timings[-1]
            if abs(timings[-1].distance - alone.distance) > SAME_PATH:
                raise SolverError(f"the path on {ranks} ranks is not that on one, at ny = {ny}")
            if world.rank == 0:  # a time limit may end the job before the next count
                write_csv(arguments.out / "strong_scaling.csv", Timing._fields, timings)
                plot(timings, arguments.out / "strong_scaling.png")
            wait_for_all(world)
    return timings


def plot(timings: list[Timing], path: Path) -> None:
    curves = {
        f"{ny} × {ny // 2} cells": [(t.ranks, t.speedup) for t in timings if t.ny == ny]
        for ny in sorted({t.ny for t in timings})
    }
    plot_speedups(curves, "Strong scaling of one realization", path)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "strong_scaling")
    parser.add_argument("--ny", type=count, nargs="+", default=[256, 512], help="nz is half of it")
    parser.add_argument("--steps", type=count, default=20, help="in a segment")
    parser.add_argument("--repeats", type=count, default=8)


def main(arguments: argparse.Namespace) -> None:
    with timed_ranks(arguments.out) as world:
        timings = measure_all(world, arguments)
    if world.rank == 0:
        layouts = "d", ",", "d", ".1f", ".1f", ".2f", ".0%"
        print_table(
            ["ny", "Unknowns", "Ranks", "Step, ms", "Iterations", "Speed-up", "Efficiency"],
            (map(format, timing, layouts) for timing in timings),
        )
        print(f"\nThe table and its plot are in {arguments.out}")
        speedup = [timing.speedup for timing in timings if timing.ranks == 2][-1]
        verdict(speedup >= TARGET, f"two ranks are {TARGET} times as fast on the largest grid")
