"""Time and memory of the Lyapunov solver on finer grids, beside those of a sparse solve.

The state is the ocean's B at β = 0.205. Each grid runs in a process of its own, to have its own
peak of memory. About a quarter of an hour.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..harness import JOBS, kibibytes, print_row, print_table, verdict
from ..harness.problems import problem_of

GRIDS = (32, 16), (64, 32), (128, 64)
FINEST = 256, 128
TOLERANCE = 1e-6
RELEASED = 68.0, 10.4
"""The time and memory of commit 0aa0f3c at 128 × 64, over those of the sparse solve."""
MOST_MEGABYTES = 6000


class Cost(NamedTuple):
    unknowns: int
    rank: int
    residual: float
    peak_megabytes: float
    seconds: float
    megabytes: float
    sparse_seconds: float
    sparse_megabytes: float


def set_up(grid: tuple[int, int], folder: Path, kind: str = "auto") -> Any:
    from mpi4py import MPI  # not at the top: the parent must not start MPI

    from tams_hpc.loading.jobfile import JobFile

    overrides = f"model.ny={grid[0]}", f"model.nz={grid[1]}", "model.beta=0.205"
    job = JobFile.read(JOBS / "amoc.toml", (*overrides, f"solver.kind={kind}"))
    settings = job.expand(sweep=False).points[0]
    return problem_of(settings, MPI.COMM_SELF, folder)


def store_state(grid: tuple[int, int], folder: Path) -> None:
    """B by Newton's method from the coarsest grid's B, which is far quicker than a search."""
    from tams_hpc.equilibria.newton import newton
    from tams_hpc.linalg.layout import interpolate

    coarse, model = set_up(GRIDS[0], folder), set_up(grid, folder).own
    guess = interpolate(coarse.states["B"], coarse.system, model)
    np.save(folder / "state.npy", newton(model, guess).array_r)


def load_state(grid: tuple[int, int], folder: Path, kind: str = "auto") -> tuple[Any, Any]:
    """The model, and what `store_state` stored."""
    model = set_up(grid, folder, kind).own
    state = model.dm.createGlobalVec()
    state.setArray(np.load(folder / "state.npy"))
    return model, state


def measure(grid: tuple[int, int], folder: Path, kind: str) -> Cost:
    from tams_hpc.linalg.ksp import Direct, LinearSolver
    from tams_hpc.projection.lyapunov import approximate
    from tams_hpc.projection.pencil import Block
    from tams_hpc.projection.pod import linearize

    model, state = load_state(grid, folder, kind)
    pencil, noise = linearize(model, state)
    sides = Block.random(state, 32, seed=0).map(model.mass().mult)
    before = kibibytes("VmHWM")

    # The yardstick solves column by column, so that tuning the pencil does not move it.
    solver, begun = LinearSolver(model.comm, "", Direct(many_solves=True)), time.process_time()
    for shift in 0.01, 0.1, 1.0:
        solver.factor(pencil.jacobian - model.mass() * shift)
        sides.map(lambda side, out: solver.solve(side, out, 1e-9))
    sparse = (time.process_time() - begun) / 3, (kibibytes("VmHWM") - before) / 1e3
    solver.destroy()

    begun = time.process_time()
    found = approximate(pencil, noise, None, TOLERANCE, 0.0, None, 1500)
    seconds, peak = time.process_time() - begun, kibibytes("VmHWM")
    sizes = state.getSize(), len(found.vectors), found.residual, 1024e-6 * peak
    return Cost(*sizes, seconds, (peak - before) / 1e3, *sparse)


def main() -> None:
    context, costs = multiprocessing.get_context("spawn"), {}
    print_table(
        ["grid", "solver", "unknowns", "rank", "residual", "s", "MB", "MB in all", "sparse: s",
         "sparse: MB"]
    )  # fmt: skip
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for grid in *GRIDS, FINEST:
            pool.submit(store_state, grid, Path(folder)).result()
            for kind in ("iterative",) if grid == FINEST else ("direct", "iterative"):
                c = costs[grid, kind] = pool.submit(measure, grid, Path(folder), kind).result()
                print_row(
                    "{} × {}".format(*grid), kind, c.unknowns, c.rank, f"{c.residual:.1e}",
                    f"{c.seconds:.1f}", f"{c.megabytes:.0f}", f"{c.peak_megabytes:.0f}",
                    f"{c.sparse_seconds:.3f}", f"{c.sparse_megabytes:.0f}",
                )  # fmt: skip

    def over_sparse(grid: tuple[int, int], kind: str) -> np.ndarray:
        cost = costs[grid, kind]
        return np.array(
            [cost.seconds / cost.sparse_seconds, cost.megabytes / cost.sparse_megabytes]
        )

    growth = over_sparse(GRIDS[-1], "direct") / over_sparse(GRIDS[0], "direct")
    shares, finest = over_sparse(GRIDS[-1], "iterative") / RELEASED, costs[FINEST, "iterative"]
    verdict(
        max(growth) <= 2
        and all(shares <= (1, 0.5))
        and finest.peak_megabytes < MOST_MEGABYTES
        and all(cost.residual <= TOLERANCE for cost in costs.values()),
        "with LU, time and memory grow at most twice as much as those of a factorization with 32 "
        f"solves ({growth[0]:.2f} and {growth[1]:.2f} times); with iteration, 128 × 64 takes at "
        f"most the time and half the memory of commit 0aa0f3c ({shares[0]:.2f} and "
        f"{shares[1]:.2f}), and 256 × 128 under 6 GB",
    )
