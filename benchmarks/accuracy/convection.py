"""TAMS beside Monte Carlo on the ocean with convective adjustment. About three minutes on a core.

The noise is far stronger than the paper's, so that Monte Carlo can see the event.
"""

import numpy as np
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams

from ..harness import OCEAN, Keys, print_row, print_table, verdict

CASES = (
    (Ocean2D(ny=16, nz=8, beta=0.07, sigma=1.0, convective_adjustment=True), 40, 20),
    (Ocean2D(beta=0.08, sigma=0.2, convective_adjustment=True), 20, 12),
)
"""Each model, with its trajectories and realizations."""


def main() -> None:
    print_table(("Grid", "β", "σ", "Method", "Engine", "Estimate", "µs a step", "Rescued"))
    met = True
    for model, trajectories, realizations in CASES:
        sizes: Keys = {"trajectories": trajectories, "realizations": realizations}
        plain, split = (
            tams.estimate(model, **OCEAN, **sizes, method=method)
            for method in ("monte_carlo", "tams")
        )
        for each in plain, split:
            rescued = sum(realization.rescued_steps for realization in each.realizations)
            print_row(
                f"{model.ny} × {model.nz}", model.beta, model.sigma, each.method, each.engine,
                f"{each.mean:.3f} ± {each.standard_error:.3f}",
                f"{1e6 * each.sampling_seconds / each.steps:.0f}", f"{rescued} of {each.steps:,}",
            )  # fmt: skip
        error = np.hypot(plain.standard_error, split.standard_error)
        met &= bool(abs(split.mean - plain.mean) < 3 * error)
    verdict(met, "TAMS agrees with Monte Carlo within three standard errors")
