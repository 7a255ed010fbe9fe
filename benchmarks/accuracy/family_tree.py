"""The error bar of a single realization of TAMS, against 2,000 of them. About two minutes."""

from dataclasses import replace

import numpy as np
from tams_models.double_well import double_well

import tams_hpc as tams

from ..harness import WELL, print_row, print_table, verdict

KEYS = WELL | {"horizon": 5.0, "step": 0.05, "realizations": 2000}


def main() -> None:
    print_table(("Trajectories", "Probability", "Families", "Variance, tree over true", "Coverage"))
    coverages = []
    for noise, count in (0.5, 30), (0.5, 100), (0.5, 1000), (0.3, 100), (0.3, 1000):
        (many,) = tams.Job(double_well(noise), **KEYS, trajectories=count, discard=count // 5).run()
        singles = [replace(many, realizations=(each,), requested=1) for each in many.realizations]
        variance = np.mean([each.standard_error**2 if each.mean else 0.0 for each in singles])
        coverages.append(np.mean([s.interval[0] < many.mean < s.interval[1] for s in singles]))
        figures = f"{np.median(many.tally('families')):.0f}", f"{variance / many.variance:.2f}"
        print_row(count, f"{many.mean:.2g}", *figures, f"{coverages[-1]:.1%}")
    verdict(min(coverages) >= 0.9, "the 95% interval holds the mean of all in 90% of the runs")
