"""A, B, C and the leading eigenvalues of A up to 512 × 256 cells, with no LU. Linux only.

The ocean has β = 0.1. Each grid runs in processes of its own, after a run on 16 × 8 cells has
loaded all code. The memory that grows with the grid is the rise of the peak from then on. Four
ranks are not timed, so they need no four cores. About three minutes.
"""

import argparse
import json
import subprocess
import sys
import time
from typing import Any, NamedTuple

from tams_hpc.cli.launch import mpirun

from ..harness import OCEAN, kibibytes, print_row, print_table, verdict
from ..harness.problems import problem_of, settings_for

GRIDS = 32, 64, 128, 256, 512
MOST_MEGABYTES, MOST_TIME, MOST_ITERATIONS, MOST_SHARE = 4000, 30, 2, 0.35


class Cost(NamedTuple):
    """The solves are those on the job's own grid, and the memory is that of the fullest rank."""

    state_seconds: float
    seconds: float
    solves: int
    iterations: int
    peak_megabytes: float
    grown_megabytes: float
    leading: str


def measure(ny: int) -> None:
    """Print the cost of one grid, on all ranks of this launch."""
    from mpi4py import MPI  # not at the top: the parent must not start MPI
    from tams_models.ocean2d import Ocean2D

    from tams_hpc.checks.stability import leading_eigenvalues
    from tams_hpc.linalg.ksp import LinearSolver

    world, counts, solve = MPI.COMM_WORLD, list[int](), LinearSolver.solve

    def counted(solver: LinearSolver, side: Any, *arguments: Any) -> None:
        solve(solver, side, *arguments)
        counts.extend([solver.iterations] * (side.getSize() == model.unknowns()))

    LinearSolver.solve = counted  # type: ignore[method-assign, assignment]
    for cells in 16, ny:
        counts.clear()
        model, before = Ocean2D(beta=0.1, ny=cells, nz=cells // 2), kibibytes("VmHWM")
        begun = time.process_time()
        setup = problem_of(settings_for(model, **OCEAN, solver="iterative"), world)
        assert setup.states.keys() == set("ABC")
        found = time.process_time()
        leading = leading_eigenvalues(setup, "A", setup.states["A"])[0]
    seconds, peak = (found - begun, time.process_time() - begun), kibibytes("VmHWM")
    memory = (1024e-6 * world.allreduce(each, MPI.MAX) for each in (peak, peak - before))
    cost = [*seconds, len(counts), sum(counts), *memory, f"{leading:.4g}"]
    if world.rank == 0:
        print(json.dumps(cost))


def launched(ny: int, ranks: int) -> Cost:
    prefix, environment = mpirun(ranks) if ranks > 1 else ([], None)
    command = [*prefix, sys.executable, "-m", __spec__.name, str(ny)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    cost = Cost(*json.loads(output.splitlines()[-1]))
    times = (f"{each:.1f}" if ranks == 1 else "" for each in cost[:2])
    print_row(
        f"{ny} × {ny // 2}", f"{5 * ny * ny // 2:,}", ranks, *times, cost.solves, cost.iterations,
        f"{cost.peak_megabytes:.0f}", f"{cost.grown_megabytes:.0f}", cost.leading,
    )  # fmt: skip
    return cost


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--finest", type=int, choices=GRIDS[2:], default=GRIDS[-1], metavar="NY")


def main(arguments: argparse.Namespace) -> None:
    print_table(
        ["Grid", "Unknowns", "Ranks", "States, s", "In all, s", "Solves", "Iterations", "Peak MB",
         "Grown MB", "Leading eigenvalue"]
    )  # fmt: skip
    costs = {ny: launched(ny, 1) for ny in GRIDS if ny <= arguments.finest}
    finest = costs[arguments.finest]
    share = launched(arguments.finest, 4).grown_megabytes / finest.grown_megabytes
    pairs = [(costs[ny], costs[4 * ny]) for ny in costs if 4 * ny in costs]
    slower = max(fine.seconds / coarse.seconds for coarse, fine in pairs)
    longer = max(
        max(1, coarse.solves / fine.solves) * fine.iterations / coarse.iterations
        for coarse, fine in pairs
    )
    verdict(
        finest.peak_megabytes < MOST_MEGABYTES
        and slower <= MOST_TIME
        and longer <= MOST_ITERATIONS
        and share <= MOST_SHARE,
        f"under 4 GB; sixteen times the unknowns take at most {MOST_TIME} times the time "
        f"({slower:.1f}) and twice the iterations, in all and for each solve ({longer:.2f}); on "
        f"four ranks, at most {MOST_SHARE} of one rank's growth in memory ({share:.2f})",
    )


if __name__ == "__main__":
    measure(int(sys.argv[1]))
