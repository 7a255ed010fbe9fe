"""The walker and the trial of each kind of black box. A new kind is those two, and a line here."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..farm.environment import as_the_user_had_it
from ..storage.exclusive import temporary_folder
from ..storage.step_log import remove, writing_to
from .models import Program, PyrevsModel, Simulator
from .program import ProgramWalker
from .pyrevs import PyrevsWalker
from .simulator import SimulatorWalker
from .trial import Trial
from .trial_in_python import PyrevsTrial, SimulatorTrial
from .trial_of_program import ProgramTrial
from .walker import Conditions, Walker

KINDS: dict[type, tuple[Callable[[Conditions], Walker], type[Trial]]] = {
    Simulator: (SimulatorWalker, SimulatorTrial),
    Program: (ProgramWalker, ProgramTrial),
    PyrevsModel: (PyrevsWalker, PyrevsTrial),
}


def walker_for(conditions: Conditions) -> Walker:
    return _kind_of(conditions)[0](conditions)


@contextmanager
def trying(
    conditions: Conditions, last_step: int, clones: bool, within: Path | None
) -> Iterator[Trial]:
    """A trial, whose files are in a folder of their own until the block ends."""
    with as_the_user_had_it(), ExitStack() as stack:
        if within is None:
            folder = stack.enter_context(temporary_folder())
        else:
            with writing_to(within):
                folder = Path(tempfile.mkdtemp(prefix="trial-", dir=within))
            stack.callback(remove, folder)
        yield _kind_of(conditions)[1](conditions, last_step, clones, folder, stack)


def _kind_of(conditions: Conditions) -> tuple[Callable[[Conditions], Walker], type[Trial]]:
    model = conditions.family.describe()
    return next(classes for kind, classes in KINDS.items() if isinstance(model, kind))
