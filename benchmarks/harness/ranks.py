"""Running a benchmark on several ranks. Importing this does not start MPI."""

import argparse
import csv
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tams_hpc.cli.launch import is_launched, local_cores, mpirun
from tams_hpc.errors import InputError, TamsError

from . import JOBS


def count(text: str) -> int:
    """The type of an argument that is at least one."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def new_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("results", name), help="a folder")
    return parser


def add_job(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", type=Path, default=JOBS / "amoc.toml")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")


def use_local_cores() -> None:
    """Unless mpirun or srun started this script, run it again on all local cores, and exit."""
    if not is_launched() and local_cores() > 1:
        prefix, environment = mpirun(local_cores())
        sys.exit(subprocess.run([*prefix, sys.executable, *sys.argv], env=environment).returncode)


@contextmanager
def timed_ranks(out: Path) -> Iterator[Any]:
    """All ranks, if each has a core and `out` can be made. One of them reports a `TamsError`."""
    from mpi4py import MPI

    from tams_hpc.farm.collective import all_or_abort, describe, on_root

    world = MPI.COMM_WORLD
    try:
        with all_or_abort(world):
            _require_cores(world)
            on_root(world, lambda: _make_folder(out))
            yield world
    except TamsError as error:
        if world.rank == 0:
            print(describe(error), file=sys.stderr, flush=True)
        world.Barrier()
        sys.exit(error.exit_status)


def _require_cores(world: Any) -> None:
    """Ranks that share a core would time the operating system's scheduler."""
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


def _make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None


def write_csv(path: Path, rows: Sequence[Any]) -> None:
    """`rows` are named tuples."""
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([rows[0]._fields, *rows])


def plot_speedups(curves: dict[str, list[tuple[int, float]]], title: str, path: Path) -> None:
    """Each curve holds rank counts and the speed-up over the fewest."""
    from matplotlib.figure import Figure

    counts = sorted({ranks for points in curves.values() for ranks, _ in points})
    ideal = [ranks / counts[0] for ranks in counts]
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.loglog(counts, ideal, "--", color="grey", label="Ideal")
    for label, points in curves.items():
        axes.loglog(*zip(*points, strict=True), "o-", label=label)
    axes.minorticks_off()
    axes.set_xticks(counts, map(str, counts))
    axes.set_yticks(ideal, [f"{each:g}" for each in ideal])
    axes.set(xlabel="Ranks", ylabel="Speed-up", title=title)
    axes.legend()
    figure.savefig(path, dpi=130)
