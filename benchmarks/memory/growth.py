"""Memory must not grow with the number of realizations, on either engine. Linux only."""

from mpi4py import MPI
from tams_models.allen_cahn import AllenCahn
from tams_models.double_well import double_well

from tams_hpc import Model

from ..harness import WELL, kibibytes, print_table, verdict
from ..harness.timing import context_for, realize


def sizes(model: Model, realizations: int, **keys: object) -> tuple[float, float]:
    """Megabytes after a tenth of the realizations, and after all."""
    context = context_for(model, MPI.COMM_WORLD, **keys)
    for index in range(realizations):
        if index == realizations // 10:
            early = kibibytes("VmRSS")
        realize(context, index)
    return 1024e-6 * early, 1024e-6 * kibibytes("VmRSS")


def main() -> None:
    field = AllenCahn(cells=200, noise_strength=0.7)
    found = {
        "compiled": sizes(double_well(), 300, **WELL),
        "petsc": sizes(field, 100, horizon=1.0, step=0.2, trajectories=10),
    }
    if MPI.COMM_WORLD.rank == 0:
        rows = ((name, f"{a:.1f}", f"{b:.1f}", f"{b / a:.3f}") for name, (a, b) in found.items())
        print_table(("engine", "MB after a tenth", "MB after all", "ratio"), rows)
        verdict(all(b < 1.02 * a for a, b in found.values()), "under 2% growth")
