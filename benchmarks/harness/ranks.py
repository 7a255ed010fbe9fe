"""Timing on several ranks. Importing this starts MPI."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from tams_hpc.cli.launch import local_cores
from tams_hpc.errors import InputError, TamsError
from tams_hpc.farm.collective import all_or_abort, describe, on_root
from tams_hpc.messages import showing_messages


def doublings(most: int) -> list[int]:
    """1, 2, 4, ... and then `most`."""
    return sorted({most, *(2**power for power in range(most.bit_length()))})


@contextmanager
def timed_ranks(out: Path) -> Iterator[MPI.Comm]:
    """All ranks, if each has a core and `out` can be made. One of them reports a `TamsError`."""
    world = MPI.COMM_WORLD
    try:
        with all_or_abort(world), showing_messages():
            _require_cores(world)
            on_root(world, lambda: _make_folder(out))
            yield world
    except TamsError as error:
        if world.rank == 0:
            print(describe(error), file=sys.stderr, flush=True)
        world.Barrier()
        sys.exit(error.exit_status)


def _require_cores(world: MPI.Comm) -> None:
    """Ranks that share a core would time the operating system's scheduler."""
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
