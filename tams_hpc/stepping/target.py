"""The event B, and what a path has to remember of its past."""

from typing import NamedTuple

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
        """That of the level."""
        return self.sign * self.level

    def unreachable(self) -> "Target":
        """One that no path enters, under which paths have the same past."""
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
