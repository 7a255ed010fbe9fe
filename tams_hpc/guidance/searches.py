"""Setting up the search and the survey for a problem's routes to B. Every call is collective."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from ..bindings import Vec
from ..config.keys import require_room_for_path
from ..equilibria.search import levels
from ..errors import InputError, SolverError, survivable
from ..linalg.choice import size_of
from ..linalg.layout import from_pieces
from ..linalg.slope_check import is_gradient
from ..messages import say, saying
from ..model.land import Land
from ..problem.cache import Artifact
from ..problem.equations import Equations
from ..problem.fast_paths import affordable_steps, fastest
from ..problem.starts import NOISE, hits_in_raised_noise, impatient, one_start, start_of, start_size
from ..results.weights import effective_size
from ..sampling.crossings import log_tail
from ..scores.coordinate import coordinate_gradient
from ..stepping.noise import CHECK_STREAM, DrivenGenerator, Noise
from ..stepping.stepper import Stepper
from .adjoint import difference_gradient
from .forced import ForcedPaths
from .search import NEGLIGIBLE, Gradient, Instanton, InstantonSearch
from .survey import Surveyor

T = TypeVar("T")

_NO_GRADIENT = (
    "the model's coordinate_gradient is not the gradient of the coordinate, so finite differences "
    "take its place, which is slower. The estimate stands"
)


def on_coarser_grid(problem: Equations, find: Callable[[Equations], T]) -> T | None:
    """What `find` gives on the coarsest grid that has as many Wiener processes, and on which it
    succeeds. None if there is no such grid. Collective.
    """
    if problem.compiled:
        return None
    processes, settings = problem.own.noise(problem.own_states["A"]).getSize()[1], problem.mended
    solver = replace(settings.solver, states_file=None)
    try:
        for family, model in reversed(levels(settings.model.family, problem.own)[1:]):
            if model.noise(model.dm.createGlobalVec()).getSize()[1] != processes:
                continue
            coarse = replace(settings, model=replace(settings.model, family=family), solver=solver)
            # A or B may not exist on that grid.
            with (
                saying(f"on {size_of(model).unknowns:,} unknowns: "),
                suppress(InputError, SolverError),
            ):
                return find(type(problem)(coarse, problem.site))
    finally:
        settings.model.family.describe()
    return None


def searcher(problem: Equations) -> Equations:
    """The set-up on which routes are found. For an engine in a basis, that is the fastest."""
    return fastest(problem) if problem.settings.in_basis else problem


def spread(problem: Equations, whole: Vec) -> Vec:
    """The set-up's own vector in place of one that is whole on each rank."""
    return from_pieces(problem.system, [(0, whole.array_r)])


def forced_paths(problem: Equations, stepper: Stepper, with_start: bool = False) -> ForcedPaths:
    """The paths of `stepper` toward the job's event: from A, or from a start that noise drives."""
    ends = problem.runner(stepper), problem.states["A"], problem.settings.last_step
    if not (size := start_size(problem) if with_start else 0):
        return ForcedPaths(*ends)
    return ForcedPaths(*ends, partial(one_start, start_of(problem, stepper), NOISE, 0), size)


def full_paths(problem: Equations) -> ForcedPaths:
    """The `forced_paths` of the full model, on the `searcher`."""
    return forced_paths(twin := searcher(problem), twin.full_stepper())


def instanton_search(problem: Equations, paths: ForcedPaths | None = None) -> InstantonSearch:
    problem.require_true_jacobian()
    paths = paths or forced_paths(problem, problem.full_stepper())
    require_room_for_path(paths.last_step, paths.stepper.noise_size)
    return InstantonSearch(paths, problem.states, _coordinate_slope(problem), problem.cache.journal)


