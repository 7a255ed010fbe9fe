"""The most likely noise, moved to the other moments at which a transition may happen."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .forced import ForcedPaths

_APART = 1.5
"""The distance between one noise and the next. Ordinary noise covers what lies between."""
_MOST_MOMENTS, _MOST_NUMBERS = 100, 2**24
_NEGLIGIBLE = 14.0
"""A noise whose |z|² exceeds the least by this is a thousand times less likely."""
_PRECISION = 5e-3
_RIVAL, _MOST_RIVALS = 4.0, 60
"""A noise whose |z|² exceeds the least by this is still a seventh as likely."""


def other_moments(paths: ForcedPaths, noise: np.ndarray) -> Iterator[np.ndarray]:
    """Later and earlier copies of `noise`, each with a row for every step, that just reach B.

    An earlier copy loses its beginning, and has to be the stronger for it. Collective.
    """
    steps, length = paths.last_step, float(np.linalg.norm(noise))
    most = min(_MOST_MOMENTS, _MOST_NUMBERS // (steps * noise.shape[1]))
    if not length or not most:
        return
    moved, stride = partial(_moved, noise, steps), 1
    while (longer := stride + stride // 4 + 1) < len(noise):
        if np.linalg.norm(moved(-longer) - moved(0)) > _APART:
            break
        stride = longer
    stride = max(stride, -(-steps // most))
    for delays in range(stride, steps, stride), range(-stride, -len(noise), -stride):
        factor = 1.0
        for delay in delays:
            copy = factor * moved(delay)
            if (found := paths.just_enough(copy, _PRECISION)) is None:
                break
            if np.vdot(found, found) > length**2 + _NEGLIGIBLE:
                break
            factor *= float(np.linalg.norm(found) / np.linalg.norm(copy))
            yield found


def rival_delay(paths: ForcedPaths, noise: np.ndarray, push: int) -> int:
    """A delay, by more than the `push` of `noise` lasts, with which that tips nearly as easily.

    It is zero if there is none. All delays are tried, since a cycle may bring a chance back.
    """
    steps, length = paths.last_step, np.sqrt(np.vdot(noise, noise) + _RIVAL)
    spent = np.cumsum((noise**2).sum(axis=1))
    middle = int(np.searchsorted(spent, spent[-1] / 2))
    delays = np.arange(-middle, steps - middle, max(push // 4, steps // _MOST_RIVALS, 1))
    for delay in sorted(delays[abs(delays) > push].tolist(), key=abs):
        copy = _moved(noise, steps, delay)
        if copy.any() and paths.attempt(length / np.linalg.norm(copy) * copy).margin > 0:
            return int(delay)
    return 0


def _moved(noise: np.ndarray, steps: int, delay: int) -> np.ndarray:
    whole = np.zeros((steps, noise.shape[1]))
    kept = noise[max(-delay, 0) : max(steps - delay, 0)]
    whole[max(delay, 0) :][: len(kept)] = kept
    return whole
