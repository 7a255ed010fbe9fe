"""Variance × cost of every estimator, on the double well (seconds) and the ocean (5 minutes).

The figure of merit is the relative variance of the mean times the steps taken: how many steps
would give a standard error of 100%. A hundred times as many give 10%.
"""

import argparse
from collections.abc import Iterator

from tams_models.double_well import double_well
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams

from ..harness import GUIDED, OCEAN, WELL, Keys, add_parts, print_table, verdict

METHODS: dict[str, Keys] = {
    "importance sampling": {"method": "importance"},
    "TAMS, adjoint, thinning": GUIDED,
    "TAMS, coordinate": {},
    "GPA, adjoint": {"method": "gpa", "score": "adjoint"},
    "GPA, coordinate": {"method": "gpa"},
    "TAMS, adjoint": {"score": "adjoint"},
}
CASES: dict[str, tuple[tams.Model, Keys]] = {
    "well": (double_well(0.1**0.5), WELL | {"trajectories": 100, "realizations": 200}),
    "ocean": (Ocean2D(beta=0.21), OCEAN | {"trajectories": 30, "realizations": 20}),
}


def rows(model: tams.Model, job: Keys, costs: dict[str, float]) -> Iterator[list[str]]:
    for name, keys in METHODS.items():
        result = tams.estimate(model, **job, **keys)
        if not costs:
            # Monte Carlo's variance is known, and nearly all its paths run to the horizon.
            costs["Monte Carlo"] = job["horizon"] / job["step"] * (1 - result.mean) / result.mean
            yield ["Monte Carlo", "", "", f"{costs['Monte Carlo']:,.0f}", "1"]
        costs[name] = cost = result.relative_error**2 * result.steps
        estimate = f"{result.mean:.2e} ± {result.relative_error:.0%}"
        gain = costs["Monte Carlo"] / cost
        yield [name, estimate, f"{result.steps:,}", f"{cost:,.0f}", f"{gain:,.1f}"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, CASES)


def main(arguments: argparse.Namespace) -> None:
    met = True
    for case in arguments.parts or CASES:
        costs: dict[str, float] = {}
        heading = case, "Estimate", "Steps", "Variance × cost", "Gain"
        print_table(heading, rows(*CASES[case], costs))
        guided = max(costs["importance sampling"], costs["TAMS, adjoint, thinning"])
        met &= guided < min(costs["Monte Carlo"], costs["TAMS, coordinate"])
    verdict(met, "the guided methods beat Monte Carlo and TAMS with the coordinate")
