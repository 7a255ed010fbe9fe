"""What importance sampling and line sampling add to the noise. None of it depends on the seed.

They are copies of each route's noise at all moments. A route may also halt on the way, as in a
shallow well, and real paths then wait for a random time. So its beginning is a route too, after
which the ordinary noise has to do the rest.
"""

from dataclasses import asdict, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..errors import SolverError
from ..linalg.linear import free_dropped
from ..messages import say
from ..problem.equations import Equations
from ..sampling.crossings import Frame, Response
from ..sampling.lines import pilot_response
from ..sampling.mixture import Mixture
from ..stepping.array_engine import ArrayEngine
from ..stepping.noise import CHECK_STREAM, PILOT_STREAM, Noise
from .forced import ForcedPaths
from .moments import halts, has_a_far_rival, is_a_copy, other_moments, spacing, timed_copies
from .routes import Push, guide_of, of_paths
from .search import NEGLIGIBLE, InstantonSearch
from .searches import forced_paths, full_paths, instanton_search, is_cheap, searcher

_EVEN_SHARE = 0.5
"""The share that is spread evenly over the routes, since |z| misjudges which carries the most."""
_TRIMMED = 1e-4
"""The share of |z|² that is left off at either end of a noise, to shorten the sums."""

_LOOKS, _AT_REST = 23, 0.02
"""A path is at rest if, at so many looks, it moves by less than this share of the way to B."""


class _Copies(NamedTuple):
    """A push, and the delays, the factors and the likelihoods of its copies."""

    push: Push
    delays: np.ndarray
    factors: np.ndarray
    likelihoods: np.ndarray


def mixture_of(problem: Equations) -> Mixture:
    """The pushes of importance sampling. Collective."""
    keys = problem.basis_key, *guide_of(problem).key
    values = problem.answer("mixture", lambda: asdict(_find_mixture(problem)), *keys)
    return Mixture(
        **{each.name: values[each.name] for each in fields(Mixture) if each.name in values}
    )


def needs_mixture(problem: Equations) -> bool:
    """Whether one push might miss transitions at other moments, or many cost little. Collective."""
    guide = guide_of(problem)
    if guide.doubts or not guide.noise.any():
        return bool(guide.doubts)
    if problem.settings.is_timed or is_cheap(searcher(problem)):
        return True
    return bool(
        of_paths(
            problem, "far-rival", "found", partial(has_a_far_rival, noise=guide.noise), *guide.key
        )
    )


def comes_to_rest(problem: Equations) -> bool:
    """Whether the model comes to rest with no noise, so that moments are alike. Collective."""
    if problem.settings.is_timed or not guide_of(problem).noises:
        return False
    return _comes_to_rest(full_paths(problem), guide_of(problem).noise)


def _find_mixture(problem: Equations) -> Mixture:
    say("moving the most likely noise to other moments")
    guide, twin, is_at_rest = guide_of(problem), searcher(problem), comes_to_rest(problem)
    paths, last_step = forced_paths(twin, twin.full_stepper()), problem.settings.last_step
    pushes = [*(Push(noise, np.empty(0)) for noise in guide.noises), *guide.survey.pushes]
    least, families = min(push.length for push in pushes) ** 2, list[_Copies]()
    for number, push in enumerate(pushes):
        noise, is_started = push.noise, push.start.any()
        if push.length**2 > least + NEGLIGIBLE:
            continue
        if not noise.any():  # a start alone has one moment
            odds = np.exp([(least - push.length**2) / 2])
            families.append(_Copies(push, np.zeros(1, int), np.ones(1), odds))
            continue
        others = (each.push.noise for each in families if not each.push.start.any())
        if is_at_rest and not is_started and any(is_a_copy(noise, other) for other in others):
            continue
        if is_started:
            from_any_start = forced_paths(twin, paths.stepper, with_start=True)
            delays, factors, squares = timed_copies(from_any_start, noise, push.start)
        else:
            delays, factors, squares = timed_copies(paths, noise)
        likelihoods = np.exp((least - squares) / 2) * spacing(noise, last_step)
        families.append(_Copies(push, delays, factors, likelihoods))
        for halt in halts(noise) if number < len(guide.noises) else ():
            spent = np.cumsum((noise[:halt] ** 2).sum(axis=1))
            middle = int(np.searchsorted(spent, spent[-1] / 2))
            delays = np.arange(-middle, last_step - middle, spacing(noise[:halt], last_step))
            even, beginning = np.ones(len(delays)), push._replace(noise=noise[:halt])
            families.append(_Copies(beginning, delays, even, even * likelihoods.sum() / len(even)))
    return _joined(families)


