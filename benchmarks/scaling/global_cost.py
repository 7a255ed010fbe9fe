"""A step of the global ocean at 4° and at 2°, on two ranks, and beside a busy process.

The steps are those of jobs/amoc_global.toml, along paths that fresh water in the north pushes to
the level, as it does the paths of lines. Those take more iterations than plain ones. A first path
builds the preconditioner, which all paths share. Each measurement has processes of its own, and
takes the set-up from the folder. It needs two idle cores, on which the faster of two turns counts.
"""

import argparse
import subprocess
import sys
import time
from operator import itemgetter
from pathlib import Path

import numpy as np

from ..harness import JOBS, add_out, count, print_row, print_table, verdict
from ._apart import answer, launched, product_seconds

MOST_PRODUCTS, AIMED_PRODUCTS, MOST_GROWTH, AIMED_GROWTH = 600, 200, 15, 8
LEAST_SPEEDUP, MOST_WHEN_BUSY = 1.5, 3


def measure(folder: str, degrees: float, paths: int) -> dict[str, float]:
    """Time so many paths. Collective."""
    from mpi4py import MPI  # not at the top: the parent must not start MPI

    from tams_hpc.guidance.searches import forced_paths
    from tams_hpc.loading.jobfile import JobFile

    from ..harness.problems import problem_of

    keys = f"model.degrees={degrees}", "model.find_collapsed=false", "event.level=-100"
    settings = JobFile.read(JOBS / "amoc_global.toml", keys).expand().points[0]
    problem, seconds = problem_of(settings, MPI.COMM_WORLD, Path(folder)), []
    stepper, start = problem.full_stepper(), problem.states["A"]
    forced, (reduced, *_) = forced_paths(problem, stepper), stepper.solver.linear._ladder
    for number in range(paths + 1 if paths else 0):
        noise = np.random.default_rng(number).normal(size=forced.shape) + (np.arange(9) > 6) * 0.8
        reduced.iterations *= number > 1
        begun = time.perf_counter()
        forced.approach(noise)
        seconds.append((time.perf_counter() - begun) / len(noise))
    return {
        "step": float(np.mean(seconds[1:] or 0.0)),
        "product": product_seconds(problem.system, start),
        "iterations": reduced.iterations / max(paths * settings.last_step, 1),
        "end": problem.coordinate_at(stepper.unpack(stepper.work)),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "global_cost")
    parser.add_argument("--paths", type=count, default=3)


def main(arguments: argparse.Namespace) -> None:
    print_table(["Degrees", "Ranks", "Busy", "Step, s", "Iterations", "In products"])
    costs, folder = {}, str(arguments.out)
    for degrees in 4, 2:
        launched(__name__, 2, folder, degrees, 0)
        for is_busy in False, True, False:
            busy = subprocess.Popen([sys.executable, "-c", f"while {is_busy}: pass"])
            try:
                for ranks in 1, 2:
                    paths, key = arguments.paths * degrees // 2, (degrees, ranks, is_busy)
                    cost = launched(__name__, ranks, folder, degrees, paths)
                    costs[key] = min(cost, costs.get(key, cost), key=itemgetter("step"))
                    shown = f"{cost['step']:.3g}", f"{cost['iterations']:.0f}"
                    print_row(*key, *shown, f"{cost['step'] / cost['product']:.0f}")
            finally:
                busy.kill()
        assert abs(costs[degrees, 1, False]["end"] - costs[degrees, 2, False]["end"]) < 1e-3
    steps = {key: cost["step"] for key, cost in costs.items()}
    products = steps[2, 1, False] / costs[2, 1, False]["product"]
    growth, speedup = (
        steps[2, 1, False] / steps[4, 1, False],
        steps[2, 1, False] / steps[2, 2, False],
    )
    slowdown = max(steps[degrees, 2, True] / steps[degrees, 1, True] for degrees in (4, 2))
    verdict(
        products <= MOST_PRODUCTS
        and growth <= MOST_GROWTH
        and speedup >= LEAST_SPEEDUP
        and slowdown <= MOST_WHEN_BUSY,
        f"a step at 2° in at most {MOST_PRODUCTS} products, aiming at {AIMED_PRODUCTS} "
        f"({products:.0f}), and {MOST_GROWTH} times one at 4°, aiming at {AIMED_GROWTH} "
        f"({growth:.1f}); two ranks {LEAST_SPEEDUP} times as fast ({speedup:.2f}), and beside a "
        f"busy process at most {MOST_WHEN_BUSY} times as slow as one ({slowdown:.2f})",
    )


if __name__ == "__main__":
    answer(measure)
