"""The cost of a step on one core, through all of TAMS and beside bare stepping."""

import time

import numpy as np
from common import print_table, verdict
from mpi4py import MPI
from tams_models.double_well import double_well
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams
from tams_hpc.job.api import settings_for
from tams_hpc.job.engines import build_workplace

WELL = {"horizon": 5.0, "level": 0.95, "step": 0.01, "theta": 0.0}
OCEAN = {"horizon": 2000.0, "step": 2.0}


def microseconds(model: tams.Model, realizations: int, **keys: object) -> float:
    """The CPU time of a step, after set-up and compilation."""
    place = build_workplace(settings_for(model, **keys), MPI.COMM_SELF, None, lambda _: None)
    next(place.sampler(0).run())
    begun, steps = time.process_time(), 0
    for index in range(realizations):
        for _ in place.sampler(index).run():
            pass
        steps += place.engine.steps
    return 1e6 * (time.process_time() - begun) / steps


def main() -> None:
    noise, ocean = 0.1**0.5, Ocean2D(beta=0.22)
    own = tams.SDE(lambda x: np.array([x[0] - x[0] ** 3, -2 * x[1]]), noise, [-1, 0], [1, 0])
    cases = {
        "double well, built in": (double_well(noise), 30, WELL),
        "double well, NumPy drift": (own, 30, WELL),
        "ocean, compiled": (ocean, 2, OCEAN | {"trajectories": 100}),
        "ocean, petsc": (ocean, 1, OCEAN | {"trajectories": 2, "engine": "petsc"}),
    }
    times = {
        name: [microseconds(model, count, **keys, method=m) for m in ("monte_carlo", "tams")]
        for name, (model, count, keys) in cases.items()
    }
    print_table(
        ("case", "bare step, µs", "step in TAMS, µs", "ratio", "steps per second in TAMS"),
        (
            (name, f"{bare:.3g}", f"{whole:.3g}", f"{whole / bare:.2f}", f"{1e6 / whole:.2g}")
            for name, (bare, whole) in times.items()
        ),
    )
    well, numpy_well, compiled, petsc = (whole for _, whole in times.values())
    print(f"\ncompiled is {petsc / compiled:.0f} times as fast as petsc")
    met = max(well, numpy_well) <= 0.2 and compiled <= 50
    verdict(met, "5 million double-well steps a second, and an ocean step in 50 µs")


if __name__ == "__main__":
    main()
