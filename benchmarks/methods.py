"""Variance × cost of every estimator on the ocean at β = 0.205. About 5 minutes on a core.

The figure of merit is the relative variance of the mean times the steps taken: how many steps
would give a standard error of 100%. A hundred times as many give 10%.
"""

from collections.abc import Iterator
from typing import Any

from common import print_table, verdict
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams

STEPS = 1000
COMMON = {"horizon": 2.0 * STEPS, "step": 2.0, "realizations": 20}
METHODS: dict[str, dict[str, Any]] = {
    "importance sampling": {"method": "importance", "trajectories": 60},
    "TAMS, adjoint, thinning": {"score": "adjoint", "thinning": True, "trajectories": 30},
    "TAMS, coordinate": {"trajectories": 30},
    "GPA, adjoint": {"method": "gpa", "score": "adjoint", "trajectories": 75},
    "GPA, coordinate": {"method": "gpa", "trajectories": 75},
}


def rows(costs: dict[str, float]) -> Iterator[tuple[str, ...]]:
    for name, keys in METHODS.items():
        result = tams.estimate(Ocean2D(beta=0.205), **COMMON, **keys)
        if not costs:
            # Monte Carlo's variance is known, and nearly all its paths run to the horizon.
            costs["Monte Carlo"] = STEPS * (1 - result.mean) / result.mean
            yield "Monte Carlo", "", "", f"{costs['Monte Carlo']:,.0f}", "1"
        costs[name] = cost = result.relative_error**2 * result.steps
        estimate = f"{result.mean:.2e} ± {result.relative_error:.0%}"
        gain = costs["Monte Carlo"] / cost
        yield name, estimate, f"{result.steps:,}", f"{cost:,.0f}", f"{gain:.1f}"


def main() -> None:
    costs: dict[str, float] = {}
    print_table(("Method", "Estimate", "Steps", "Variance × cost", "Gain"), rows(costs))
    guided = max(costs["importance sampling"], costs["TAMS, adjoint, thinning"])
    unguided = min(costs["Monte Carlo"], costs["TAMS, coordinate"])
    verdict(guided < unguided, "the guided methods beat Monte Carlo and TAMS with the coordinate")


if __name__ == "__main__":
    main()
