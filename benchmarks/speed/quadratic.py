"""A projected step of the 3D ocean at rank 100, on two grids, beside a step of the full model.

It is the job jobs/amoc3d_fine.toml. The set-up is kept in the folder, and takes about twenty
minutes of one core the first time.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

from tams_hpc.equations.problem import EquationsProblem
from tams_hpc.guidance.routes import guide_of
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.projection.basis import stepper_on, stored_basis
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions
from tams_hpc.stepping.stepper import Stepper

from ..harness import JOBS, add_out, print_row, print_table, verdict
from ..harness.problems import problem_of
from ..harness.timing import Work, microseconds

RANK, FULL_STEPS = 100, 8
GRIDS = (16, 32, 16), (32, 64, 32)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "quadratic")


def set_up(grid: tuple[int, ...], folder: Path) -> EquationsProblem:
    keys = [f"model.{name}={cells}" for name, cells in zip(("nx", "ny", "nz"), grid, strict=True)]
    file = JobFile.read(JOBS / "amoc3d_fine.toml", [*keys, f"basis.rank={RANK}"])
    return problem_of(file.expand().points[0], MPI.COMM_SELF, folder)


def paths(setup: EquationsProblem, stepper: Stepper, count: int, steps: int | None = None) -> Work:
    """Paths that are pushed toward B, `count` at a time."""
    engine = ArrayEngine(setup.runner(stepper), stepper.pack(setup.states["A"]), MPI.COMM_SELF)
    last_step, tilt = steps or setup.settings.last_step, guide_of(setup).noises[0]
    options = SegmentOptions(last_step, SaveAt.END, keep_states=False, tilt=tilt)

    def work(index: int) -> int:
        ends = engine.run(Noise(1, 0, index), PathPoints.origins(count), np.arange(count), options)
        return int(ends.end_steps.sum())

    return work


def difference(setup: EquationsProblem, steppers: list[Stepper]) -> float:
    """The largest in any unknown, after the first steps of both on one noise."""
    options, ends = SegmentOptions(FULL_STEPS, SaveAt.END, tilt=guide_of(setup).noises[0]), []
    for stepper in steppers:
        runner = setup.runner(stepper)
        path = runner.path(Noise(1, 0, 0), stepper.pack(setup.states["A"]), 0, options)
        ends.append(stepper.unpack(runner.pool.rows[path.points.handles[0]]).array_r.copy())
    return float(abs(ends[0] - ends[1]).max())


def main(arguments: argparse.Namespace) -> None:
    works, differences = [], []
    for grid in GRIDS:
        stored = stored_basis(setup := set_up(grid, arguments.out))
        steppers = [stepper_on(setup, stored.basis, each) for each in (stored.operators, None)]
        differences.append(difference(setup, steppers))
        works += [paths(setup, steppers[0], 48), paths(setup, steppers[0], 1)]
        works += [paths(setup, each, 1, FULL_STEPS) for each in (steppers[1], setup.full_stepper())]
    times = np.reshape(microseconds(*works, rounds=3), (len(GRIDS), -1))
    print_table(("Grid", "Six at once, µs", "Alone", "On the grid", "petsc", "Difference"))
    for grid, row, most in zip(GRIDS, times, differences, strict=True):
        print_row(" × ".join(map(str, grid)), *(f"{each:,.0f}" for each in row), f"{most:.0e}")
    is_even = max(times[:, 0]) <= 1.3 * min(times[:, 0])
    is_cheap = max(times[1, :2]) <= times[1, 3] / 300
    verdict(is_even and is_cheap, "the same cost within 30%, and at most 1/300 of a petsc step")
