"""Line sampling: its intervals, its cost beside importance sampling's, and its correction.

The three parts take about four minutes of one core together.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr
from tams_models.double_well import double_well
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams

from ..harness import OCEAN, WELL, Keys, add_parts, print_row, print_table, verdict

REPEATS, REALIZATIONS, LINES = 200, 10, 20


def decay(noise: float, step: float, horizon: float) -> tuple[tams.SDE, Keys, float]:
    """dx = -x dt + noise dW from 0 to above 1, and its probability by a backward recursion."""
    edges = np.linspace(-5 * noise, 1.0, 2001)
    places = np.append((edges[1:] + edges[:-1]) / 2, 0.0)[:, np.newaxis]
    below, chance = ndtr((edges - (1 - step) * places) / (noise * step**0.5)), np.zeros(2001)
    moves = np.diff(below)
    for _ in range(round(horizon / step)):
        chance = 1 - below[:, -1] + moves @ chance[:-1]
    model = tams.SDE(lambda x: -x, noise, [0.0], coordinate=lambda x: x[0])
    return model, {"step": step, "horizon": horizon, "theta": 0.0, "level": 1.0}, chance[-1]


def per_line(result: tams.Result, tally: str) -> float:
    return float(result.tally(tally).mean() / result.settings["sampling"]["trajectories"])


def coverage() -> Iterator[bool]:
    well = double_well(0.1**0.5)
    cases = {
        "linear, 10 steps": decay(0.22, 0.1, 1.0),
        "linear, 50 steps": decay(0.35, 0.02, 1.0),
        "linear, horizon 2": decay(0.3, 0.1, 2.0),
        "double well, horizon 2": (well, WELL, 1.53e-5),
        "double well, horizon 5": (well, WELL | {"horizon": 5.0}, 1.78e-3),
    }
    print_table(("Chain", "Exact", "All lines over exact", "Paths to find a crossing", "Coverage"))
    for name, (model, keys, exact) in cases.items():
        sizes: Keys = {"trajectories": LINES, "realizations": REPEATS * REALIZATIONS}
        run = tams.estimate(model, method="lines", **keys, **sizes)
        parts = (run.realizations[n::REPEATS] for n in range(REPEATS))
        ends = np.array(
            [replace(run, realizations=part, requested=len(part)).interval for part in parts]
        )
        covered = np.mean((ends[:, 0] <= exact) & (exact <= ends[:, 1]))
        ratio = f"{run.mean / exact:.3f} ± {run.standard_error / exact:.3f}"
        print_row(
            name, f"{exact:.3g}", ratio, f"{per_line(run, 'search_paths'):.1f}", f"{covered:.1%}"
        )
        yield covered >= 0.9


def cost() -> Iterator[bool]:
    """The variance is that of the weights, which thousands of paths show better than 20 runs."""
    print_table(("β", "Method", "Estimate", "Relative variance", "Steps", "Their product"))
    for beta in 0.2, 0.19:
        products = []
        for method, count in ("importance", 250), ("lines", 25):
            sizes: Keys = {"trajectories": count, "realizations": 20}
            run = tams.estimate(Ocean2D(beta=beta), method=method, **OCEAN, **sizes)
            variance, steps = 20 * count / run.effective_sample_size - 1, run.steps / (20 * count)
            products.append(variance * steps)
            estimate = f"{run.mean:.3g} ± {run.relative_error:.1%}"
            print_row(
                beta, method, estimate, f"{variance:.3g}", f"{steps:.0f}", f"{products[-1]:.0f}"
            )
        yield products[1] <= products[0] / 5


def correction() -> Iterator[bool]:
    """The ocean at β = 0.2, in a path basis of too few vectors and in one of enough."""
    keys: Keys = OCEAN | {"method": "lines", "trajectories": 20, "realizations": 20}
    full = tams.estimate(Ocean2D(beta=0.2), **keys)
    print_table(("Rank", "In the basis", "Correction", "Corrected", "Full paths"))
    print_row("full", "", "", f"{full.mean:.3g} ± {full.relative_error:.1%}", "")
    for rank in 40, 70:
        keys |= {"engine": "projected", "kind": "path", "rank": rank, "full_lines": 2}
        run = tams.estimate(Ocean2D(beta=0.2), **keys, seed=2)
        print_row(
            rank,
            f"{run.tally('uncorrected').mean():.3g}",
            f"{run.correction:.3f} ± {run.correction_error:.3f}",
            f"{run.mean:.3g} ± {run.relative_error:.1%}",
            f"{run.tally('full_paths').sum():.0f}",
        )
        yield abs(run.mean - full.mean) < 3 * np.hypot(run.standard_error, full.standard_error)


PARTS = {part.__name__: part for part in (coverage, cost, correction)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, PARTS)


def main(arguments: argparse.Namespace) -> None:
    met = [each for name in arguments.parts or PARTS for each in PARTS[name]()]
    verdict(all(met), "90% coverage; a fifth of the variance × cost; a poor basis is corrected")
