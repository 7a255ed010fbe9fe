"""A problem's routes to B, along which paths are pushed, and the doubts that go with them."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..bindings import MPI, Vec
from ..errors import InputError, SolverError
from ..farm.collective import first_rank_first
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE, interpolate
from ..messages import say
from ..problem.adoption import inherited_path
from ..problem.cache import Artifact
from ..problem.equations import Equations
from ..results.weights import evenly_spread
from ..stepping.observable import Observable
from ..stepping.stepper import Stepper
from .adjoint import MOST_DIFFERENCED
from .forced import ForcedPaths
from .moments import rival_delay, tips_out_of_phase
from .score import FOR_RECORDS, FOR_SELECTION, linearized_score
from .search import NEGLIGIBLE, Instanton
from .searches import (
    as_stored,
    forced_paths,
    full_paths,
    instanton_search,
    on_coarser_grid,
    routes_in,
    searcher,
    spread,
    surveyed,
)
from .survey import MOST_ROUTES

_POORLY_ALIGNED = 0.99
_MOST_OTHER_MOMENTS = 2.0
"""How many more pushes like that of the most likely noise may fit into the horizon unremarked."""


class Push(NamedTuple):
    """A `noise` that just reaches B, with the normals that drive its `start`."""

    noise: np.ndarray
    start: np.ndarray

    @property
    def length(self) -> float:
        return float(np.hypot(np.linalg.norm(self.noise), np.linalg.norm(self.start)))


class Routes(NamedTuple):
    """The ways to B that matter.

    Attributes:
        instantons: Those from A, the most likely first.
        pushes: Those that begin with an unusual start, or pass a switch that no adjoint sees.
        new: How many of all these the search alone has missed.
        seen: How many were seen, the unlikely ones too.
        doubt: A clause, if there may be more.
        rare_start: Whether the probability rests on starts that cannot be pushed.
        is_exact: Whether the adjoint was.
        failure: The search's message, if there are only pushes.
    """

    instantons: list[Instanton]
    pushes: list[Push]
    new: int
    seen: int
    doubt: str
    rare_start: bool
    is_exact: bool
    failure: str


def instantons(problem: Equations) -> list[Instanton]:
    """The stored routes from A to B, the most likely first, found if need be. Collective."""
    if not (routes := all_routes(problem)).instantons:
        raise InputError(routes.failure, key="event.level")
    problem.note(*notes_on(routes))
    return routes.instantons


def all_routes(problem: Equations) -> Routes:
    """The stored routes, found if need be. Collective."""
    twin = searcher(problem)
    with first_rank_first(MPI.COMM_SELF if twin is problem else problem.system.comm):
        searched = twin.artifact("path", partial(_search, twin), *problem.question)
        found = twin.artifact("routes", partial(_survey, twin, searched), *problem.question)
    more, values = _spread_routes(problem, twin, found), found.values
    routes = sorted(
        _spread_routes(problem, twin, searched) + more, key=lambda route: route.noise_norm
    )
    numbers = sorted(int(name[5:]) for name in values if name.startswith("push_"))
    pushes = [Push(values[f"push_{n}"], values[f"start_{n}"]) for n in numbers]
    failure = "" if routes else str(searched.values["failure"])
    if failure and not pushes:
        raise InputError(failure, key="event.level")
    return Routes(
        [each for each in routes if each.noise_norm**2 <= routes[0].noise_norm ** 2 + NEGLIGIBLE],
        pushes,
        len(more) + len(pushes),
        int(values["others"]),
        str(values["doubt"]),
        bool(values["rare_start"]),
        bool(searched.values["is_exact"]),
        failure,
    )


def stored_instanton(problem: Equations) -> Instanton | None:
    """The most likely route, if the folder has it already. Collective."""
    twin = problem if problem.twin is None else searcher(problem)
    stored = (twin.cache.find(name, twin.key(*problem.question)) for name in ("path", "routes"))
    routes = [route for each in stored if each for route in _spread_routes(problem, twin, each)]
    return min(routes, key=lambda route: route.noise_norm, default=None)


def adjoint_score(
    problem: Equations, stepper: Stepper, routes: list[Instanton] | None = None
) -> Observable | None:
    """The score from the adjoint, or None for the default score if the path needs no noise."""
    routes = routes or instantons(problem)
    ending = FOR_RECORDS if problem.settings.sampler.splits else FOR_SELECTION
    if not routes[0].noise.any():
        return None
    return linearized_score(stepper, routes, ending, problem.settings.target)


def _spread_routes(problem: Equations, twin: Equations, stored: Artifact) -> list[Instanton]:
    """The routes that `twin` has stored, in the vectors of `problem`."""
    if twin is not problem:
        vectors = {
            name: [spread(problem, x) for x in each] for name, each in stored.vectors.items()
        }
        stored = replace(stored, vectors=vectors)
    return routes_in(stored)


def old_path(problem: Equations) -> Artifact | None:
    """The routes that a run of format version 1 has stored, if they still hold."""
    return inherited_path(problem, lambda noise: full_paths(problem).attempt(noise).margin)


def _search(problem: Equations) -> Artifact:
    """The search's routes, or a "failure" if it finds no way to B. The survey still may."""
    if (old := old_path(problem)) is not None:
        return old
    starts = on_coarser_grid(problem, lambda coarse: [each.noise for each in instantons(coarse)])
    search = instanton_search(problem)
    try:
        return as_stored(search.find(starts or ()), is_exact=search.adjoint.is_exact)
    except InputError as error:
        if error.key != "event.level":
            raise
        return as_stored([], is_exact=search.adjoint.is_exact, failure=str(error))


