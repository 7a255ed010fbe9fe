"""The `petsc` step from 32 × 16 to 512 × 256 cells, with each preconditioner. Linux only.

    .venv/bin/python -m benchmarks grid_growth                 # on one core; about six minutes
    mpirun -n 16 .venv/bin/python -m benchmarks grid_growth --ny 128 512 2048 --only default
    sbatch --ntasks=16 benchmarks/scaling/grid_growth.sbatch

It writes grid_growth.csv and grid_growth.png. Times are the CPU time of the slowest rank, with each
step at its best over the repeats. Memory is the rise of the peak, from before the model is built.
"""

import argparse
import ctypes
import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from tams_models.ocean2d import Ocean2D

from ..harness import add_out, count, kibibytes, print_table, verdict, write_csv
from ..harness.ranks import timed_ranks
from ._fine_ocean import FineOcean

MOST_TIME, MOST_MEMORY = 30, 20
"""The targets: the factors by which they may grow with sixteen times the unknowns."""

CHOICES = {"default": None, "lu": None, "ilu": "asm", "mg": "mg", "gamg": "gamg"}
"""The preconditioner of the differential rows, if it is chosen by an option."""
LABELS = {
    "lu": "LU",
    "ilu": "Split, ILU",
    "mg": "Split, multigrid",
    "gamg": "Split, algebraic multigrid",
    "default": "Default",
}
SETTLING = 3
"""Steps that are not timed. The first builds the preconditioner."""


class Measurement(NamedTuple):
    preconditioner: str
    ny: int
    nz: int
    unknowns: int
    ranks: int
    first_step_ms: float
    step_ms: float
    iterations_per_step: float
    megabytes_per_rank: float
    rescued_steps: int


class Unsplit(Ocean2D):
    def constraint_solver(self) -> None:
        return None


@contextmanager
def chosen(choice: str, comm: MPI.Comm) -> Iterator[None]:
    name, kind = "fieldsplit_differential_pc_type", CHOICES[choice]
    if kind is not None:
        PETSc.Options()[name] = "bjacobi" if kind == "asm" and comm.size == 1 else kind
    yield
    PETSc.Options().delValue(name)


def reset_peak(comm: MPI.Comm) -> float:
    """Give free memory back to the system, make the rest the peak, and return it in MB."""
    gc.collect()
    PETSc.garbage_cleanup(comm)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return 1024e-6 * kibibytes("VmRSS")


def measure(choice: str, ny: int, steps: int, repeats: int, comm: MPI.Comm) -> Measurement:
    before = reset_peak(comm)
    with chosen(choice, comm):
        ocean = FineOcean(ny, comm, Unsplit if choice == "lu" else Ocean2D)
        path = ocean.walk(SETTLING + steps, time.process_time)
        peak, seconds = 1024e-6 * kibibytes("VmHWM") - before, path.seconds
        for _ in range(repeats - 1):
            seconds = np.minimum(seconds, ocean.walk(SETTLING + steps, time.process_time).seconds)
    ocean.close()
    own = 1e3 * seconds[0], 1e3 * seconds[SETTLING:].mean(), peak
    first, step, memory = (comm.allreduce(float(value), MPI.MAX) for value in own)
    size = ny, ny // 2, ocean.model.unknowns(), comm.size
    iterations = float(path.iterations[SETTLING:].mean())
    return Measurement(choice, *size, first, step, iterations, memory, path.rescued)


def plot(found: list[Measurement], path: Path) -> None:
    figure = Figure(figsize=(10.5, 3.6), layout="constrained")
    panels = {
        "step_ms": "Time per step (ms)",
        "iterations_per_step": "Krylov iterations per step",
        "megabytes_per_rank": "Memory per rank (MB)",
    }
    for axes, (column, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for number, (choice, name) in enumerate(LABELS.items()):
            points = [(m.unknowns, getattr(m, column)) for m in found if m.preconditioner == choice]
            style = {"color": f"C{number}", "marker": "sv^D."[number], "markersize": 4}
            if choice == "default":
                style = {"color": "black", "marker": "o", "markersize": 10, "fillstyle": "none"}
                style["linestyle"] = "none"
            if points:
                axes.plot(*zip(*points, strict=True), label=name, **style)
        axes.set(xscale="log", xlabel="Unknowns", ylabel=label)
        axes.set_ylim(bottom=0) if column == "iterations_per_step" else axes.set_yscale("log")
        axes.grid(alpha=0.3)
    figure.axes[1].legend(loc="upper left", fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)


def report(found: list[Measurement]) -> None:
    print_table(
        ["Grid", "Unknowns", "Preconditioner", "First step, ms", "Step, ms", "Iterations", "MB"],
        (
            (f"{m.ny} × {m.nz}", f"{m.unknowns:,}", LABELS[m.preconditioner],
             f"{m.first_step_ms:,.0f}", f"{m.step_ms:,.1f}", f"{m.iterations_per_step:.1f}",
             f"{m.megabytes_per_rank:,.0f}")
            for m in found
        ),
    )  # fmt: skip
    default = [m for m in found if m.preconditioner == "default"]
    factors = {
        f"{a.ny} × {a.nz} to {b.ny} × {b.nz}":
        (b.step_ms / a.step_ms, b.megabytes_per_rank / a.megabytes_per_rank)
        for a in default for b in default if b.unknowns == 16 * a.unknowns
    }  # fmt: skip
    if factors:
        print()
        rows = ((grids, f"{t:.1f}", f"{m:.1f}") for grids, (t, m) in factors.items())
        print_table(["Sixteen times the unknowns", "Time", "Memory"], rows)
        met = all(t <= MOST_TIME and m <= MOST_MEMORY for t, m in factors.values())
        verdict(met, f"at most {MOST_TIME} times the time and {MOST_MEMORY} times the memory")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "grid_growth")
    parser.add_argument("--ny", type=count, nargs="+", default=[32, 64, 128, 256, 512])
    parser.add_argument("--only", choices=CHOICES, nargs="+", default=list(CHOICES))
    parser.add_argument("--lu-up-to", type=count, default=256, metavar="NY")
    parser.add_argument("--steps", type=count, default=12, help="that are timed")
    parser.add_argument("--repeats", type=count, default=8)


def main(arguments: argparse.Namespace) -> None:
    found = []
    with timed_ranks(arguments.out) as world:
        for choice in arguments.only:  # loads all compiled code and libraries
            measure(choice, min(max(32, world.size), *arguments.ny), 1, 1, world)
        for ny in sorted(arguments.ny):
            for choice in arguments.only:
                if choice != "lu" or ny <= arguments.lu_up_to:
                    found.append(measure(choice, ny, arguments.steps, arguments.repeats, world))
            if world.rank == 0 and found:  # a time limit may end the job before the next grid
                write_csv(arguments.out / "grid_growth.csv", Measurement._fields, found)
    if world.rank == 0:
        plot(found, arguments.out / "grid_growth.png")
        print(f"The table and its plot are in {arguments.out}\n")
        report(found)
