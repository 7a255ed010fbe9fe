"""The most likely noise, moved to the other moments at which a transition may happen."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .forced import ForcedPaths
from .search import NEGLIGIBLE, unit

_APART = 1.5
"""The distance between one noise and the next. Ordinary noise covers what lies between."""
_FAR = 3.0
"""The weight of a hit at this distance from the push is about exp(4.5) times the usual one."""
_SWING = 0.05
"""A noise oscillates if its product with a copy falls below minus this share of |z|²."""
_MOST_MOMENTS, _MOST_NUMBERS = 100, 2**24
_PRECISION, _TOO_MUCH = 5e-3, 3.0
_RIVAL, _MOST_RIVALS = 4.0, 60
"""A noise whose |z|² exceeds the least by this is still a seventh as likely."""
_MOST_COPIES, _MOST_TRIED = 2000, 50
_AT_REST, _LEAST_PART = 0.1, 0.02
"""A noise halts where its square is below the first share of the peaks before and after, if each
side has at least the second share of |z|²."""
_MOST_HALTS = 2
"""A noise that rests more often is taken to oscillate."""
_SAME_ROUTE = 0.98


def other_moments(paths: ForcedPaths, noise: np.ndarray) -> Iterator[np.ndarray]:
    """Later and earlier copies of `noise`, each with a row for every step, that just reach B.

    An earlier copy loses its beginning, and has to be the stronger for it. Collective.
    """
    steps, length = paths.last_step, float(np.linalg.norm(noise))
    most = min(_MOST_MOMENTS, _MOST_NUMBERS // (steps * noise.shape[1]))
    if not length or not most:
        return
    later = partial(moved, noise, steps)
    stride = max(_stride(noise, steps), -(-steps // most))
    for delays in range(stride, steps, stride), range(-stride, -len(noise), -stride):
        factor = 1.0
        for delay in delays:
            copy = factor * later(delay)
            if (found := paths.just_enough(copy, _PRECISION)) is None:
                break
            if np.vdot(found, found) > length**2 + NEGLIGIBLE:
                break
            factor *= float(np.linalg.norm(found) / np.linalg.norm(copy))
            yield found


def timed_copies(
    paths: ForcedPaths, noise: np.ndarray, start: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """The delays of the copies of `noise` that matter, the factors with which they just reach B,
    and their |z|². Only some are tried, and the others lie between those. Collective.

    Args:
        start: The normals of a random start, which every copy shares, if `paths` take any.
    """
    steps, stride = paths.last_step, spacing(noise, paths.last_step)
    start_rows = np.zeros((paths.shape[0] - steps, noise.shape[1]))
    if start is not None:
        start_rows.ravel()[: len(start)] = start
    spent = np.append(0.0, np.cumsum((noise**2).sum(axis=1)))
    middle = int(np.searchsorted(spent, spent[-1] / 2))
    delays = stride * np.arange(-(middle // stride), (steps - middle) // stride + 1)
    # They change fastest at either end, so more are tried there.
    places = (len(delays) - 1) * (1 - np.cos(np.linspace(0, np.pi, _MOST_TRIED))) / 2
    tried, factors = np.union1d(delays[np.rint(places).astype(int)], [0]), []
    for delay in tried.tolist():
        copy = np.vstack([moved(noise, steps, delay), start_rows])
        found = paths.just_enough(copy, _PRECISION) if delay else copy
        factors.append(_TOO_MUCH if found is None else np.linalg.norm(found) / np.linalg.norm(copy))
    between = np.interp(delays, tried, np.array(factors))
    kept = spent[np.clip(steps - delays, 0, len(noise))] - spent[np.maximum(-delays, 0)]
    squares = between**2 * (kept + (start_rows**2).sum())
    matter = (between < _TOO_MUCH) & (kept > 0)
    matter &= squares < squares[matter].min() + NEGLIGIBLE
    return delays[matter], between[matter], squares[matter]


def spacing(noise: np.ndarray, steps: int) -> int:
    """The steps between the copies of `noise` in a mixture."""
    return max(_stride(noise, steps), -(-steps // _MOST_COPIES))


def halts(noise: np.ndarray) -> list[int]:
    """The steps at which `noise` rests between two pushes."""
    squares = (noise**2).sum(axis=1)
    before, after = np.maximum.accumulate(squares), np.maximum.accumulate(squares[::-1])[::-1]
    spent, found, last = np.cumsum(squares) / (squares.sum() or 1.0), [], 0.0
    rests = np.flatnonzero(squares < _AT_REST * np.minimum(before, after))
    for rest in np.split(rests, np.flatnonzero(np.diff(rests) > 1) + 1) if len(rests) else ():
        step = int(rest[squares[rest].argmin()])
        if last + _LEAST_PART < spent[step] < 1 - _LEAST_PART:
            found.append(step)
            last = spent[step]
    return found if len(found) <= _MOST_HALTS else []


def is_a_copy(noise: np.ndarray, other: np.ndarray) -> bool:
    """Whether one is nearly the other at another moment."""
    most = np.linalg.norm(noise) * np.linalg.norm(other)
    return bool(overlaps(noise, other).max() > _SAME_ROUTE * most)


def overlaps(noise: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The product of `noise` with `other` at each delay. Negative delays count from the end."""
    length = len(noise) + len(other)
    first, second = (np.fft.rfft(each, length, axis=0) for each in (noise, other))
    return np.fft.irfft((first * second.conj()).sum(axis=1), length)


