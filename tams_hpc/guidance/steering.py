"""What steers the sampling of a model with equations: a score, or pushes along likely noises.

Whoever chose a method, it is first checked against the routes to B. One that would miss some of
them declines, for one that does not. Every call is collective.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..bindings import MPI
from ..errors import InputError
from ..learning.pilots import PilotRunner
from ..messages import saying
from ..problem.equations import Equations
from ..problem.fast_paths import fastest
from ..problem.plan import Plan
from ..problem.starts import engine_on
from ..sampling.crossings import log_tail
from ..sampling.lines import Lines
from ..sampling.sampler import Outcome, SamplerOptions
from ..scores.coordinate import user_observable
from ..scores.forecast import Relaxation, forecast_score, measure_relaxation
from ..stepping.array_engine import ArrayEngine
from ..stepping.engine import Engine, drive
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.observable import Observable
from ..stepping.runner import Runner
from ..stepping.segments import PathPoints, SegmentOptions
from ..stepping.stepper import Stepper
from ..stepping.target import Target
from .moments import timed_copies
from .pushes import comes_to_rest, line_options, mixture_of, needs_mixture
from .routes import Push, Routes, adjoint_score, all_routes, guide_of
from .score import learned_score
from .searches import forced_paths, is_cheap

_TRIAL_LINES, _MOST_SECOND_CROSSINGS = 60, 3
_REDO = "--overwrite (in Python: `overwrite=True`) does it again"


def default_score(problem: Equations, stepper: Stepper) -> Observable | None:
    """The forecast score, or None for the coordinate itself if a hit counts at once."""
    settings = problem.settings
    if not settings.target.earliest:
        return None

    def engine_for(target: Target, score: Observable | None) -> Engine:
        return engine_on(problem, problem.runner(stepper, score, target))

    def compute() -> dict[str, Any]:
        key = settings.model.parameter_hash
        return measure_relaxation(engine_for, key, settings.target, settings.last_step)._asdict()

    found = Relaxation(**problem.answer("forecast", compute, problem.basis_key))
    return forecast_score(found, settings.target, settings.last_step)


def score_for(problem: Equations, stepper: Stepper, plan: Plan) -> Observable | None:
    """The score of a plan. None stands for the coordinate."""
    if not plan.estimator.is_steered:
        return None
    if plan.learned is not None:
        return learned_score(problem.settings.target, stepper, plan.learned)
    if plan.score == "adjoint":
        return adjoint_score(problem, stepper) or default_score(problem, stepper)
    return (
        user_observable(stepper, "score")
        if problem.has_own_score
        else default_score(problem, stepper)
    )


def pushes_for(problem: Equations) -> dict[str, Any]:
    """The `tilt` or the `mixture` of the set-up's sampler."""
    # Lines have their own way to allow for other moments.
    if not problem.settings.sampler.estimator.follows_lines and needs_mixture(problem):
        return {"mixture": mixture_of(problem)}
    return {"tilt": guide_of(problem).noise}


def approved(problem: Equations, stepper: Stepper, plan: Plan, has_grown: bool) -> Plan:
    """`plan`, or what takes its place. A job that no method can serve is refused.

    `has_grown` says whether the basis had to be made larger than at first.
    """
    if plan.standing in ("checked", "provisional"):
        return plan
    estimator, found = plan.estimator, plan
    if is_guided := estimator.is_tilted or (estimator.is_steered and plan.score == "adjoint"):
        found = _guided(problem, stepper, plan)
    estimator = found.estimator
    if estimator.is_rate or (estimator.is_steered and found.score != "adjoint"):
        found = _splitting(problem, stepper, found)
    if plan.standing == "begun":
        guide = guide_of(problem) if is_guided else None
        is_short = guide and (guide.survey.new or (plan.follows_one_path and guide.doubts))
        if found is not plan or is_short or has_grown:
            raise InputError(
                "an earlier release began this run with a method or a basis that misses some of "
                f"the probability, so nothing can be added to it. It still loads, and {_REDO}"
            )
    return replace(found, standing="checked")


