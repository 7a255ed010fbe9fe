"""What the solver's tolerance does to the probability at β = 0.2, on common noise. Two minutes."""

from dataclasses import replace

import numpy as np
from tams_models.ocean2d import Ocean2D

from tams_hpc.config.settings import Stepping
from tams_hpc.study.context import SamplingContext

from ..harness import print_table, verdict
from ..harness.timing import OCEAN, context

TIGHT, DEFAULT, REALIZATIONS = 1e-11, Stepping.solver_tolerance, 20


def main() -> None:
    ocean, keys = Ocean2D(beta=0.2), OCEAN | {"trajectories": 100}
    # One tilt for all, so that each path has the very same noise and weight at every tolerance.
    design, estimates = context(ocean, **keys, method="importance").options, {}
    for tolerance in TIGHT, DEFAULT, 1e-4:
        place = context(ocean, **keys, method="monte_carlo", solver_tolerance=tolerance)
        place = replace(place, design=design)
        estimates[tolerance] = np.array([_estimate(place, i) for i in range(REALIZATIONS)])
    exact = estimates[TIGHT]
    shifts = {tolerance: (each - exact) / exact.mean() for tolerance, each in estimates.items()}
    errors = {key: shift.std(ddof=1) / REALIZATIONS**0.5 for key, shift in shifts.items()}
    print_table(
        ("Tolerance", "Estimate", "Relative shift"),
        (
            (f"{key:g}", f"{each.mean():.5e}", f"{shifts[key].mean():+.1e} ± {errors[key]:.0e}")
            for key, each in estimates.items()
        ),
    )
    worst = abs(shifts[DEFAULT].mean()) + 2 * errors[DEFAULT]
    verdict(worst < 0.01, "the default tolerance moves the probability by under 1%")


def _estimate(place: SamplingContext, index: int) -> float:
    run = place.sampler(index).run()
    try:
        while True:
            next(run)
    except StopIteration as end:
        return end.value.estimate


if __name__ == "__main__":
    main()
