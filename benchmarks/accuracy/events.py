"""The score for a mean, or for an event at the horizon, beside the plain coordinate. Two minutes.

The chain is dx = -x dt + dW from 0, in Euler steps of 0.05. Its law is Gaussian.
"""

import warnings

import tams_hpc as tams

from ..harness import Keys, print_row, print_table, verdict

CHAIN: Keys = {"step": 0.05, "horizon": 5.0, "theta": 0.0, "at_horizon": True}
SIZES: Keys = {"trajectories": 300, "realizations": 100}
EVENTS = {
    "x above 3 at time 40": ({"level": 3.0, "horizon": 40.0}, 1.399e-5),
    "x above 2.4 at time 5, in red noise": (
        {"level": 2.4, "noise_correlation_time": 0.5},
        1.892e-5,
    ),
    "Its mean from time 3 to 5 above 2.2": ({"level": 2.2, "average_over": 2.0}, 2.041e-5),
}
SCORES = {
    "the coordinate": lambda x, time: x[0],
    "the forecast": "coordinate",
    "adjoint": "adjoint",
}


def main() -> None:
    warnings.simplefilter("ignore")
    model, met = tams.SDE(lambda x: -x, 1.0, [0.0], coordinate=lambda x: x[0]), []
    print_table(("Event", "Score", "Estimate over exact", "σ0", "Died out"))
    for name, (keys, exact) in EVENTS.items():
        for title, score in SCORES.items():
            run = tams.estimate(model, **CHAIN | SIZES | keys, score=score)
            ratio = f"{run.mean / exact:.2f} ± {run.standard_error / exact:.2f}"
            print_row(name, title, ratio, f"{run.sigma0:.1f}", f"{run.extinct / run.requested:.0%}")
            is_right = abs(run.mean - exact) < 3.5 * run.standard_error and not run.extinct
            met.append(is_right or callable(score))
    verdict(all(met), "the forecast and the adjoint score are right, and never die out")
