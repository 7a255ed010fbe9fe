"""The most likely noise, moved to the other moments at which a transition may happen."""

from collections.abc import Iterator

import numpy as np

from .forced import ForcedPaths

_APART = 1.5
"""The distance between one noise and the next. Ordinary noise covers what lies between."""
_MOST_MOMENTS, _MOST_NUMBERS = 100, 2**24
_NEGLIGIBLE = 14.0
"""A noise whose |z|² exceeds the least by this is a thousand times less likely."""
_PRECISION = 5e-3


def other_moments(paths: ForcedPaths, noise: np.ndarray) -> Iterator[np.ndarray]:
    """Later and earlier copies of `noise`, each with a row for every step, that just reach B.

    An earlier copy loses its beginning, and has to be the stronger for it. Collective.
    """
    steps, length = paths.last_step, float(np.linalg.norm(noise))
    most = min(_MOST_MOMENTS, _MOST_NUMBERS // (steps * noise.shape[1]))
    if not length or not most:
        return

    def moved(delay: int) -> np.ndarray:
        whole = np.zeros((steps, noise.shape[1]))
        kept = noise[max(-delay, 0) : max(steps - delay, 0)]
        whole[max(delay, 0) :][: len(kept)] = kept
        return whole

    stride = 1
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
