"""Checks that a black box keeps the contract. They are those of a run's own trial."""

from functools import partial

from ..checks.check import Check, Verdict, attempt
from ..config.settings import Settings
from ..errors import TamsError
from ..farm.collective import on_root
from ..farm.mpi import MPI
from ..problem.event import require_start_outside
from .problem import terms_of, trial_of
from .program import InputChangedError
from .trial import Trial


def check_black_box(settings: Settings, world: MPI.Comm) -> list[Check]:
    """Collective; the first rank does the work."""
    return on_root(world, partial(_checks, settings))


def _checks(settings: Settings) -> list[Check]:
    checks = []
    try:
        with trial_of(settings, terms_of(settings, None)) as trial:
            starts = trial.start_values()
            step = f"it took {trial.seconds:.2g} s, and gave a state of {trial.state_bytes:,} bytes"
            checks += [Check("time step", True, step)]
            checks += [attempt("event", partial(_event, settings, trial, starts))]
            for name, finding in trial.findings():
                checks.append(Check(name, *finding))
    except TamsError as error:
        name = "input state" if isinstance(error, InputChangedError) else "time step"
        return [*(each for each in checks if each.name != name), Check(name, False, str(error))]
    return checks


def _event(settings: Settings, trial: Trial, starts: list[float]) -> Verdict:
    event = settings.event
    require_start_outside(settings, starts)
    what = f", for its mean over {event.average_over:g}" if event.average_over else ""
    value = f"the coordinate is {trial.first.coordinate:.4g} after a step"
    return True, f"{value}; the level is {event.level:g}{what}"
