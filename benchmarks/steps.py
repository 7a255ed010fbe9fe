"""What all of TAMS adds to bare stepping, on one core. About a minute."""

import numpy as np
from common import print_table, verdict
from tams_models.double_well import double_well
from tams_models.ocean2d import Ocean2D
from timing import OCEAN, WELL, microseconds, sampling, stepping, workplace

import tams_hpc as tams


def main() -> None:
    noise = 0.1**0.5
    own = tams.SDE(lambda x: np.array([x[0] - x[0] ** 3, -2 * x[1]]), noise, [-1, 0], [1, 0])
    guided = {"score": "adjoint", "thinning": True, "trajectories": 50}
    cases = {
        "Ocean, the paper's score": (Ocean2D(beta=0.22), OCEAN | {"trajectories": 100}, 100),
        "Ocean, adjoint score": (Ocean2D(beta=0.2), OCEAN | guided, 100),
        "Double well, built in": (double_well(noise), WELL, 300),
        "Double well, NumPy drift": (own, WELL, 300),
    }
    times = {}
    for name, (model, keys, paths) in cases.items():
        place = workplace(model, **keys)
        times[name] = microseconds(stepping(place, paths), sampling(place), rounds=9)
    print_table(
        ("Case", "Bare step, µs", "Step in TAMS, µs", "Overhead"),
        (
            (name, f"{bare:.3g}", f"{whole:.3g}", f"{whole / bare - 1:.1%}")
            for name, (bare, whole) in times.items()
        ),
    )
    overheads = [whole / bare - 1 for name, (bare, whole) in times.items() if "Ocean" in name]
    verdict(max(overheads) <= 0.1, "TAMS adds at most 10% to the ocean's steps")


if __name__ == "__main__":
    main()
