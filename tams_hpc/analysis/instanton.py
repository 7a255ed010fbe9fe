"""The most likely path of a parameter point, and the sampling that it guides."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..config.limits import require_room_for_path
from ..errors import InputError, SolverError
from ..farm.collective import first_rank_first
from ..instanton.adjoint import MOST_DIFFERENCED, difference_gradient
from ..instanton.forced import ForcedPaths
from ..instanton.search import Gradient, Instanton, InstantonSearch
from ..linalg.layout import from_pieces
from ..scores.adjoint import FOR_RECORDS, FOR_SELECTION, linearized_score
from ..scores.coordinate import coordinate_gradient
from ..scores.user import on_vector
from ..stepping.noise import SCATTER_STREAM, Stream
from ..stepping.stepper import Observable, Stepper
from .cache import Artifact
from .fast_paths import fastest
from .setup import Setup

ADJOINT_STRENGTH = 0.7
"""GPA's default selection strength with the adjoint score. One would suit an exact committor."""

_POORLY_ALIGNED = 0.99
_MOST_OTHER_MOMENTS = 2.0
"""How many more pushes like that of the most likely noise may fit into the horizon unremarked."""


def instantons(setup: Setup) -> list[Instanton]:
    """The stored routes to B, the most likely first, found if need be. Collective."""
    routes, is_exact = _routes(setup, _searcher(setup))
    setup.note(*_doubts(routes[0], is_exact))
    return routes


def stored_instanton(setup: Setup) -> Instanton | None:
    """The most likely route, if the folder has it already. Collective."""
    twin = setup if setup.twin is None else _searcher(setup)
    is_stored = setup.model.comm.bcast(twin.has_artifact("path", *_key(setup)))
    return _routes(setup, twin)[0][0] if is_stored else None


def _key(setup: Setup) -> tuple[Any, ...]:
    return vars(setup.settings.event), vars(setup.scheme)


def _routes(setup: Setup, twin: Setup) -> tuple[list[Instanton], bool]:
    """The routes that `twin` finds, and whether its adjoint was exact."""
    with first_rank_first(MPI.COMM_SELF if twin is setup else setup.model.comm):
        stored = twin.artifact("path", partial(_search, twin), *_key(setup))
    values, vectors = stored.values, stored.vectors
    if twin is not setup:
        vectors = {name: [_spread(setup, x) for x in each] for name, each in vectors.items()}
    routes = [
        Instanton(
            values[f"noise_{i}"],
            values[f"steps_{i}"],
            vectors[f"states_{i}"],
            vectors[f"sensitivities_{i}"],
            float(alignment),
        )
        for i, alignment in enumerate(values["alignments"])
    ]
    return routes, values["is_exact"]


def instanton_search(setup: Setup) -> InstantonSearch:
    paths = _forced(setup, setup.full_stepper())
    require_room_for_path(paths.last_step, paths.stepper.noise_size)
    return InstantonSearch(paths, setup.states, _coordinate_slope(setup), setup.say, setup.journal)


def adjoint_score(setup: Setup, stepper: Stepper) -> Observable | None:
    """None, which stands for the reaction coordinate, if the path needs no noise."""
    routes = instantons(setup)
    setup.note(*_on_horizon(setup, routes[0]))
    ending = FOR_RECORDS if setup.settings.sampler.splits else FOR_SELECTION
    return linearized_score(stepper, routes, ending) if routes[0].noise.any() else None


def importance_tilt(setup: Setup) -> np.ndarray:
    best, *others = instantons(setup)
    setup.note(*_on_horizon(setup, best))
    if others:
        setup.note(
            f"there is another route to B, with |z| = {others[0].noise_norm:.3g} beside "
            f"{best.noise_norm:.3g}. Importance sampling follows only one, so its estimate and its "
            'error bar are probably too low; use [sampling] method = "tams"',
        )
    return best.noise


