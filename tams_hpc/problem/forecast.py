"""The forecast score of a model with equations, whose pilot is stored with the set-up."""

from mpi4py import MPI

from ..scores.forecast import Relaxation, forecast_score, measure_relaxation
from ..stepping.array_engine import ArrayEngine
from ..stepping.observable import Observable
from ..stepping.runner import Runner
from ..stepping.stepper import Stepper
from ..stepping.target import Target
from .cache import Artifact
from .equations import Setup
from .starts import start_of


def default_score(setup: Setup, stepper: Stepper) -> Observable | None:
    """None stands for the coordinate itself, which serves if a hit counts at once. Collective."""
    settings = setup.settings
    if not settings.target.earliest:
        return None

    def compute() -> Artifact:
        setup.say("finding out how long an excursion toward B lasts")
        return Artifact(values=_relaxation(setup, stepper)._asdict())

    basis = vars(settings.basis) if settings.in_basis else None
    found = Relaxation(**setup.artifact("forecast", compute, *setup.question, basis).values)
    return forecast_score(found, settings.target, settings.last_step)


def _relaxation(setup: Setup, stepper: Stepper) -> Relaxation:
    settings = setup.settings
    coordinate, start = setup.runner(stepper).coordinate, start_of(setup, stepper)

    def engine_for(target: Target, score: Observable | None) -> ArrayEngine:
        return ArrayEngine(Runner(stepper, coordinate, target, score), start, MPI.COMM_SELF)

    key = settings.model.parameter_hash
    return measure_relaxation(engine_for, key, settings.target, settings.last_step)