def _guided(problem: Equations, stepper: Stepper, plan: Plan) -> Plan:
    guide, estimator = guide_of(problem), plan.estimator
    who = estimator.title if estimator.is_tilted else "the adjoint score"
    splitting = "tams" if estimator.is_tilted else plan.method
    if (why := _against_guidance(problem)) is not None:
        method = splitting
    elif estimator.is_steered and (guide.on_moments or guide.survey.pushes):
        method, why = splitting, f"it guides along one path, but {guide.beyond_one_moment[0]}"
    elif estimator.follows_lines and guide.doubts:
        method, why = "importance", f"its lines all run along one noise, but {guide.doubts[0]}"
    elif estimator.follows_lines and _cross_twice(problem, stepper):
        method, why = "importance", "its lines cross into B more than once"
    else:
        return plan
    if problem.settings.is_corrected:
        raise InputError(
            f"line sampling does not suit this job: {why}. No other method can correct a basis, so "
            'leave out [sampling] full_lines, or use [stepping] engine = "auto"',
            key="sampling.full_lines",
        )
    return plan.declined(method, f"{who[0].upper()}{who[1:]} declined: {why}")


def _splitting(problem: Equations, stepper: Stepper, plan: Plan) -> Plan:
    problem = problem.changed(method=plan.method, score=plan.score)
    found = missed_route(problem, problem.runner(stepper, score_for(problem, stepper, plan)))
    if found is None or (plan.standing == "begun" and not found.is_total):
        return plan
    estimator, why = problem.settings.sampler.estimator, found.clause
    against = (
        "no other method gives a passage time" if estimator.is_rate else _against_guidance(problem)
    )
    if against is not None and not found.is_total:
        return plan
    if against is None:
        outcome = ", so importance sampling runs after all" if plan.reason else ""
        return plan.declined("importance", f"{estimator.title} declined: {why}{outcome}")
    remedy = "" if plan.learned or estimator.is_rate else 'use [sampling] score = "learned", or '
    what = "coordinate" if estimator.is_rate else "score"
    raise InputError(
        f"{estimator.title} would miss transitions: {why}. No guided method can stand in, since "
        f"{against}; {remedy}give the model a {what} that rises along every route, or use "
        '[sampling] method = "monte_carlo"',
        key="sampling.method",
    )


def _against_guidance(problem: Equations) -> str | None:
    """Why pushes along the known routes may miss some transitions, if so."""
    guide = guide_of(problem)
    if guide.survey.rare_start:
        raise InputError(RARE_START, key="sampling.method")
    if guide.on_moments and not comes_to_rest(problem):
        return (
            f"{guide.on_moments[0]}, and the model keeps changing even with no noise, so a "
            "transition at another moment may need quite another push"
        )
    return guide.survey.doubt or None


def _cross_twice(problem: Equations, stepper: Stepper) -> bool:
    """Whether some trial lines show that. For a slow model, the job's own lines are the trial."""
    if not is_cheap(problem) or not guide_of(problem).noise.any():
        return False
    engine = engine_on(problem, problem.runner(stepper))
    keys = {"trajectories": _TRIAL_LINES, "last_step": problem.settings.last_step}
    options = SamplerOptions(**keys, **line_options(problem, engine))  # type: ignore[arg-type]
    tallies = drive(Lines(engine, Noise(0, 7, CHECK_STREAM), options).run()).tallies
    return bool(tallies["early_hits"] or tallies["late_misses"] > _MOST_SECOND_CROSSINGS)


# Whether splitting would miss a route to B, along which its score does not rise in time.
#
# The realizations then agree among themselves on the probability of the other routes, so their
# spread does not show it. Every call is collective.

_STREAM, _TRAJECTORIES = Noise(0, 6, CHECK_STREAM), 48
_WORTH_A_SEARCH = 2000
"""The paths that a job of a slow model must have, since the search takes some hundreds."""
_LEAST_SHARE, _ALIKE = 0.03, 3.0
_FEWEST_TAKERS, _FEWEST_PATHS = 20, 6000
"""The fewest trajectories that must come upon a route, and the fewest that a job counts as."""
_AMPLE_TAKERS, _AMPLE_PATHS = 300, 20_000
"""The like limits for estimates that are not too skewed. With a good score, at least
one trajectory in twenty comes upon it."""
RARE_START = (
    "the probability rests on starts that are drawn too seldom, and in a way that cannot be "
    "pushed. Make the start from the generator's normal, uniform or exponential draws, with an "
    'inverse distribution function for any other law, or use [sampling] method = "monte_carlo"'
)


class MissedRoute(NamedTuple):
    """A `clause` on what splitting sees too seldom, and whether it would miss that altogether."""

    clause: str
    is_total: bool


