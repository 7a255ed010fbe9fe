"""What the most likely path buys on the ocean, and where it misleads. About 17 minutes on a core.

.venv/bin/python benchmarks/guidance.py [sigma0] [importance] [routes]
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams

from ..harness import print_table, verdict

OCEAN = {"horizon": 2000.0, "step": 2.0}
PAPER_SIGMA0 = {0.19: 10.6, 0.2: 4.6}


def timed(label: str, model: tams.Model, **keys: Any) -> tuple[tams.Result, float]:
    """Run and print a row. The seconds are those of this process, with the set-up."""
    begun = time.process_time()
    result = tams.estimate(model, **keys)
    seconds = time.process_time() - begun
    print(
        f"| {label} | {result.mean:.2e} ± {result.relative_error:.1%} | {result.sigma0:.2f} | "
        f"{len(result.estimates)} | {result.extinct} | {result.steps:,} | {seconds:.0f} |",
        flush=True,
    )
    return result, seconds


def sigma0() -> Iterator[bool]:
    for beta, trajectories, realizations in (0.2, 50, 50), (0.19, 300, 40):
        keys = {"score": "adjoint", "thinning": True, "trajectories": trajectories}
        keys["realizations"], paper = realizations, PAPER_SIGMA0[beta]
        label = f"TAMS, β = {beta} (paper: σ0 = {paper})"
        yield timed(label, Ocean2D(beta=beta), **OCEAN, **keys)[0].sigma0 <= 1.5


def importance() -> Iterator[bool]:
    keys = {"method": "importance", "trajectories": 100, "realizations": 100}
    result, seconds = timed("importance, β = 0.19", Ocean2D(beta=0.19), **OCEAN, **keys)
    print(f"| its effective sample size | {result.effective_sample_size:.0f} | | | | | |")
    yield result.relative_error <= 0.1 and seconds < 2 * 180


def routes() -> Iterator[bool]:
    """The model of Maier and Stein, whose two routes pass on either side of the x axis."""
    model = tams.SDE(
        lambda x: np.array([x[0] - x[0] ** 3 - 10 * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]]),
        noise=0.25,
        start=[-1, 0],
        end=[1, 0],
    )
    event = {"horizon": 5.0, "level": 0.9, "step": 0.02, "theta": 0.0, "realizations": 200}
    plain, _ = timed(
        "two routes, Monte Carlo", model, method="monte_carlo", trajectories=10**4, **event
    )
    for label, keys in {
        "TAMS, coordinate": {},
        "TAMS, adjoint": {"score": "adjoint", "thinning": True},
        "GPA, adjoint": {"method": "gpa", "score": "adjoint"},
    }.items():
        result, _ = timed(f"two routes, {label}", model, **event, **keys)
        yield abs(result.mean - plain.mean) < 3 * np.hypot(
            result.standard_error, plain.standard_error
        )
    result, _ = timed("two routes, importance", model, method="importance", **event)
    yield any("another route" in line for line in result.warnings)


def main() -> None:
    parts = {part.__name__: part for part in (sigma0, importance, routes)}
    print_table(("Run", "Estimate", "σ0", "Realizations", "Extinct", "Steps", "Seconds"), [])
    met = [each for name in sys.argv[1:] or parts for each in parts[name]()]
    verdict(all(met), "σ0 ≤ 1.5; 10% in six minutes of one core; splitting finds both routes")


if __name__ == "__main__":
    main()
