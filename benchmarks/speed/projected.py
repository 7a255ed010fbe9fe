"""The projected engine on the ocean at β = 0.22: its speed, its states, its check and its answer.

The arguments choose among the parts `check`, `speed` and `probability`. All take four minutes.
`path_basis` is a run of its own, of about as long.
"""

import argparse
import sys
import time
from copy import copy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from mpi4py import MPI
from scipy.stats import sem

from tams_hpc.equations.problem import EquationsProblem
from tams_hpc.guidance.routes import instantons
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.projection.basis import stepper_on, stored_basis
from tams_hpc.projection.basis_check import compare_paths
from tams_hpc.projection.pod import Basis
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions, Segments
from tams_hpc.stepping.stepper import Stepper

from ..harness import JOBS, add_parts, print_table, verdict
from ..harness.problems import problem_of

PAPER_STATE_BYTES = 8 * 12_288
TIMED_PATHS, TIMED_RANK = 8, 250
PAIRS, TILTED_PAIRS = 150, 300


def set_up(*overrides: str, compiled: bool = False) -> EquationsProblem:
    settings = JobFile.read(JOBS / "amoc_projected.toml", overrides).expand(sweep=False).points[0]
    return problem_of(settings, MPI.COMM_SELF, None, compiled)


def engine_of(setup: EquationsProblem, stepper: Stepper) -> ArrayEngine:
    return ArrayEngine(setup.runner(stepper), stepper.pack(setup.states["A"]), MPI.COMM_SELF)


def run(
    engine: ArrayEngine, numbers: np.ndarray, last_step: int, tilt: np.ndarray | None = None
) -> Segments:
    options = SegmentOptions(last_step, SaveAt.END, keep_states=False, tilt=tilt)
    return engine.run(Noise(1, 0, 0), PathPoints.origins(len(numbers)), numbers, options)


def seconds_per_step(engines: list[ArrayEngine], last_step: int) -> np.ndarray:
    """On the same paths, taking turns so that other load falls on all alike."""
    seconds = np.zeros(len(engines))
    for number in range(TIMED_PATHS):
        for column, engine in enumerate(engines):
            begun = time.process_time()
            run(engine, np.array([number]), last_step)
            seconds[column] += time.process_time() - begun
    return seconds / [engine.steps for engine in engines]


def stepper_in(setup: EquationsProblem, basis: Basis | None) -> Stepper:
    return setup.full_stepper() if basis is None else stepper_on(setup, basis)


def solver_error(setup: EquationsProblem, basis: Basis | None, steps: int = 300) -> float:
    """The most that any unknown moves along a path, when the tolerance is tightened to 1e-11."""
    tight, paths = copy(setup), []
    tight.scheme = replace(setup.scheme, tolerance=1e-11)
    for each in setup, tight:
        engine = engine_of(each, stepper_in(each, basis))
        path = engine.run(
            Noise(1, 0, 0), PathPoints.origins(1), np.arange(1), SegmentOptions(steps, SaveAt.PATH)
        )
        paths.append(np.array([x for _, x in engine.describe(path.points, whole=True)]))
    return float(np.abs(np.subtract(*paths)).max())


def check(setup: EquationsProblem, basis: Basis, rank: int) -> bool:
    """a refusal at rank 80 and none at the job's rank"""
    ranks = sorted({80, 120, rank, 300})
    checks = {n: compare_paths(setup, stepper_on(setup, basis.truncated(n)), 8) for n in ranks}
    rows = [
        (n, f"{c.error:.1%}", f"{c.allowed_error:.1%}", c.disagreements, not c.passed)
        for n, c in checks.items()
    ]
    print_table(["rank", "path error", "allowed", "pairs that disagree", "refused"], rows)
    return not checks[80].passed and checks[rank].passed


def speed(setup: EquationsProblem, basis: Basis, rank: int) -> bool:
    """twice the speed of petsc at rank 250, and states of at most 3% of the paper's"""
    bases = [None, *map(basis.truncated, (rank, TIMED_RANK, 300))]
    errors = [solver_error(setup, each) for each in bases]  # which also compiles
    engines = [engine_of(setup, stepper_in(setup, each)) for each in bases]
    seconds = seconds_per_step(engines, setup.settings.last_step)
    print_table(
        ["engine", "size", "ms per step", "speed", "solver error", "bytes", "of the paper's"],
        (
            (e.name, e.state_bytes // 8, f"{1e3 * s:.2f}", f"{seconds[0] / s:.2f}", f"{error:.0e}",
             e.state_bytes, f"{e.state_bytes / PAPER_STATE_BYTES:.1%}")
            for e, s, error in zip(engines, seconds, errors, strict=True)
        ),
    )  # fmt: skip
    return seconds[0] >= 2 * seconds[2] and engines[3].state_bytes <= 0.03 * PAPER_STATE_BYTES


def common_noise(
    setup: EquationsProblem, basis: Basis, full: EquationsProblem, tilt: np.ndarray | None
) -> np.ndarray:
    """Print and return what each path adds to the full and to the projected probability."""
    engines = engine_of(full, full.full_stepper()), engine_of(setup, stepper_on(setup, basis))
    count = PAIRS if tilt is None else TILTED_PAIRS
    runs = [run(engine, np.arange(count), setup.settings.last_step, tilt) for engine in engines]
    values = np.array([each.reached * np.exp(each.log_weights) for each in runs])
    rows = zip(
        ("full", f"rank {basis.rank}", "difference"), (*values, values[1] - values[0]), strict=True
    )
    print_table(
        [f"{count} paths", "not zero", "probability", "standard error"],
        ((name, np.count_nonzero(x), f"{x.mean():.3g}", f"{sem(x):.2g}") for name, x in rows),
    )
    return values


def probability(setup: EquationsProblem, basis: Basis, rank: int) -> bool:
    """the full probability within one standard error, on common noise"""
    full, projected = common_noise(setup, basis.truncated(rank), set_up(compiled=True), None)
    return bool(abs(projected.mean() - full.mean()) <= sem(full))


def path_basis() -> None:
    """At β = 0.2, by importance sampling on common noise."""
    with TemporaryDirectory() as folder:  # so that the path is searched for only once
        settings = JobFile.read(JOBS / "amoc_path_basis.toml").expand().points[0]
        setup, compiled = (
            problem_of(settings, MPI.COMM_SELF, Path(folder), c) for c in (False, True)
        )
        basis = stored_basis(setup).basis
        full, projected = common_noise(setup, basis, compiled, instantons(compiled)[0].noise)
    ratio = projected.mean() / full.mean()
    print(f"ratio {ratio:.3f} ± {sem(projected - ratio * full) / full.mean():.3f}")
    verdict(basis.rank <= 100 and abs(ratio - 1) <= 0.2, "within 20% at a rank of at most 100")


PARTS = {part.__name__: part for part in (check, speed, probability)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, [*PARTS, "path_basis"])


def main(arguments: argparse.Namespace) -> None:
    if arguments.parts == ["path_basis"]:
        return path_basis()
    if "path_basis" in arguments.parts:
        sys.exit("path_basis is a run of its own; name no other part with it")
    parts = [PARTS[name] for name in arguments.parts or PARTS]
    setup, rank = set_up("basis.rank=300"), set_up().settings.basis.rank
    assert isinstance(rank, int)
    basis, met = stored_basis(setup).basis, True
    for part in parts:
        met &= part(setup, basis, rank)
        print()
    verdict(met, "; ".join(str(part.__doc__) for part in parts))
