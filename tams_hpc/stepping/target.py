"""The event B, and what a path has to remember of its past."""

from typing import Any, NamedTuple

import numpy as np

_NEVER = 2**62


class Target(NamedTuple):
    """A path is in B when its *height* exceeds `sign` · `level`, at step `earliest` or later.

    The height is `sign` times the mean of the coordinate over the last `window` states.
    """

    level: float
    sign: float = 1.0
    window: int = 1
    earliest: int = 0

    @property
    def height(self) -> float:
        """The value that the height must pass: the level, turned so that B lies above it."""
        return self.sign * self.level

    def is_passed_by(self, coordinate: Any) -> bool:
        """Whether one value of the coordinate lies on B's side of the level."""
        return bool(self.sign * coordinate > self.height)

    def unreachable(self) -> "Target":
        """A target that no path enters, under which paths have the same past."""
        return (
            self._replace(earliest=_NEVER)
            if self.earliest
            else self._replace(level=self.sign * np.inf)
        )


# The *past* of a path is stored with each of its states, after the stepper's own numbers. If hits
# count only from some step on, it begins with the highest margin so far, and a ring of running sums
# of the height's excess over the level: that up to step n is at SUMS + n % (window + 1). Red noise
# comes last, as the normals that the stepper got for the step before.
HIGHEST, SUMS = range(2)


def noise_in_past(target: Target) -> int:
    """Where the red noise begins."""
    return SUMS + target.window + 1 if target.earliest else 0


def running_sums(past: np.ndarray, window: int, n: int) -> np.ndarray:
    """The sums up to the steps n - `window` to n, from the past of a state at step n."""
    return past[SUMS + np.arange(n - window, n + 1) % (window + 1)]


def judged(
    past: np.ndarray,
    k: int,
    rule: tuple[float, int, int],
    n: int,
    is_start: bool,
    height: float,
    margin: float,
) -> tuple[float, float, bool]:
    """The rule of the event, for the compiled loop and for black boxes alike.

    Args:
        past: Its row `k` is the past of this path, and is brought up to step `n`.
        rule: The target's `height`, `window` and `earliest`.
        is_start: Whether the segment begins here, so that its past has this state already.
        height: The coordinate of the state, times the target's sign.
        margin: The segment's greatest height so far, less the level's.

    Returns:
        The height that decides, which may be a mean; the new margin; and whether this is a hit.
    """
    level, window, earliest = rule
    if not earliest:
        return height, max(margin, height - level), height > level
    now = n % (window + 1)
    before, oldest = now - 1 if now else window, now + 1 if now < window else 0
    if not n:
        past[k, HIGHEST] = -np.inf
    elif not is_start:
        past[k, SUMS + now] = past[k, SUMS + before] + (height - level)
    if window > 1:
        height = level + (past[k, SUMS + now] - past[k, SUMS + oldest]) / window
    if n >= earliest:
        past[k, HIGHEST] = max(past[k, HIGHEST], height - level)
    return height, past[k, HIGHEST], height > level and n >= earliest
