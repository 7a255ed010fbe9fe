"""Time and memory of the Lyapunov solver on finer grids, beside those of a sparse solve.

The state is the ocean's B at β = 0.205. Each grid runs in a process of its own, to have its own
peak of memory.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..harness import JOBS, kibibytes, print_table, verdict

GRIDS = (32, 16), (64, 32), (128, 64)
TOLERANCE = 1e-6


class Cost(NamedTuple):
    unknowns: int
    rank: int
    seconds: float
    megabytes: float
    sparse_seconds: float
    sparse_megabytes: float


def set_up(grid: tuple[int, int], folder: Path) -> Any:
    from mpi4py import MPI  # not at the top: the parent must not start MPI

    from tams_hpc.analysis.setup import Setup
    from tams_hpc.config.jobfile import JobFile

    overrides = f"model.ny={grid[0]}", f"model.nz={grid[1]}", "model.beta=0.205"
    settings = JobFile.read(JOBS / "amoc.toml", overrides).expand(sweep=False).points[0]
    return Setup(settings, MPI.COMM_SELF, folder, lambda line: None)


def store_state(grid: tuple[int, int], folder: Path) -> None:
    """B by Newton's method from the coarsest grid's B, which is far quicker than a search."""
    import scipy.ndimage

    from tams_hpc.equilibria.newton import newton

    coarse = set_up(GRIDS[0], folder).states["B"].array_r.reshape(*GRIDS[0], -1)
    model, factor = set_up(grid, folder).model, grid[0] // GRIDS[0][0]
    guess = model.grid.vector()
    zoom = factor, factor, 1
    guess.setArray(scipy.ndimage.zoom(coarse, zoom, order=1, mode="nearest", grid_mode=True))
    np.save(folder / "state.npy", newton(model, guess).array_r)


def load_state(grid: tuple[int, int], folder: Path) -> tuple[Any, Any]:
    """The model, and what `store_state` stored."""
    model = set_up(grid, folder).model
    state = model.grid.vector()
    state.setArray(np.load(folder / "state.npy"))
    return model, state


def measure(grid: tuple[int, int], folder: Path) -> Cost:
    from tams_hpc import lyapunov
    from tams_hpc.linalg.linear import LinearSolver
    from tams_hpc.reduction.block import Block
    from tams_hpc.reduction.candidates import linearize

    model, state = load_state(grid, folder)
    pencil, noise = linearize(model, state)
    sides = Block.random(state, 32, seed=0).map(model.mass().mult)
    before = kibibytes("VmHWM")

    # The yardstick solves column by column, so that tuning the pencil does not move it.
    solver, begun = LinearSolver(model.comm, "", 1e-9, many_solves=True), time.process_time()
    for shift in 0.01, 0.1, 1.0:
        solver.factor(pencil.jacobian - model.mass() * shift)
        sides.map(solver.solve)
    sparse = (time.process_time() - begun) / 3, (kibibytes("VmHWM") - before) / 1e3
    solver.destroy()
    pencil.destroy()

    begun = time.process_time()
    matrices = pencil.jacobian, noise, model.mass()
    rank = len(lyapunov(*matrices, conserved=model.conserved(), tolerance=TOLERANCE).vectors)
    seconds = time.process_time() - begun
    return Cost(state.getSize(), rank, seconds, (kibibytes("VmHWM") - before) / 1e3, *sparse)


def main() -> None:
    context, costs = multiprocessing.get_context("spawn"), []
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for grid in GRIDS:
            pool.submit(store_state, grid, Path(folder)).result()
            costs.append(pool.submit(measure, grid, Path(folder)).result())
    print_table(
        ["grid", "unknowns", "rank", "s", "MB", "sparse: s", "sparse: MB", "time over sparse"],
        (
            (f"{ny} × {nz}", c.unknowns, c.rank, f"{c.seconds:.1f}", f"{c.megabytes:.0f}",
             f"{c.sparse_seconds:.3f}", f"{c.sparse_megabytes:.0f}",
             f"{c.seconds / c.sparse_seconds:.0f}")
            for (ny, nz), c in zip(GRIDS, costs, strict=True)
        ),
    )  # fmt: skip
    first, last = costs[0], costs[-1]
    time_growth = last.seconds / first.seconds / (last.sparse_seconds / first.sparse_seconds)
    memory_growth = last.megabytes / first.megabytes
    memory_growth /= last.sparse_megabytes / first.sparse_megabytes
    verdict(
        max(time_growth, memory_growth) <= 2,
        f"time and memory grow at most twice as much as those of a factorization with 32 solves "
        f"({time_growth:.2f} and {memory_growth:.2f} times)",
    )