def as_stored(routes: Sequence[Instanton], **values: Any) -> Artifact:
    found = Artifact(values={"alignments": [route.alignment for route in routes], **values})
    for i, route in enumerate(routes):
        found.values.update({f"noise_{i}": route.noise, f"steps_{i}": route.steps})
        found.values.update({f"window_{i}": route.window, f"gain_{i}": route.gain})
        found.vectors.update({f"states_{i}": route.states})
        found.vectors.update({f"sensitivities_{i}": route.sensitivities})
        found.vectors.update({f"calm_{i}": route.calm} if route.calm else {})
    return found


def routes_in(stored: Artifact) -> list[Instanton]:
    """The inverse of `as_stored`."""
    values, vectors = stored.values, stored.vectors
    return [
        Instanton(
            values[f"noise_{i}"],
            values[f"steps_{i}"],
            vectors[f"states_{i}"],
            vectors[f"sensitivities_{i}"],
            float(alignment),
            **{
                name: values[key] for name in ("window", "gain") if (key := f"{name}_{i}") in values
            },
            calm=vectors.get(f"calm_{i}", []),
        )
        for i, alignment in enumerate(values["alignments"])
    ]


def _coordinate_slope(problem: Equations) -> Gradient:
    model, coordinate = problem.system, problem.system.coordinate
    if coordinate is None:
        ends = problem.states["A"], problem.states["B"]
        return lambda state, _: coordinate_gradient(model, *ends, problem.eta, state)

    def value(n: int, state: Vec) -> float:
        if not np.isfinite(found := model.observe("coordinate", state, problem.scheme.clock.at(n))):
            raise InputError(
                "the reaction coordinate is not finite next to a state on the way to B, so it has "
                'no gradient there; make it smooth, or use [sampling] method = "tams" with score = '
                '"coordinate"'
            )
        return found

    def gradient(state: Vec, n: int) -> Vec:
        claimed = model.claimed_gradient(state, problem.scheme.clock.at(n))
        if claimed is not None and is_gradient(claimed, partial(value, n), model, state):
            return claimed
        if claimed is not None:  # as when the job has a coordinate of its own
            problem.note(_NO_GRADIENT)
        return difference_gradient(partial(value, n), state, Land.of(model.dm))

    return gradient


_SECONDS, _FEWEST_PATHS, _CHEAP, _MOST_PATHS = 1.0, 36, 300, 1000
_HITS, _LEAST_SHARE, _MOST_SHARE = 100, 0.1, 1 / 3
"""The share of the paths that is to hit is as low as still gives so many hits."""
_FEWEST_HITS = 4
_MOST_NUMBERS = 2**25
"""The most numbers in the noises of all hits together."""
_DRAWS, _FEWEST_STARTS = 4096, 20
"""The starts to draw, and the fewest that must carry the probability if they are not pushed."""


def is_cheap(problem: Equations) -> bool:
    """Whether hundreds of paths take under a second."""
    return affordable_steps(problem, _SECONDS) >= _CHEAP * problem.settings.last_step


