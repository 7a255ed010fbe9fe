"""Variance × cost of every estimator on the ocean at β = 0.205. About 8 minutes on a core.

The figure of merit is the relative variance of the mean times the steps taken: how many steps
would give a standard error of 100%. A hundred times as many give 10%.
"""

import sys
import warnings
from typing import Any

from tams_hpc.cli.launch import limit_threads

limit_threads()

from tams_models.ocean2d import Ocean2D  # noqa: E402

import tams_hpc as tams  # noqa: E402

STEPS = 1000
COMMON = {"horizon": 2.0 * STEPS, "step": 2.0, "realizations": 30}
METHODS: dict[str, dict[str, Any]] = {
    "importance sampling": {"method": "importance", "trajectories": 60},
    "TAMS, adjoint, thinning": {"score": "adjoint", "thinning": True, "trajectories": 30},
    "TAMS, coordinate": {"trajectories": 30},
    "GPA, adjoint": {"method": "gpa", "score": "adjoint", "trajectories": 100},
    "GPA, coordinate": {"method": "gpa", "trajectories": 100},
    "TAMS, adjoint": {"score": "adjoint", "trajectories": 30},
}


def main() -> int:
    warnings.simplefilter("ignore")
    print(f"{'':<26}{'p':>10}{'error':>8}{'steps':>12}{'variance × cost':>17}{'gain':>8}")
    costs: dict[str, float] = {}
    for name, keys in METHODS.items():
        result = tams.estimate(Ocean2D(beta=0.205), **COMMON, **keys)
        if not costs:
            # Monte Carlo's variance is known, and nearly all its paths run to the horizon.
            costs["Monte Carlo"] = STEPS * (1 - result.mean) / result.mean
            print(f"{'Monte Carlo':<56}{costs['Monte Carlo']:>17.2g}{1:>8}")
        costs[name] = result.relative_error**2 * result.steps
        print(
            f"{name:<26}{result.mean:>10.3g}{result.relative_error:>8.0%}{result.steps:>12,}"
            f"{costs[name]:>17.2g}{costs['Monte Carlo'] / costs[name]:>8.1f}",
            flush=True,
        )
    guided = costs["importance sampling"], costs["TAMS, adjoint, thinning"]
    return max(guided) > min(costs["Monte Carlo"], costs["TAMS, coordinate"])


if __name__ == "__main__":
    sys.exit(main())