def _survey(problem: Equations, searched: Artifact) -> Artifact:
    """A model with a coarser grid is surveyed there, unless its start is a part of the noise."""
    rough = None if problem.system.draw_start else on_coarser_grid(problem, all_routes)
    if rough is None:
        return surveyed(problem, routes_in(searched), None)
    lent = [each.noise for each in rough.instantons] + [each.noise for each in rough.pushes]
    found = surveyed(problem, routes_in(searched), lent if rough.new else [])
    found.values["doubt"] = found.values["doubt"] or rough.doubt
    found.values["others"] = max(found.values["others"], rough.seen)
    return found


def timing(problem: Equations, path: Instanton, route: int = 0) -> tuple[float, float]:
    """The time for which the noise of `path` pushes, and the time that the transition takes.

    The path itself may linger at the saddle for as long as the horizon allows. Real transitions
    have about 1 / |z*| more noise than it, so that is what is timed. Collective.

    Args:
        route: Its place among the `instantons`.
    """

    def steps(paths: ForcedPaths) -> list[Any]:
        spent = np.cumsum((path.noise**2).sum(axis=1))
        (first, last) = np.searchsorted(spent, [0.05 * spent[-1], 0.95 * spent[-1]])
        arrival = len(spent)
        with suppress(SolverError):
            approach = paths.approach((1 + 1 / max(spent[-1], 2.0)) * path.noise)
            arrival = approach.step if approach.margin > 0 else arrival
        return [last + 1 - first, max(arrival - first, 1)]

    push, whole = of_paths(problem, f"timing{route or ''}", "steps", steps)
    return push * problem.scheme.dt, whole * problem.scheme.dt


def of_paths(
    problem: Equations, name: str, field: str, ask: Callable[[ForcedPaths], Any], *key: Any
) -> Any:
    """The answer to a question about the full model's paths, which is stored as `field`."""
    return problem.answer(name, lambda: {field: ask(full_paths(problem))}, *key)[field]


def on_horizon(problem: Equations, routes: list[Instanton], first: int = 0) -> Iterator[str]:
    """A clause, if a transition could as well happen at many other moments. Collective.

    Args:
        first: The number under which the findings on the first route are stored.
    """
    horizon, unit, dt = problem.settings.event.horizon, problem.own.time_unit, problem.scheme.dt
    for route, path in enumerate(routes if routes and routes[0].noise.any() else (), first):
        push, duration = timing(problem, path, route)
        if problem.settings.is_timed or problem.settings.event.at_horizon:
            rival = partial(rival_delay, noise=path.noise, push=round(push / dt))
            if delay := dt * float(of_paths(problem, f"rival{route or ''}", "delay", rival)):
                yield (
                    f"a transition is about as likely {abs(delay):.3g} {unit} "
                    f"{'later' if delay > 0 else 'earlier'} than on the most likely path"
                )
                return
        elif horizon - duration > _MOST_OTHER_MOMENTS * push:
            yield (
                f"the horizon is {horizon / duration:.1f} times as long as a transition, which "
                f"takes about {duration:.3g} {unit}"
            )
            return
        out_of_phase = partial(tips_out_of_phase, noise=path.noise)
        if of_paths(problem, f"phase{route or ''}", "found", out_of_phase):
            yield "the most likely noise oscillates, and tips about as easily in another phase"
            return


def notes_on(routes: Routes) -> Iterator[str]:
    if not routes.instantons:
        return
    path = routes.instantons[0]
    if not path.noise.any():
        why = "the start is already in B" if path.steps[-1] == 0 else "B is reached with no noise"
        yield f"{why}, so the most likely path does not guide the sampling"
    if not routes.is_exact:
        yield (
            f"the noise depends on the state, and with over {MOST_DIFFERENCED} unknowns the "
            "adjoint leaves its derivative out. The path is not quite the most likely one, which "
            "widens the error bar"
        )
    if path.alignment < _POORLY_ALIGNED:
        yield (
            f"the search for the most likely path stalled at an alignment of {path.alignment:.3f}, "
            "so |z*| is an upper bound, and the error bar is wider than it could be"
        )


# The noise along which paths are pushed toward B, and the doubts that go with it.
#
# It is the most likely noise. But any noise near it serves, so a large model that is sampled in a
# basis borrows that of a coarser grid, and never runs an adjoint of its own.

_SENSITIVITIES = 20
_PRECISION = 2e-3
"""The precision of the factor with which a borrowed noise just reaches B."""


