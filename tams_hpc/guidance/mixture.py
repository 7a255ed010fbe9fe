"""The pushes that importance sampling draws from, if one would miss too many transitions.

They are copies of each route's noise at all moments. A route may also halt on the way, as in a
shallow well, and real paths then wait for a random time. So its beginning is a route too, after
which the ordinary noise has to do the rest.
"""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ..problem.cache import Artifact
from ..problem.equations import Setup
from ..sampling.mixture import Mixture
from .forced import ForcedPaths
from .guide import guide_of
from .moments import halts, has_a_far_rival, is_a_copy, spacing, timed_copies
from .routes import Push
from .search import NEGLIGIBLE
from .searches import forced_paths, searcher
from .surveyed import is_cheap

_EVEN_SHARE = 0.5
"""So much is shared evenly among the routes, since |z| alone misjudges which carries the most."""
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


def mixture_of(setup: Setup) -> Mixture:
    """Collective."""
    return Mixture(**{k: v for k, v in _stored(setup).items() if k != "comes_to_rest"})


def needs_mixture(setup: Setup) -> bool:
    """Whether one push might miss transitions at other moments, or many cost little. Collective."""
    guide = guide_of(setup)
    if guide.doubts or not guide.noise.any():
        return bool(guide.doubts)
    if setup.settings.is_timed or is_cheap(twin := searcher(setup)):
        return True

    def compute() -> Artifact:
        paths = forced_paths(twin, twin.full_stepper())
        return Artifact(values={"found": has_a_far_rival(paths, guide.noise)})

    return bool(setup.artifact("far-rival", compute, *setup.question, *guide.key).values["found"])


def comes_to_rest(setup: Setup) -> bool:
    """Whether the model comes to rest with no noise, so that moments are alike. Collective."""
    if setup.settings.is_timed or not guide_of(setup).noises:
        return False
    twin = searcher(setup)
    return _comes_to_rest(forced_paths(twin, twin.full_stepper()), guide_of(setup).noise)


def _stored(setup: Setup) -> dict[str, Any]:
    basis = vars(setup.settings.basis) if setup.settings.in_basis else None
    keys = *setup.question, basis, *guide_of(setup).key
    return setup.artifact("mixture", lambda: _compute(setup), *keys).values


def _compute(setup: Setup) -> Artifact:
    setup.say("moving the most likely noise to other moments")
    guide, twin, is_at_rest = guide_of(setup), searcher(setup), comes_to_rest(setup)
    paths, last_step = forced_paths(twin, twin.full_stepper()), setup.settings.last_step
    pushes = [*(Push(noise, np.empty(0)) for noise in guide.noises), *guide.pushes]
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
    return Artifact(values=asdict(_joined(families)))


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