def missed_route(problem: Equations, runner: Runner) -> MissedRoute | None:
    """What the score of `runner` misses, or None if it leads along every route that matters."""
    settings = problem.settings
    total = settings.sampling.trajectories * settings.sampling.realizations
    if total < _WORTH_A_SEARCH and not is_cheap(fastest(problem)):
        return None

    def compute() -> dict[str, Any]:
        try:
            with saying(None):
                routes = all_routes(problem.unstored())
            one_in, is_start = _worst(problem, runner, routes)
        except problem.trial_failures:  # no route is known
            return {"one_in": 0.0, "is_start": False, "rare_start": False}
        return {"one_in": one_in, "is_start": is_start, "rare_start": routes.rare_start}

    score, is_steered = settings.sampling.score, settings.sampler.estimator.is_steered
    seed = score == "learned" and settings.sampling.seed
    found = problem.answer("blindness", compute, problem.basis_key, score, is_steered, seed)
    if found["rare_start"]:
        raise InputError(RARE_START, key="sampling.method")
    if found["one_in"] * _AMPLE_TAKERS < max(total, _AMPLE_PATHS):
        return None
    where = "a route along which the score rises too late"
    if found["is_start"]:
        where = "unusual starts, which clones do not draw again"
    is_total = found["one_in"] * _FEWEST_TAKERS >= max(total, _FEWEST_PATHS)
    return MissedRoute(f"much of the probability lies on {where}", bool(is_total))


def _worst(problem: Equations, runner: Runner, routes: Routes) -> tuple[float, bool]:
    """The trajectories needed to come upon the hardest route, and whether its start makes it so.

    Splitting has to come upon each stage of a route by chance, among the paths above the score of
    the stage before. With the weight w above that score, and the chance q of B from the stage, one
    in q w / p does so, where p is the route's probability. Routes on which such a trajectory is
    worth about as much stand in for each other.
    """
    pushes = [Push(route.noise, np.empty(0)) for route in routes.instantons] + routes.pushes
    # A poor score for a lone route shows in the spread, so a slow model is spared the pilot.
    if len(pushes) == routes.seen == 1 and not is_cheap(fastest(problem)):
        return 0.0, False
    engine = engine_on(problem, runner)
    options = SamplerOptions(last_step=problem.settings.last_step)
    pilot = PilotRunner(engine, MPI.COMM_SELF, options).splitting(engine, _STREAM, _TRAJECTORIES)[1]
    chances = np.exp(log_tail(np.array([push.length for push in pushes])))
    if any(push.start.any() for push in pushes):  # a start has one moment, and a route has many
        paths = forced_paths(problem, runner.stepper)
        for number, route in enumerate(routes.instantons):
            if route.noise.any():
                squares = timed_copies(paths, route.noise)[2]
                chances[number] = np.exp(log_tail(np.sqrt(squares))).sum()
    chance, shares = max(chances.sum(), pilot.estimate, 1e-300), chances / (chances.sum() or 1.0)
    stages = [_stages(engine, pilot, push, options.last_step) / chance for push in pushes]
    engine.reset()
    worth, worst = np.array([max(each.max(), 1e-300) for each in stages]), (0.0, False)
    for number in np.flatnonzero(shares > _LEAST_SHARE):
        takers = (shares / worth)[worth > worth[number] / _ALIKE].sum()
        worst = max(worst, (float(1 / takers), bool(stages[number].argmax() == 0)))
    return worst


def _stages(engine: ArrayEngine, pilot: Outcome, push: Push, last_step: int) -> np.ndarray:
    """q w at the start of the route, and at each record high of the score along it."""
    options = SegmentOptions(
        last_step,
        keep_states=False,
        tilt=1.001 * push.noise,
        start_normals=1.001 * push.start[np.newaxis] if push.start.any() else None,
        noise_scale=0.0,
    )
    steps, scores, _ = engine.run(_STREAM, PathPoints.origins(1), np.zeros(1, int), options).points
    left = np.append(np.cumsum((push.noise**2).sum(axis=1)[::-1])[::-1], 0.0)
    passed = np.searchsorted(pilot.levels, np.append(-np.inf, scores[:-1]), "left")
    weights = np.append(1.0, pilot.weights[pilot.weights > 0])
    onward = np.exp(log_tail(np.sqrt(left[np.minimum(steps, len(left) - 1)])))
    return np.asarray(onward * weights[np.minimum(passed, len(weights) - 1)])
