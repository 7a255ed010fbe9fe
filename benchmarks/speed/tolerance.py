"""What the solver's tolerance does to the probability at β = 0.2, on common noise. Two minutes."""

import numpy as np
from tams_models.ocean2d import Ocean2D

from tams_hpc.config.sections import Stepping

from ..harness import OCEAN, print_row, print_table, verdict
from ..harness.timing import context_for, realize

TIGHT, DEFAULT, REALIZATIONS = 1e-11, Stepping.solver_tolerance, 20


def main() -> None:
    ocean, keys = Ocean2D(beta=0.2), OCEAN | {"trajectories": 100}
    # One tilt for all, so that each path has the very same noise and weight at every tolerance.
    plan, estimates = context_for(ocean, **keys, method="importance").plan, {}
    for tolerance in TIGHT, DEFAULT, 1e-4:
        context = context_for(ocean, **keys, method="monte_carlo", solver_tolerance=tolerance)
        context = context._replace(plan=plan)
        estimates[tolerance] = np.array([realize(context, i) for i in range(REALIZATIONS)])
    exact = estimates[TIGHT]
    shifts = {tolerance: (each - exact) / exact.mean() for tolerance, each in estimates.items()}
    errors = {key: shift.std(ddof=1) / REALIZATIONS**0.5 for key, shift in shifts.items()}
    print_table(("Tolerance", "Estimate", "Relative shift"))
    for key, each in estimates.items():
        shift = f"{shifts[key].mean():+.1e} ± {errors[key]:.0e}"
        print_row(f"{key:g}", f"{each.mean():.5e}", shift)
    worst = abs(shifts[DEFAULT].mean()) + 2 * errors[DEFAULT]
    verdict(worst < 0.01, "the default tolerance moves the probability by under 1%")
