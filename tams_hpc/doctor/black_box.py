"""Checks that a black box keeps the contract. They take about twenty steps, or ten dear ones."""

from collections.abc import Callable
from functools import partial

from ..analysis.black_box import terms_of
from ..analysis.event import require_start_outside
from ..blackbox.program import InputChangedError
from ..blackbox.trial import Finding, Trial, trying
from ..config.settings import Settings
from ..errors import TamsError
from ..farm.collective import on_root
from ..farm.mpi import MPI
from .check import Check, Verdict, attempt


def check_black_box(settings: Settings, world: MPI.Comm) -> list[Check]:
    """Collective; the first rank does the work."""
    return on_root(world, partial(_checks, settings))


def _checks(settings: Settings) -> list[Check]:
    try:
        with trying(terms_of(settings, None), settings.last_step, None) as trial:
            size = trial.first.state.size
            step = f"it took {trial.seconds:.2g} s, and gave a state of {size:,} bytes"
            return [
                Check("time step", True, step),
                attempt("event", partial(_event, settings, trial)),
                attempt("seed", partial(_verdict, trial.on_seed)),
                attempt("repeating", partial(_verdict, trial.on_repeating)),
                attempt("restart", partial(_verdict, trial.on_restart)),
                attempt("input state", partial(_verdict, trial.on_input)),
            ]
    except TamsError as error:
        name = "input state" if isinstance(error, InputChangedError) else "time step"
        return [Check(name, False, str(error))]


def _event(settings: Settings, trial: Trial) -> Verdict:
    event = settings.event
    require_start_outside(settings, trial.start_values())
    what = f", for its mean over {event.average_over:g}" if event.average_over else ""
    value = f"the coordinate is {trial.first.coordinate:.4g} after a step"
    return True, f"{value}; the level is {event.level:g}{what}"


def _verdict(find: Callable[[], Finding]) -> Verdict:
    """What the trial cannot tell is said, and is no failure."""
    passed, detail = find()
    return passed is not False, detail
