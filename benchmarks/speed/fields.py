"""Implicit steps of a periodic Allen–Cahn field in plain NumPy, on a sparse Jacobian. A minute.

The dense step is that of the same field, with the search for a sparsity turned off.
"""

import time
import warnings
from unittest.mock import patch

import numpy as np

import tams_hpc as tams

from ..harness import print_row, print_table, verdict
from ..harness.timing import Work, context_for, microseconds, sampling

SIDES, DENSE_SIDE = (32, 64, 128), 64


def field(n: int) -> tams.SDE:
    def drift(x: np.ndarray) -> np.ndarray:
        u = x.reshape(n, n)
        around = sum(np.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (0.02 * n * n * (around - 4 * u) + u - u**3).ravel()

    return tams.SDE(drift, 0.3 * n, -np.ones(n * n), np.ones(n * n))


def path(n: int, steps: int) -> Work:
    keys = {"step": 0.1, "theta": 1.0, "method": "monte_carlo", "check_stability": False}
    return sampling(context_for(field(n), horizon=0.1 * steps, level=0.75, trajectories=1, **keys))


def main() -> None:
    warnings.simplefilter("ignore")
    times = dict(zip(SIDES, microseconds(*(path(n, 20) for n in SIDES), rounds=3), strict=True))
    print_table(("Cells", "Step, ms", "For each cell, µs"))
    for n, each in times.items():
        print_row(f"{n} × {n}", f"{each / 1e3:.1f}", f"{each / n**2:.2f}")
    with (
        patch("tams_hpc.model.sde_parts.found_sparsity", return_value=None),
        patch(
            "tams_hpc.equations.problem.settle_functions", return_value=None
        ),  # it takes dense steps
    ):
        dense, begun = path(DENSE_SIDE, 2), time.process_time()
        slow = 1e6 / dense(0) * (time.process_time() - begun)
    (fast,) = microseconds(path(DENSE_SIDE, 2))
    print(
        f"\nA path of two steps on {DENSE_SIDE}² cells is {slow / fast:.0f} times as slow if dense."
    )
    growth = np.polyfit(np.log(SIDES), np.log(list(times.values())), 1)[0] / 2
    print(f"The time grows as the cells to the power {growth:.2f}.")
    verdict(
        slow >= 100 * fast and growth < 1.25, "100 times as fast, and a cost about as the cells"
    )
