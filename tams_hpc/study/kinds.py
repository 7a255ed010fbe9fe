"""What sets a job's points up and runs their realizations, for its kind of model."""

from ..blackbox.problem import BlackBoxPreparer, LoggedRealizer
from ..config.settings import Settings
from ..problem.problem import Preparer
from .realize import Realizer


def tools_for(settings: Settings) -> tuple[type[Preparer], type[Realizer]]:
    if settings.model.is_black_box:
        return BlackBoxPreparer, LoggedRealizer
    from ..equations.preparer import EquationsPreparer  # here, since it imports PETSc

    return EquationsPreparer, Realizer
