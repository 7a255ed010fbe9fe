"""Whether splitting would miss a route to B, along which its score does not rise in time.

The realizations then agree among themselves on the probability of the other routes, so their spread
does not show it. Every call is collective.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError, TamsError, survivable
from ..learning.pilots import Workshop
from ..problem.cache import Artifact
from ..problem.equations import Setup
from ..problem.fast_paths import fastest
from ..problem.starts import start_of
from ..sampling.crossings import log_tail
from ..sampling.sampler import Outcome, SamplerOptions
from ..stepping.array_engine import ArrayEngine
from ..stepping.noise import CHECK_STREAM, Stream
from ..stepping.runner import Runner
from ..stepping.segments import PathPoints, SegmentOptions
from .moments import timed_copies
from .routes import Push, Routes, all_routes
from .searches import forced_paths
from .surveyed import is_cheap

_STREAM, _TRAJECTORIES = Stream(0, 6, CHECK_STREAM), 48
_WORTH_A_SEARCH = 2000
"""The paths that a job of a dear model must have, since the search takes some hundreds."""
_LEAST_SHARE, _ALIKE = 0.03, 3.0
_FEWEST_TAKERS, _FEWEST_PATHS = 20, 6000
"""So many of a job's trajectories must come upon a route. A small job counts as one of so many."""
_AMPLE_TAKERS, _AMPLE_PATHS = 300, 20_000
"""The same for estimates that are not too skewed for their interval. With a good score, at least
one trajectory in twenty is a taker."""
RARE_START = (
    "the probability rests on starts that are drawn too seldom, and in a way that cannot be "
    "pushed. Make the start from the generator's normal, uniform or exponential draws, with an "
    'inverse distribution function for any other law, or use [sampling] method = "monte_carlo"'
)


class Blindness(NamedTuple):
    """A `clause` on what splitting sees too seldom, and whether it would miss that altogether."""

    clause: str
    is_total: bool


def blindness(setup: Setup, runner: Runner) -> Blindness | None:
    """None if the score of `runner` leads along every route that matters."""
    settings = setup.settings
    total = settings.sampling.trajectories * settings.sampling.realizations
    if total < _WORTH_A_SEARCH and not is_cheap(fastest(setup)):
        return None

    failures: tuple[type[TamsError], ...] = InputError, *survivable(setup.model.comm.size > 1)

    def compute() -> Artifact:
        try:
            routes = all_routes(setup.unstored())
            one_in, is_start = _worst(setup, runner, routes)
        except failures:  # no route is known
            return Artifact(values={"one_in": 0.0, "is_start": False, "rare_start": False})
        return Artifact(
            values={"one_in": one_in, "is_start": is_start, "rare_start": routes.rare_start}
        )

    basis = vars(settings.basis) if settings.in_basis else None
    score = settings.sampling.score
    keys = (
        score,
        settings.sampler.estimator.is_steered,
        score == "learned" and settings.sampling.seed,
    )
    found = setup.artifact("blindness", compute, *setup.question, basis, *keys).values
    if found["rare_start"]:
        raise InputError(RARE_START, key="sampling.method")
    if found["one_in"] * _AMPLE_TAKERS < max(total, _AMPLE_PATHS):
        return None
    where = "a route along which the score rises too late"
    if found["is_start"]:
        where = "unusual starts, which clones do not draw again"
    is_total = found["one_in"] * _FEWEST_TAKERS >= max(total, _FEWEST_PATHS)
    return Blindness(f"much of the probability lies on {where}", bool(is_total))


def _worst(setup: Setup, runner: Runner, routes: Routes) -> tuple[float, bool]:
    """Of how many trajectories one comes upon the hardest route; and if its start makes it so.

    Splitting has to come upon each stage of a route by chance, among the paths above the score of
    the stage before. With the weight w above that score, and the chance q of B from the stage, one
    in q w / p does so, where p is the route's probability. Routes on which such a trajectory is
    worth about as much stand in for each other.
    """
    pushes = [Push(route.noise, np.empty(0)) for route in routes.instantons] + routes.pushes
    # A poor score for a lone route shows in the spread, so a dear model is spared the pilot.
    if len(pushes) == routes.seen == 1 and not is_cheap(fastest(setup)):
        return 0.0, False
    engine = ArrayEngine(runner, start_of(setup, runner.stepper), MPI.COMM_SELF)
    options = SamplerOptions(last_step=setup.settings.last_step)
    workshop = Workshop(engine, MPI.COMM_SELF, options, engine.state_bytes, setup.say)
    pilot = workshop.splitting(engine, _STREAM, _TRAJECTORIES)[1]
    chances = np.exp(log_tail(np.array([push.length for push in pushes])))
    if any(push.start.any() for push in pushes):  # a start has one moment, and a route has many
        paths = forced_paths(setup, runner.stepper)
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
