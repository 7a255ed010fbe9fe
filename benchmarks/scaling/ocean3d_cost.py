"""The 3D ocean up to 1.18 million unknowns: its states, its steps, and two ranks. Linux only.

The ocean has its defaults. A step is of five years, and its time is the mean over a whole segment,
with the preconditioner's set-up, the noise and the reaction coordinate. It is compared with the
median product with the assembled Jacobian. Every measurement has processes of its own, and takes
the states from a folder. About eight minutes, on two idle cores.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from ..harness import count, kibibytes, print_row, print_table, verdict
from ..harness.problems import problem_of, settings_for
from ._apart import answer, launched, product_seconds

GRIDS = (8, 16, 8), (16, 32, 16), (32, 64, 12), (32, 64, 32), (64, 128, 24)
SPREAD = 32, 64, 32
MOST_GIGABYTES, MOST_PRODUCTS, AIMED_PRODUCTS, MOST_GROWTH, LEAST_SPEEDUP = 8, 100, 40, 14, 1.5


def measure(folder: str, cells: list[int], steps: int) -> dict[str, float]:
    """Find the states, or take them from `folder` and time `steps` steps. Collective."""
    from mpi4py import MPI  # not at the top: the parent must not start MPI
    from tams_models.ocean3d import Ocean3D

    from ._walker import Walker

    world, (nx, ny, nz), begun = MPI.COMM_WORLD, cells, time.perf_counter()
    settings = settings_for(Ocean3D(nx=nx, ny=ny, nz=nz), horizon=2000.0, step=5.0)
    setup = problem_of(settings, world, Path(folder))
    model, states = setup.system, setup.states
    if not steps:
        assert states.keys() == set("ABC")
        return {"seconds": time.perf_counter() - begun, "gigabytes": 1024e-9 * kibibytes("VmHWM")}
    walker = Walker(model, setup.scheme, states["A"], states["B"], setup.eta)
    walker.walk(1)  # loads compiled code and factors the flow, which no segment repeats
    path = walker.walk(steps)
    return {
        "step": world.allreduce(float(path.seconds.mean()), MPI.MAX),
        "product": product_seconds(model, states["A"]),
        "iterations": float(path.iterations.mean()),
        "distance": path.distance,
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=count, default=80, help="in a segment")
    parser.add_argument("--repeats", type=count, default=3, help="of the pair of rank counts")


def main(arguments: argparse.Namespace) -> None:
    print_table(
        ["Grid", "Unknowns", "A, B and C, s", "Peak GB", "Step, ms", "Iterations", "In products"]
    )
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        for cells in GRIDS:
            cost = launched(__name__, 1, folder, cells, 0) | launched(
                __name__, 1, folder, cells, arguments.steps
            )
            costs[cells] = cost
            print_row(
                " × ".join(map(str, cells)), f"{6 * np.prod(cells):,}", f"{cost['seconds']:.0f}",
                f"{cost['gigabytes']:.2f}", f"{1e3 * cost['step']:.1f}",
                f"{cost['iterations']:.1f}", f"{cost['step'] / cost['product']:.0f}",
            )  # fmt: skip
        pairs = [
            [launched(__name__, ranks, folder, SPREAD, arguments.steps) for ranks in (1, 2)]
            for _ in range(arguments.repeats)
        ]
    assert all(abs(one["distance"] - two["distance"]) < 1e-6 for one, two in pairs)
    speedups = [one["step"] / two["step"] for one, two in pairs]
    print("\nTwo ranks over one:", ", ".join(f"{each:.2f}" for each in speedups))
    doubled = [(cells, tuple(2 * n for n in cells)) for cells in GRIDS]
    growths = [
        costs[fine]["step"] / costs[cells]["step"] for cells, fine in doubled if fine in costs
    ]
    print("Eight times the cells:", ", ".join(f"{each:.1f}" for each in growths))
    finest, speedup = costs[GRIDS[-1]], np.median(speedups)
    products = finest["step"] / finest["product"]
    verdict(
        finest["gigabytes"] < MOST_GIGABYTES
        and products <= MOST_PRODUCTS
        and max(growths) <= MOST_GROWTH
        and speedup >= LEAST_SPEEDUP,
        f"on the finest grid, the states in under {MOST_GIGABYTES} GB ({finest['gigabytes']:.1f}) "
        f"and a step in at most {MOST_PRODUCTS} products, aiming at {AIMED_PRODUCTS} "
        f"({products:.0f}); eight times the cells cost at most {MOST_GROWTH} times as much "
        f"({max(growths):.1f}); two ranks are {LEAST_SPEEDUP} times as fast ({speedup:.2f})",
    )


if __name__ == "__main__":
    answer(measure)
