"""Memory must not grow with the number of realizations, on either engine. Linux only."""

import os
from pathlib import Path

from mpi4py import MPI
from tams_models.allen_cahn import AllenCahn
from tams_models.double_well import double_well

from tams_hpc import Model
from tams_hpc.config.keywords import settings_for
from tams_hpc.study.context import build_context

from ..harness import print_table, verdict


def resident() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def sizes(model: Model, realizations: int, **keys: object) -> tuple[float, float]:
    """Megabytes after a tenth of the realizations, and after all."""
    place = build_context(settings_for(model, **keys), MPI.COMM_WORLD, None, lambda _: None)
    for index in range(realizations):
        if index == realizations // 10:
            early = resident()
        for _ in place.sampler(index).run():
            pass
    return early, resident()


def main() -> None:
    field = AllenCahn(cells=200, noise_strength=0.7)
    found = {
        "compiled": sizes(double_well(), 300, horizon=2.0, level=0.95, step=0.01, theta=0.0),
        "petsc": sizes(field, 100, horizon=1.0, step=0.2, trajectories=10),
    }
    if MPI.COMM_WORLD.rank == 0:
        rows = ((name, f"{a:.1f}", f"{b:.1f}", f"{b / a:.3f}") for name, (a, b) in found.items())
        print_table(("engine", "MB after a tenth", "MB after all", "ratio"), rows)
        verdict(all(b < 1.02 * a for a, b in found.values()), "under 2% growth")


if __name__ == "__main__":
    main()
