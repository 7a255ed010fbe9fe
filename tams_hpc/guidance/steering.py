"""What steers the sampling of a model with equations: a score, or pushes along likely noises.

Whoever chose a method, it is first checked against the routes to B. One that would miss some of
them declines, for one that does not. Every call is collective.
"""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ..config.choice import Choice
from ..equations.learned import learned_score
from ..errors import InputError
from ..learning.score import LearnedScore
from ..problem.equations import Setup
from ..problem.forecast import default_score
from ..problem.starts import start_of
from ..sampling.lines import Lines
from ..sampling.methods import SAMPLERS
from ..sampling.sampler import SamplerOptions, finished
from ..scores.user import user_observable
from ..stepping.array_engine import ArrayEngine
from ..stepping.noise import CHECK_STREAM, Stream
from ..stepping.observable import Observable
from ..stepping.stepper import Stepper
from .blindness import RARE_START, blindness
from .guide import guide_of
from .lines import line_options
from .mixture import comes_to_rest, mixture_of, needs_mixture
from .routes import adjoint_score
from .surveyed import is_cheap

_TRIAL_LINES, _MOST_SECOND_CROSSINGS = 60, 3
_REDO = "--overwrite (in Python: `overwrite=True`) does it again"


def score_for(setup: Setup, stepper: Stepper, learned: LearnedScore | None) -> Observable | None:
    """The score of the set-up's settings. None stands for the coordinate."""
    if not setup.settings.sampler.estimator.is_steered:
        return None
    if (score := setup.settings.sampling.score) == "learned" and learned is not None:
        return learned_score(setup, stepper, learned)
    if score == "adjoint":
        return adjoint_score(setup, stepper) or default_score(setup, stepper)
    if setup.model.score is None:
        return default_score(setup, stepper)
    return user_observable(stepper, setup.model.score, "score")


def pushes_for(setup: Setup) -> dict[str, Any]:
    """The `tilt` or the `mixture` of the set-up's sampler."""
    # Lines have their own way to allow for other moments.
    if not setup.settings.sampler.estimator.follows_lines and needs_mixture(setup):
        return {"mixture": mixture_of(setup)}
    return {"tilt": guide_of(setup).noise}


def checked(setup: Setup, stepper: Stepper, choice: Choice, learned: LearnedScore | None) -> Choice:
    """`choice`, or what takes its place. A job that no method can serve is refused."""
    if choice.standing == "checked":
        return choice
    estimator, found = SAMPLERS[choice.method].estimator, choice
    if is_guided := estimator.is_tilted or (estimator.is_steered and choice.score == "adjoint"):
        found = _guided(setup, stepper, choice)
    estimator = SAMPLERS[found.method].estimator
    if estimator.is_rate or (estimator.is_steered and found.score != "adjoint"):
        found = _splitting(setup, stepper, found, learned)
    if choice.standing == "begun":
        guide = guide_of(setup) if is_guided else None
        is_short = guide and (guide.has_new_routes or (choice.follows_one_path and guide.doubts))
        if found != choice or is_short or setup.basis_has_grown:
            raise InputError(
                "an earlier release began this run with a method or a basis that misses some of "
                f"the probability, so nothing can be added to it. It still loads, and {_REDO}"
            )
    return replace(found, standing="checked")


def _guided(setup: Setup, stepper: Stepper, choice: Choice) -> Choice:
    guide, estimator = guide_of(setup), SAMPLERS[choice.method].estimator
    who = estimator.title if estimator.is_tilted else "the adjoint score"
    splitting = "tams" if estimator.is_tilted else choice.method
    if (why := _against_guidance(setup)) is not None:
        method = splitting
    elif estimator.is_steered and (guide.on_moments or guide.pushes):
        method, why = splitting, f"it guides along one path, but {guide.beyond_one_moment[0]}"
    elif estimator.follows_lines and guide.doubts:
        method, why = "importance", f"its lines all run along one noise, but {guide.doubts[0]}"
    elif estimator.follows_lines and _cross_twice(setup, stepper):
        method, why = "importance", "its lines cross into B more than once"
    else:
        return choice
    if setup.settings.is_corrected:
        raise InputError(
            f"line sampling does not suit this job: {why}. No other method can correct a basis, so "
            'leave out [sampling] full_lines, or use [stepping] engine = "auto"',
            key="sampling.full_lines",
        )
    return choice.declined(method, f"{who[0].upper()}{who[1:]} declined: {why}")


def _splitting(
    setup: Setup, stepper: Stepper, choice: Choice, learned: LearnedScore | None
) -> Choice:
    setup.settings = setup.settings.with_choice(choice)
    found = blindness(setup, setup.runner(stepper, score_for(setup, stepper, learned)))
    if found is None or (choice.standing == "begun" and not found.is_total):
        return choice
    estimator, why = setup.settings.sampler.estimator, found.clause
    against = (
        "no other method gives a passage time" if estimator.is_rate else _against_guidance(setup)
    )
    if against is not None and not found.is_total:
        return choice
    if against is None:
        outcome = ", so importance sampling runs after all" if choice.reason else ""
        return choice.declined("importance", f"{estimator.title} declined: {why}{outcome}")
    remedy = "" if learned or estimator.is_rate else 'use [sampling] score = "learned", or '
    what = "coordinate" if estimator.is_rate else "score"
    raise InputError(
        f"{estimator.title} would miss transitions: {why}. No guided method can stand in, since "
        f"{against}; {remedy}give the model a {what} that rises along every route, or use "
        '[sampling] method = "monte_carlo"',
        key="sampling.method",
    )


def _against_guidance(setup: Setup) -> str | None:
    """Why pushes along the known routes may miss some transitions, if so."""
    guide = guide_of(setup)
    if guide.rare_start:
        raise InputError(RARE_START, key="sampling.method")
    if guide.on_moments and not comes_to_rest(setup):
        return (
            f"{guide.on_moments[0]}, and the model keeps changing even with no noise, so a "
            "transition at another moment may need quite another push"
        )
    return guide.doubt or None


def _cross_twice(setup: Setup, stepper: Stepper) -> bool:
    """Whether some trial lines show that. For a dear model, the job's own lines are the trial."""
    if not is_cheap(setup) or not guide_of(setup).noise.any():
        return False
    engine = ArrayEngine(setup.runner(stepper), start_of(setup, stepper), MPI.COMM_SELF)
    keys = {"trajectories": _TRIAL_LINES, "last_step": setup.settings.last_step}
    options = SamplerOptions(**keys, **line_options(setup, engine))  # type: ignore[arg-type]
    tallies = finished(Lines(engine, Stream(0, 7, CHECK_STREAM), options).run()).tallies
    return bool(tallies["early_hits"] or tallies["late_misses"] > _MOST_SECOND_CROSSINGS)