def rival_delay(paths: ForcedPaths, noise: np.ndarray, push: int) -> int:
    """A delay, by more than the `push` of `noise` lasts, with which that tips nearly as easily.

    It is zero if there is none. All delays are tried, since a cycle may bring a chance back.
    """
    steps, length = paths.last_step, np.sqrt(np.vdot(noise, noise) + _RIVAL)
    spent = np.cumsum((noise**2).sum(axis=1))
    middle = int(np.searchsorted(spent, spent[-1] / 2))
    delays = np.arange(-middle, steps - middle, max(push // 4, steps // _MOST_RIVALS, 1))
    for delay in sorted(delays[abs(delays) > push].tolist(), key=abs):
        copy = moved(noise, steps, delay)
        if copy.any() and paths.attempt(length / np.linalg.norm(copy) * copy).margin > 0:
            return int(delay)
    return 0


def has_a_far_rival(paths: ForcedPaths, noise: np.ndarray) -> bool:
    """Whether a copy that paths near `noise` hardly ever come upon tips nearly as easily."""
    return _is_rival(paths, noise, _stride(noise, paths.last_step, _FAR))


def tips_out_of_phase(paths: ForcedPaths, noise: np.ndarray) -> bool:
    """Whether `noise` oscillates, and tips nearly as easily a quarter of a swing away."""
    products = overlaps(noise, noise)[: len(noise)]
    swings = products.min() < -_SWING * products[0]
    return bool(swings) and _is_rival(paths, noise, int(np.argmax(products < 0)))


def _is_rival(paths: ForcedPaths, noise: np.ndarray, delay: int) -> bool:
    length = np.sqrt(np.vdot(noise, noise) + _RIVAL)
    copies = (moved(noise, paths.last_step, each) for each in (-delay, delay))
    return any(paths.attempt(length * unit(copy)).margin > 0 for copy in copies if copy.any())


def _stride(noise: np.ndarray, steps: int, apart: float = _APART) -> int:
    later, stride = partial(moved, noise, steps), 1
    while (longer := stride + stride // 4 + 1) < len(noise):
        if np.linalg.norm(later(-longer) - later(0)) > apart:
            break
        stride = longer
    return stride


def moved(noise: np.ndarray, steps: int, delay: int) -> np.ndarray:
    """`noise` later by `delay` steps, with a row for each of the `steps`."""
    whole = np.zeros((steps, noise.shape[1]))
    kept = noise[max(-delay, 0) : max(steps - delay, 0)]
    whole[max(delay, 0) :][: len(kept)] = kept
    return whole