def _comes_to_rest(paths: ForcedPaths, noise: np.ndarray) -> bool:
    """Whether the path with no noise hardly moves in the second half of the horizon."""
    stepper, calm = paths.stepper, paths.noiseless(max(paths.last_step // _LOOKS, 1))
    _, (tipped,) = next(paths.backward(noise, paths.approach(noise).step))
    late = (tipped[: stepper.size], *calm[len(calm) // 2 : -1])
    last = stepper.unpack(calm[-1])
    to_end, *moves = ((stepper.unpack(state) - last).norm() for state in late)
    return bool(max(moves, default=0.0) <= _AT_REST * to_end)


def _joined(families: list[_Copies]) -> Mixture:
    total, noises, columns = sum(family[3].sum() for family in families), [], []
    for number, ((noise, _), delays, factors, likelihoods) in enumerate(families):
        noise = noise if len(noise) else np.zeros((1, noise.shape[1]))
        spent = np.cumsum((noise**2).sum(axis=1))
        first, last = np.searchsorted(spent, [_TRIMMED * spent[-1], (1 - _TRIMMED) * spent[-1]])
        noises.append(noise[first : last + 1])
        share = _EVEN_SHARE / len(families) + (1 - _EVEN_SHARE) * likelihoods.sum() / total
        shares = share * likelihoods / likelihoods.sum()
        columns.append((np.full(len(delays), number), delays + first, factors, shares))
    lengths = np.array([len(noise) for noise in noises])
    stack = np.array([np.pad(each, ((0, lengths.max() - len(each)), (0, 0))) for each in noises])
    starts = [family.push.start for family in families]
    size = max(len(start) if start.any() else 0 for start in starts)
    shifts = np.array([start if start.any() else np.zeros(size) for start in starts])
    routes, delays, factors, shares = map(np.concatenate, zip(*columns, strict=True))
    return Mixture(stack, lengths, routes, delays, factors, shares, shifts)


def line_options(problem: Equations, engine: ArrayEngine) -> dict[str, Any]:
    """The `frame` and the `response` of lines on `engine`. Collective."""
    keys = problem.basis_key, *guide_of(problem).key
    values = problem.answer("lines", lambda: _find_frame(problem, engine), *keys)
    return {
        name: kind(*(values[each.name] for each in fields(kind)))
        for name, kind in (("frame", Frame), ("response", Response))
    }


def _find_frame(problem: Equations, engine: ArrayEngine) -> dict[str, Any]:
    guide, last_step = guide_of(problem), problem.settings.last_step
    noise = guide.noise
    soft, spreads = np.empty((0, *noise.shape)), np.empty(0)
    say("finding the ways in which transitions differ most")
    if not guide.is_borrowed:  # else an adjoint would cost more than all the lines in the basis
        soft, spreads = soft_directions(instanton_search(searcher(problem)), noise)
        free_dropped(problem.states["A"])
    rest = (0, last_step - len(noise)), (0, 0)
    frame = Frame.along(np.pad(noise, rest), np.pad(soft, ((0, 0), *rest)), spreads)

    length = float(np.linalg.norm(noise))
    stream = Noise(0, problem.settings.model.parameter_hash, PILOT_STREAM)
    response = pilot_response(engine, stream, frame, length, last_step, problem.cache.journal)

    paths = forced_paths(problem, engine.runner.stepper)
    if problem.settings.in_basis and (own := paths.just_enough(noise, 1e-3)) is not None:
        noise, length = own, float(np.linalg.norm(own))
    for other in other_moments(paths, noise):
        frame = frame.covering(other, length)
    return asdict(frame) | asdict(response)


# The directions in which the edge of B bends toward the origin of the noise.
#
# Near z*, a noise with a small part e along such a direction needs a push that is shorter by
# μ e² / (2 |z*|). So transitions have the variance 1 / (1 - μ) along it, and not one. The μ are the
# eigenvalues of the Hessian of the final coordinate, across z*, scaled by |z*| over its gradient.

_VECTORS = 6
_NUDGE = 0.25
_LEAST, _MOST = 0.08, 0.75
"""A smaller μ is not worth following, and a larger one is not to be trusted."""


def soft_directions(search: InstantonSearch, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal noises across the most likely `noise`, and the spread of transitions along each.

    They come from a few steps of Lanczos's method, on differences of the adjoint's gradient.
    Collective.
    """
    length, end = float(np.linalg.norm(noise)), len(noise)
    basis, images = [noise.ravel() / (length or 1.0)], list[np.ndarray]()

    def normal(nudge: np.ndarray) -> np.ndarray:
        search.journal.note(f"{len(images)} of at most {_VECTORS} such ways found")
        gradient = search.gradient(noise + nudge.reshape(noise.shape), end)[:end].ravel()
        with np.errstate(all="ignore"):
            return np.asarray(gradient / (gradient @ basis[0]))

    def across(vector: np.ndarray) -> np.ndarray:
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        return vector

    try:
        if length:
            centre = normal(0 * noise)
            rough = across(Noise(0, 0, CHECK_STREAM).normals(0, 0, noise.size))
            image = length * (normal(_NUDGE * rough) - centre) / _NUDGE
            while len(images) < _VECTORS and 1e-3 < np.linalg.norm(new := across(image)) < np.inf:
                vector = new / np.linalg.norm(new)
                image = length * (normal(_NUDGE * vector) - centre) / _NUDGE
                if np.isfinite(image).all():
                    basis.append(vector)
                    images.append(image)
    except SolverError:  # those that were found so far will do
        pass
    vectors = np.reshape(basis[1:], (len(images), noise.size))
    small = vectors @ np.reshape(images, vectors.shape).T
    values, mixtures = np.linalg.eigh((small + small.T) / 2)
    kept = values > _LEAST
    directions = (mixtures[:, kept].T @ vectors).reshape(kept.sum(), *noise.shape)
    return directions, 1 / np.sqrt(1 - np.minimum(values[kept], _MOST))
