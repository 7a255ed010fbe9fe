"""How often 95% intervals hold the exact probability of the double well, in 200 repeats.

The first case has the default settings and takes about 15 minutes on one core; under mpirun it
uses every rank. The others show what happens as the estimates grow more skewed.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy.special import stdtrit
from tams_models.double_well import double_well

import tams_hpc as tams
from tams_hpc.results import intervals

from ..harness import WELL, Keys, print_table, verdict

REPEATS = 200


def student(sample: np.ndarray) -> tuple[float, float]:
    """The textbook interval. For skewed estimates its upper end is too low."""
    half = stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / np.sqrt(len(sample))
    return float(sample.mean() - half), float(sample.mean() + half)


RIVALS = student, intervals.logarithmic, intervals.skew_corrected

# Horizon, exact probability (by backward recursion, to 0.6%), trajectories, realizations.
CASES = [(2.0, 1.53e-5, 300, 100), (5.0, 1.78e-3, 20, 20)]


def repeats(horizon: float, trajectories: int, realizations: int) -> tams.Result:
    """One long run. Its realizations are independent, so any split of them makes repeats."""
    keys: Keys = WELL | {"horizon": horizon, "trajectories": trajectories}
    keys |= {"realizations": REPEATS * realizations, "ranks_per_realization": 1}
    return tams.estimate(double_well(0.1**0.5), **keys)


def row(run: tams.Result, exact: float, size: int) -> list[object]:
    renumbered = tuple(replace(each, index=n % size) for n, each in enumerate(run.realizations))
    starts = range(0, len(renumbered), size)
    parts = [replace(run, realizations=renumbered[s : s + size], requested=size) for s in starts]
    hit = [part for part in parts if part.mean > 0]
    found = [[rival(part.estimates) for part in hit] for rival in RIVALS]
    found.append([part.interval for part in parts])
    covered = [sum(low <= exact <= high for low, high in each) / len(parts) for each in found]
    warned = np.mean([bool(part.warnings) for part in parts])
    shares = [f"{share:.1%}" for share in (*covered, warned)]
    return [f"{exact:g}", run.settings["sampling"]["trajectories"], size, len(parts), *shares]


def main() -> None:
    rows = []
    for horizon, exact, trajectories, realizations in CASES:
        run = repeats(horizon, trajectories, realizations)
        rows += [row(run, exact, size) for size in sorted({realizations, 20}, reverse=True)]
    if MPI.COMM_WORLD.rank == 0:
        heading = "p", "trajectories", "realizations", "repeats", "Student", "logarithmic"
        print_table((*heading, "skew-corrected", "reported", "warned"), rows)
        verdict(float(str(rows[0][-2]).rstrip("%")) >= 90, "90% coverage at the default settings")
