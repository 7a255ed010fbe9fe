"""The ocean's kernel on 32 × 16 cells: beside one F, beside the core's peak, and without vectors.

About a minute.
"""

import argparse
import os
import subprocess
import tempfile
from typing import Any

import numba
import numpy as np
from tams_models.ocean2d import Ocean2D
from tams_models.ocean2d.kernel import memory
from tams_models.ocean2d.kernel.step import evaluate

from tams_hpc import routine
from tams_hpc.compiling.kernel import call, invoke
from tams_hpc.study.realize import Prepared

from ..harness import OCEAN, print_table, verdict
from ..harness.catalog import catalog
from ..harness.timing import Work, context_for, microseconds, stepping

NY, NZ = 32, 16
# Additions and multiplications for each cell, counted in the source.
F, DEFECT, ADD, REST = 58, 6, 3, 8  # double
LINEARIZE, SWEEP, CHANGE, RENEW = 19, 16, 6, 46  # single


def evaluating(work: np.ndarray) -> Work:
    """The kernel's own F, which is the fastest that we have."""

    def drift(work: Any, _: Any, __: int) -> int:
        a, c, n = memory.doubles(work, NY, NZ)
        evaluate(a, c, n, False, memory.unforeseen(NY, work), NZ)
        return 1

    drift.__code__ = drift.__code__.replace(co_filename="<not to be cached>")
    compiled = routine(drift)
    return lambda _: _repeat(compiled.address, work, 100_000)


@numba.njit
def _repeat(address: int, work: np.ndarray, count: int) -> int:
    for _ in range(count):
        call(address, work, work, 0)
    return count


def multiplying(kind: type) -> Work:
    """Matrix products, whose "steps" are flops. BLAS comes within a tenth of the core's peak."""
    matrix: np.ndarray = np.ones((768, 768), kind)
    return lambda _: sum(2 * len(matrix @ matrix) ** 3 for _ in range(5))


def flops(context: Prepared) -> tuple[float, float]:
    """The mean count for a step, in double and in single precision."""
    stepper, views = context.engine.runner.stepper, memory.Memory(NY, NZ)
    stepper.load(stepper.pack(context.problem.states["A"]))
    counts = []
    for normals in np.random.default_rng(0).normal(size=(1000, NY)):
        invoke(stepper.advance, stepper.work, normals, 0)
        views.work[: len(stepper.work)] = stepper.work[: len(views.work)]
        corrections, single = views.doubles[2][memory.ROUNDS], views.singles[2]
        rounds, sweeps = single[memory.ROUNDS], 1 + 2 * single[memory.SWEEP_PAIRS]
        each = LINEARIZE + rounds * (sweeps * SWEEP + CHANGE) + (rounds - 1) * RENEW
        counts.append((REST + DEFECT + corrections * (F + DEFECT + ADD), corrections * each))
    return tuple(NY * NZ * np.mean(counts, axis=0))


def without_vectors() -> float:
    """The time of a step when this benchmark runs with LLVM's vectorizer off."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_LOOP_VECTORIZE": "0", "NUMBA_CACHE_DIR": cache}
        return float(subprocess.check_output(catalog()["kernel"].command("--step-only"), env=env))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--step-only", action="store_true", help="print only a step's µs")


def main(arguments: argparse.Namespace) -> None:
    context = context_for(Ocean2D(beta=0.2), **OCEAN)
    if arguments.step_only:
        print(*microseconds(stepping(context, 10)))
        return
    stepper = context.engine.runner.stepper
    works = evaluating(stepper.work), *map(multiplying, (np.double, np.single))
    step, drift, *per_flop = microseconds(stepping(context, 20), *works, rounds=9)
    counts, scalar = flops(context), without_vectors()
    rows = {
        "One F, µs": f"{drift:.2f}",
        "One step with its noise, µs": f"{step:.2f}",
        "Step over F": f"{step / drift:.1f}",
        "Flops in a step, double and single": "{:,.0f} and {:,.0f}".format(*counts),
        "Peak Gflop/s, double and single": " and ".join(f"{1e-3 / t:.0f}" for t in per_flop),
        "Share of the peak": f"{np.dot(counts, per_flop) / step:.0%}",
        "One step with the vectorizer off, µs": f"{scalar:.1f}",
    }
    print_table(("Figure", "Value"), rows.items())
    verdict(step <= 10 * drift and scalar >= 2 * step, "a step within 10 F; vectors halve its time")