class Guide(NamedTuple):
    """The noise of each route to B, the most likely first. Each just reaches B.

    Attributes:
        sensitivities: Some of the adjoints along the routes.
        on_moments: A clause, if a transition could as well happen at many other moments.
        is_borrowed: Whether they are those of a coarser grid.
        survey: The `Routes` that they come from, without their instantons.
        notes: Warnings for a run that follows them.
    """

    noises: list[np.ndarray]
    sensitivities: list[Vec]
    on_moments: list[str]
    is_borrowed: bool
    survey: Routes
    notes: Sequence[str] = ()

    @property
    def noise(self) -> np.ndarray:
        """The most likely noise from A. A job that needs it is refused if there are only pushes."""
        if not self.noises:
            raise InputError(self.survey.failure, key="event.level")
        return self.noises[0]

    @property
    def key(self) -> list[str]:
        """What sets stored work along these routes apart from that along the search's alone."""
        return ["surveyed"] * bool(self.survey.new)

    @property
    def beyond_one_moment(self) -> list[str]:
        """Clauses that say why paths near those of the `noises` would not be all transitions."""
        clauses = {
            "an unusual start leads to B" if push.start.any() else "a route to B passes a switch": 0
            for push in self.survey.pushes
        }
        return [*clauses, *self.on_moments]

    @property
    def doubts(self) -> list[str]:
        """Clauses that say why a push along the first noise alone would miss transitions."""
        if len(self.noises) < 2:
            return self.beyond_one_moment
        best, other = map(np.linalg.norm, self.noises[:2])
        another = f"there is another route to B, with |z| = {other:.3g} beside {best:.3g}"
        return [another, *self.beyond_one_moment]


def guide_of(problem: Equations) -> Guide:
    """The guide of the job, which is found if need be. Collective."""
    guide: Guide = problem.memory.once("guide", problem.question, partial(_stored, problem))
    problem.note(*guide.notes)
    return guide


def tipping_ratio(problem: Equations, stepper: Stepper) -> float:
    """The factor on the guide's noise with which `stepper` just reaches B. Collective.

    It is one for the full model, and infinite if four is too little or the stepper fails. A ratio
    of 1 + e changes the probability by a factor of about exp(-e |z*|²).
    """
    noise, forced = guide_of(problem).noise, forced_paths(problem, stepper)
    try:
        if not noise.any():
            return 1.0 if forced.approach(noise).margin > 0 else np.inf
        for too_little, enough in (0.99, 1.01), (1.01, 1.1), (1.1, 1.5), (1.5, 2.0), (2.0, 4.0):
            if forced.approach(enough * noise).margin > 0:
                return forced.least_factor(noise, enough, too_little)
    except SolverError:
        pass
    return np.inf


def _stored(problem: Equations) -> Guide:
    settings = problem.settings
    if settings.in_basis and size_of(problem.own).unknowns > MOST_WHOLE:
        rough = on_coarser_grid(problem, all_routes)
        key = ["surveyed"] * bool(rough and rough.new)
        stored = problem.artifact("guide", lambda: _borrowed(problem), *problem.question, *key)
        values = stored.values
        noises = [values[name] for name in sorted(values) if name.startswith("noise_")]
        if noises and rough is not None and not rough.pushes:
            doubts, survey = json.loads(values["doubts"]), rough._replace(instantons=[])
            return Guide(noises, stored.vectors["sensitivities"], doubts, True, survey)
    return _own(problem)


def _own(problem: Equations) -> Guide:
    found = all_routes(problem)
    routes = found.instantons
    sensitivities = [
        route.sensitivities[n]
        for route in routes
        for n in evenly_spread(len(route.sensitivities), _SENSITIVITIES)
    ]
    doubts = list(on_horizon(problem, routes, MOST_ROUTES * bool(found.new)))
    noises, survey = [route.noise for route in routes], found._replace(instantons=[])
    return Guide(noises, sensitivities, doubts, False, survey, list(notes_on(found)))


def _borrowed(problem: Equations) -> Artifact:
    """The noises of a coarser grid that lead to B on this grid too, if there are any."""

    def lent(coarse: Equations) -> Guide:
        # A gradient is divided by the units where a state is multiplied.
        guide = _own(coarse)
        own = (coarse.system.from_user(each) for each in guide.sensitivities)
        moved = [problem.system.to_user(interpolate(each, coarse.own, problem.own)) for each in own]
        return guide._replace(sensitivities=moved)

    if (rough := on_coarser_grid(problem, lent)) is None:
        return Artifact()
    forced, noises = full_paths(problem), []
    for noise in rough.noises:
        say("scaling the most likely noise of the coarser grid until it just reaches B")
        if (scaled := forced.just_enough(noise, _PRECISION)) is not None:
            noises.append(scaled)
            say(f"|z| is {np.linalg.norm(scaled):.3f}, and was {np.linalg.norm(noise):.3f}")
    named = {f"noise_{n}": noise for n, noise in enumerate(sorted(noises, key=np.linalg.norm))}
    values = {**named, "doubts": json.dumps(rough.on_moments)}
    return Artifact({"sensitivities": rough.sensitivities}, values)