def tilted_states(setup: Setup, paths: int, states_per_path: int = 100) -> Iterator[PETSc.Vec]:
    """New vectors along paths of the full model under the most likely noise plus ordinary noise.

    The paths take the routes in turn, end in B or at the horizon, and do not depend on the job's
    seed. Collective.
    """
    routes, twin = instantons(setup), _searcher(setup)
    forced = _forced(twin, twin.full_stepper())
    stride = -(-forced.last_step // states_per_path)
    for number in range(paths):
        stream = Stream(0, setup.settings.model.parameter_hash, SCATTER_STREAM + number)
        for stored in forced.scattered(routes[number % len(routes)].noise, stream, stride):
            state = forced.stepper.unpack(stored)
            yield state if twin is setup else _spread(setup, state)


def tipping_ratio(setup: Setup, stepper: Stepper) -> float:
    """The factor on the most likely noise with which `stepper` just reaches B. Collective.

    It is one for the full model, and infinite if four is too little or the stepper fails. A ratio
    of 1 + e changes the probability by a factor of about exp(-e |z*|²).
    """
    noise, forced = instantons(setup)[0].noise, _forced(setup, stepper)
    try:
        if not noise.any():
            return 1.0 if forced.approach(noise).margin > 0 else np.inf
        for too_little, enough in (0.99, 1.01), (1.01, 1.1), (1.1, 1.5), (1.5, 2.0), (2.0, 4.0):
            if forced.approach(enough * noise).margin > 0:
                return forced.least_factor(noise, enough, too_little)
    except SolverError:
        pass
    return np.inf


def _search(setup: Setup) -> Artifact:
    search = instanton_search(setup)
    routes = search.find()
    alignments = [route.alignment for route in routes]
    found = Artifact(values={"alignments": alignments, "is_exact": search.adjoint.is_exact})
    for i, route in enumerate(routes):
        found.values.update({f"noise_{i}": route.noise, f"steps_{i}": route.steps})
        found.vectors.update({f"states_{i}": route.states})
        found.vectors.update({f"sensitivities_{i}": route.sensitivities})
    return found


def _searcher(setup: Setup) -> Setup:
    """An engine in a basis has paths of the full model found in the fastest way."""
    kind = setup.settings.engine
    return fastest(setup) if kind and kind.needs_basis else setup


def _spread(setup: Setup, whole: PETSc.Vec) -> PETSc.Vec:
    """The set-up's own vector in place of one that is whole on each rank."""
    vector = from_pieces(setup.model, [(0, whole.array_r)])
    whole.destroy()
    return vector


def _forced(setup: Setup, stepper: Stepper) -> ForcedPaths:
    return ForcedPaths(setup.runner(stepper), setup.states["A"], setup.settings.last_step)


def _coordinate_slope(setup: Setup) -> Gradient:
    model, coordinate = setup.model, setup.model.coordinate
    if coordinate is None:
        return partial(coordinate_gradient, model, setup.states["A"], setup.states["B"], setup.eta)

    evaluate = on_vector(model, coordinate)

    def value(state: PETSc.Vec) -> float:
        if not np.isfinite(found := evaluate(state)):
            raise InputError(
                "the reaction coordinate is not finite next to a state on the way to B, so it has "
                'no gradient there; make it smooth, or use [sampling] method = "tams" with score = '
                '"coordinate"'
            )
        return found

    return partial(difference_gradient, value)


def timing(setup: Setup, path: Instanton) -> tuple[float, float]:
    """For how long the noise of `path` pushes, and how long the transition then takes in all.

    The path itself may linger at the saddle for as long as the horizon allows. Real transitions
    have about 1 / |z*| more noise than it, so that is what is timed. Collective.
    """

    def compute() -> Artifact:
        spent, searcher = np.cumsum((path.noise**2).sum(axis=1)), _searcher(setup)
        first, last = np.searchsorted(spent, [0.05 * spent[-1], 0.95 * spent[-1]])
        arrival = len(spent)
        with suppress(SolverError):
            louder = (1 + 1 / max(spent[-1], 2.0)) * path.noise
            approach = _forced(searcher, searcher.full_stepper()).approach(louder)
            arrival = approach.step if approach.margin > 0 else arrival
        return Artifact(values={"steps": [last + 1 - first, max(arrival - first, 1)]})

    push, whole = setup.artifact("timing", compute, *_key(setup)).values["steps"]
    return push * setup.scheme.dt, whole * setup.scheme.dt


def _on_horizon(setup: Setup, path: Instanton) -> Iterator[str]:
    if not path.noise.any():
        return
    (push, duration), horizon = timing(setup, path), setup.settings.event.horizon
    if horizon - duration > _MOST_OTHER_MOMENTS * push:
        yield (
            f"the horizon is {horizon / duration:.1f} times as long as a transition, which takes "
            f"about {duration:.3g} {setup.model.time_unit}. The most likely path guides the "
            "sampling to one moment and misses the others, so the estimate and its error bar may "
            'be far too low; use [sampling] method = "tams" with score = "coordinate", or "ams"'
        )


def _doubts(path: Instanton, is_exact: bool) -> Iterator[str]:
    if not path.noise.any():
        why = "the start is already in B" if path.steps[-1] == 0 else "B is reached with no noise"
        yield f"{why}, so the most likely path does not guide the sampling"
    if not is_exact:
        yield (
            f"the noise depends on the state, and with over {MOST_DIFFERENCED} unknowns the "
            "adjoint leaves its derivative out. The path is not quite the most likely one; "
            "estimates stay unbiased"
        )
    if path.alignment < _POORLY_ALIGNED:
        yield (
            f"the search for the most likely path stalled at an alignment of {path.alignment:.3f}, "
            "so |z*| is an upper bound. Estimates stay unbiased, but compare them with those of "
            'score = "coordinate"; `tams doctor` checks the Jacobian'
        )
