"""All checks together, as `tams doctor` and `Job.doctor` give them."""

from ..blackbox.problem import check_black_box
from ..config.settings import Settings
from ..farm.mpi import MPI
from .check import Check
from .installation import check_installation


class Checkup:
    """The `checks` of the installation and of any model. Constructing it is collective.

    Attributes:
        exit_status: 1 for a fault of the installation, else 2 for one of the model, else 0.
    """

    def __init__(self, world: MPI.Comm, settings: Settings | None) -> None:
        machine = check_installation(world, settings is None or not settings.model.is_black_box)
        model = [] if settings is None else _check_any_model(settings, world)
        self.checks = machine + model
        self.passed = all(check.passed for check in self.checks)
        self.exit_status = 0 if self.passed else 2 if all(c.passed for c in machine) else 1

    def __repr__(self) -> str:
        return "\n".join(
            f"{'ok' if each.passed else 'FAILED':<8}{each.name:<22}{each.detail}"
            for each in self.checks
        )


def _check_any_model(settings: Settings, world: MPI.Comm) -> list[Check]:
    if settings.model.is_black_box:
        return check_black_box(settings, world)
    from .model import check_model  # here, since it imports PETSc

    return check_model(settings, world)
