"""The projected engine on the ocean at β = 0.22: its speed, its states, its check and its answer.

The argument is the number of pairs of paths, 500 by default, which takes about eight minutes.
"""

import sys
import time

import numpy as np
from common import JOBS, print_table, verdict
from mpi4py import MPI

from tams_hpc.job.basis import stepper_on, stored_basis
from tams_hpc.job.basis_check import compare_paths
from tams_hpc.job.jobfile import JobFile
from tams_hpc.job.setup import Setup
from tams_hpc.stepping.engine import Engine
from tams_hpc.stepping.noise import Stream
from tams_hpc.stepping.segments import Mark, Marks, Plan, Segments
from tams_hpc.stepping.stepper import Stepper

PAPER_STATE_BYTES = 8 * 12_288
TIMED_PATHS = 8


def set_up(*overrides: str, compiled: bool = False) -> Setup:
    settings = JobFile.read(JOBS / "amoc_projected.toml", overrides).job(sweep=False).points[0]
    return Setup(settings, MPI.COMM_SELF, None, lambda line: None, compiled)


def engine_of(setup: Setup, stepper: Stepper) -> Engine:
    return Engine(setup.runner(stepper), stepper.pack(setup.states["A"]), MPI.COMM_SELF)


def run(engine: Engine, numbers: np.ndarray, last_step: int) -> Segments:
    plan = Plan(last_step, Mark.END, keep_states=False)
    return engine.run(Stream(1, 0, 0), Marks.origins(len(numbers)), numbers, plan)


def seconds_per_step(engines: list[Engine], last_step: int) -> np.ndarray:
    """On the same paths, taking turns so that other load falls on all alike."""
    seconds = np.zeros(len(engines))
    for number in range(TIMED_PATHS):
        for place, engine in enumerate(engines):
            begun = time.process_time()
            run(engine, np.array([number]), last_step)
            seconds[place] += time.process_time() - begun
    return seconds / [engine.steps for engine in engines]


def main(pairs: int) -> None:
    rank = set_up().settings.basis.rank
    setup, compiled = set_up("basis.rank=300"), set_up(compiled=True)
    basis, last_step = stored_basis(setup).basis, setup.settings.last_step
    steppers = {n: stepper_on(setup, basis.truncated(n)) for n in sorted({80, 120, rank, 300})}

    checks = {n: compare_paths(setup, stepper, 8) for n, stepper in steppers.items()}
    rows = [
        (n, f"{c.error:.1%}", f"{c.allowed_error:.1%}", c.disagreements, c.warning is not None)
        for n, c in checks.items()
    ]
    print_table(["rank", "path error", "allowed", "pairs that disagree", "warning"], rows)

    engines = [engine_of(setup, s) for s in (setup.full_stepper(), steppers[rank], steppers[300])]
    seconds = seconds_per_step(engines, last_step)
    speeds = seconds[0] / seconds
    print()
    print_table(
        ["engine", "size", "ms per step", "speed", "bytes per state", "of the paper's"],
        (
            (e.name, e.state_bytes // 8, f"{1e3 * s:.2f}", f"{speed:.2f}", e.state_bytes,
             f"{e.state_bytes / PAPER_STATE_BYTES:.1%}")
            for e, s, speed in zip(engines, seconds, speeds, strict=True)
        ),
    )  # fmt: skip

    both = engine_of(compiled, compiled.full_stepper()), engines[1]
    full, projected = (run(e, np.arange(pairs), last_step).reached * 1.0 for e in both)
    samples = {"full": full, f"rank {rank}": projected, "difference": projected - full}
    errors = {name: hits.std(ddof=1) / np.sqrt(pairs) for name, hits in samples.items()}
    print()
    print_table(
        [f"{pairs} paths", "paths that count", "probability", "standard error"],
        (
            (name, np.count_nonzero(hits), f"{hits.mean():.4f}", f"{errors[name]:.4f}")
            for name, hits in samples.items()
        ),
    )
    verdict(
        checks[80].warning is not None
        and checks[rank].warning is None
        and speeds[1] >= 2
        and engines[2].state_bytes <= 0.03 * PAPER_STATE_BYTES
        and abs(samples["difference"].mean()) <= errors["full"],
        f"a warning at rank 80; at rank {rank} none, twice the speed of petsc, 3% of the paper's "
        "state, and the full probability within one standard error",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
