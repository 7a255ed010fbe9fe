"""The learned score on the ocean as a black box, and on three holes. Over an hour on a core."""

import argparse
import time
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams
from tams_hpc.compiling.kernel import invoke
from tams_hpc.study.realize import Prepared

from ..harness import OCEAN, add_parts, print_row, print_table, verdict
from ..harness.timing import context_for
from ._problems import problems


@cache
def ocean(beta: float) -> Prepared:
    return context_for(Ocean2D(beta=beta), **OCEAN)


@dataclass
class SealedOcean(tams.Simulator):
    """It shows its temperatures and salinities every so many years, and nothing else."""

    beta: float

    def start(self, rng: np.random.Generator) -> np.ndarray:
        context = ocean(self.beta)
        return context.engine.runner.stepper.pack(context.problem.states["A"])

    def advance(self, state: Any, time: float, step: float, rng: np.random.Generator) -> Any:
        stepper = ocean(self.beta).engine.runner.stepper
        stepper.load(state)
        for normals in rng.standard_normal((round(step / OCEAN["step"]), stepper.noise_size)):
            if not invoke(stepper.advance, stepper.work, normals, 0):
                stepper.normals[:] = normals
                if not invoke(stepper.rescue, stepper.work, normals, 0):
                    raise ArithmeticError("the step does not converge")
        return stepper.work[: stepper.size].copy()

    def coordinate(self, state: Any, time: float) -> float:
        runner = ocean(self.beta).engine.runner
        runner.stepper.load(state)
        return runner.coordinate.value(runner.stepper)


def timed(label: str, model: Any, **keys: Any) -> tuple[tams.Result, float]:
    """Run and print a row. It also returns the steps times the square of the relative error."""
    begun = time.process_time()
    result = tams.estimate(model, **keys)
    seconds, square = time.process_time() - begun, result.relative_error**2
    estimate = f"{result.mean:.3g} ± {result.relative_error:.1%}"
    costs = (result.steps + result.pilot_steps) * square, seconds * square
    cells = f"{result.sigma0:.2f}", result.extinct, f"{training(result):.1f}"
    print_row(label, result.score, estimate, *cells, *(f"{each:.3g}" for each in costs))
    return result, costs[0]


def training(result: tams.Result) -> float:
    """In realizations."""
    return result.pilot_steps * len(result.realizations) / result.steps


def sealed(beta: float, most: float, by_lines: float) -> tuple[bool, str]:
    keys = {"horizon": 2000.0, "step": 10.0, "level": 0.75, "trajectories": 100, "realizations": 40}
    result, _ = timed(f"ocean, β = {beta}", SealedOcean(beta), **keys, score="learned")
    agrees = abs(result.mean - by_lines) <= 3 * result.standard_error
    target = f"{by_lines:g} with σ0 ≤ {most}, after at most ten realizations of training"
    return agrees and result.sigma0 <= most and training(result) <= 10, target


def holes() -> tuple[bool, str]:
    model, keys, _ = problems()["three_holes"]
    keys = keys | {"trajectories": 100, "realizations": 400}
    costs = [timed("three holes", model, **keys, score=s)[1] for s in ("coordinate", "learned")]
    return costs[1] <= costs[0] / 2, "half the coordinate's cost on three holes"


PARTS = {
    "ocean": lambda: sealed(0.2, most=1.6, by_lines=3.30e-6),
    "rarer": lambda: sealed(0.19, most=2.5, by_lines=1.11e-11),
    "holes": holes,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, PARTS)


def main(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore")
    costs = "Variance × steps", "Variance × seconds"
    print_table(("Run", "Score", "Estimate", "σ0", "Extinct", "Training, in realizations", *costs))
    met, targets = zip(*(PARTS[name]() for name in arguments.parts or PARTS), strict=True)
    verdict(all(met), "; ".join(targets))