def surveyed(
    problem: Equations, routes: Sequence[Instanton], lent: Sequence[np.ndarray] | None
) -> Artifact:
    """The routes that the search's `routes` lack, as `as_stored` has them, and these values:

    - "doubt": why there may be yet more; it is empty if there is no sign of any.
    - "others": how many routes were seen in all, the unlikely ones too.
    - "push_N", "start_N": noises that only importance sampling can follow, with their starts.
    - "rare_start": whether the probability rests on starts that no noise drives.

    Args:
        lent: What a survey on a coarser grid has found. These noises then stand for the hits.
    """
    if routes and not routes[0].noise.any():
        return as_stored([], doubt="", others=1, rare_start=False)
    paths = forced_paths(problem, problem.full_stepper(), with_start=True)
    surveyor = Surveyor(paths, instanton_search(problem, paths), is_cheap(problem))
    if lent is None:
        say("looking for other routes to B, among paths in a raised noise")
        hits = _hits(problem, paths.shape, routes[0].noise_norm if routes else 1.0)
    else:
        whole = (np.pad(each, ((0, paths.shape[0] - len(each)), (0, 0))) for each in lent)
        hits = [hit for each in whole if (hit := paths.just_enough(each, 1e-2)) is not None]
    survey = surveyor.survey([route.noise for route in routes], hits)
    if lent is None and len(hits) < _FEWEST_HITS:
        survey.doubt = "too few paths in a raised noise reach B to show any other route"
    most = min((np.vdot(each, each) for each in survey.known), default=0.0) + NEGLIGIBLE
    found, pushes, steps = list[Instanton](), dict[str, np.ndarray](), paths.last_step
    for number, noise in survey.routes.items():
        is_plain = number not in survey.rough and not surveyor.has_own_start(noise)
        if np.vdot(noise, noise) > most or (is_plain and number < len(routes)):
            continue
        if is_plain and (route := _from_fixed_start(problem, noise[:steps])) is not None:
            found.append(route)
        else:
            start = noise[steps:].ravel()[: paths.start_size] * surveyor.has_own_start(noise)
            end = paths.approach(noise).step
            pushes |= {f"push_{number}": noise[:end], f"start_{number}": start}
    rare_start = any(
        _rests_on_rare_starts(problem, route)
        for route in (*routes, *found)
        if route.noise_norm**2 < most
    )
    values = {"doubt": survey.doubt, "others": len(survey.routes), "rare_start": rare_start}
    return as_stored(found, **values, **pushes)


def _hits(problem: Equations, shape: tuple[int, int], length: float) -> list[np.ndarray]:
    """The raised noises of paths, up to their entry into B. `length` is a known route's."""
    last_step, size = problem.settings.last_step, start_size(problem)
    count = int(
        np.clip(affordable_steps(problem, _SECONDS) // last_step, _FEWEST_PATHS, _MOST_PATHS)
    )
    share = float(np.clip(_HITS / count, _LEAST_SHARE, _MOST_SHARE))
    runner, noises = problem.runner(impatient(problem.full_stepper())), []
    # If too few hit, as when the noise has to rise a long way, more paths are run.
    hits = hits_in_raised_noise(
        problem, runner, share, 3 * count, max(length / 2, 1.0), is_cheap(problem)
    )
    for hit in islice(hits, max(min(round(share * count), _MOST_NUMBERS // math.prod(shape)), 6)):
        noise, used = np.zeros(shape), hit.step * shape[1]
        noise.ravel()[:used] = NOISE.normals(hit.number, 0, used)
        noise[last_step:].ravel()[:size] = NOISE.start_normals(hit.number, size)
        noises.append(hit.noise_scale * noise)
    return noises


def _from_fixed_start(problem: Equations, noise: np.ndarray) -> Instanton | None:
    paths = forced_paths(problem, problem.full_stepper())
    try:
        if (noise_found := paths.just_enough(noise, 1e-3)) is not None:
            return instanton_search(problem, paths).finished(noise_found)
    except survivable(problem.system.comm.size > 1):
        pass
    return None


def _rests_on_rare_starts(problem: Equations, route: Instanton) -> bool:
    """Whether few drawn starts carry the probability by `route`, apart from what normals drive."""
    if (draw := problem.system.draw_start) is None:
        return False
    stream, fixed = Noise(0, 5, CHECK_STREAM), np.zeros(start_size(problem))

    def gain(number: int) -> float:
        state = draw(DrivenGenerator(stream.generator(number).bit_generator, fixed))
        found = route.sensitivities[0].dot(state) / route.noise_norm
        state.destroy()
        return float(found)

    if len(set(map(gain, range(16)))) == 1 and len(fixed):
        return False
    gains = np.array(list(map(gain, range(_DRAWS))))
    chances = log_tail(route.noise_norm - (gains - gains.mean()))
    return effective_size(np.exp(chances - chances.max())) < _FEWEST_STARTS
