"""The few numbers of a path's present and past from which its committor is learned.

They are the path's height; if B is defined by a mean, its means over the last quarters of a window;
and the entries of its state or, if those are many, their leading POD coordinates.
"""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from ..compiling.code_cache import jit
from ..stepping.engine import require_one_length
from ..stepping.target import SUMS, Target

MOST_PLAIN = 24
"""The most entries that are taken as features just as they are."""
MODES = 32
"""A transition may be foretold by faint patterns. At 1e-11 the ocean's σ0 suffers with 16."""
_MEANS = 4
_ROUNDING = 1e-10
"""An entry whose spread is below this share of its size is taken to be constant."""

Event = tuple[float, int, int, int]
"""The height of the level, and the window, the earliest step and the last of a `Target`."""


def event_of(target: Target, last_step: int) -> Event:
    return float(target.height), target.window, target.earliest, last_step


def spreads_of(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations of the columns, safe from overflow, and which exceed rounding."""
    sizes = abs(rows).max(axis=0)
    spreads = sizes * (rows / np.where(sizes > 0, sizes, 1.0)).std(axis=0)
    return spreads, spreads > _ROUNDING * sizes


@dataclass(frozen=True)
class Features:
    """A `View` whose rows are the features.

    Attributes:
        centre: The mean of each entry over a survey of paths.
        spreads: Their standard deviations, with zero for an entry that is not used.
        modes: A row for each feature of the state, to multiply the entries less `centre` by.
    """

    event: Event
    centre: np.ndarray
    spreads: np.ndarray
    modes: np.ndarray

    @classmethod
    def of_survey(cls, event: Event, entries: np.ndarray) -> "Features":
        """Features that count each entry in its own spread, so the model's units do not matter."""
        entries = np.where(np.isfinite(entries).all(axis=0), entries, 0.0)
        centre, (spreads, varies) = entries.mean(axis=0), spreads_of(entries)
        spreads[~varies] = 0.0
        (used,) = np.nonzero(spreads)
        if len(used) <= MOST_PLAIN:
            patterns = np.eye(len(used))
        else:
            scaled = (entries - centre)[:, used] / spreads[used]
            _, values, patterns = np.linalg.svd(scaled, full_matrices=False)
            patterns = patterns[: min(MODES, int((values > 1e-6 * values[0]).sum()))]
        modes = np.zeros((len(patterns), len(centre)))
        modes[:, used] = patterns / spreads[used]
        return cls(event, centre, spreads, modes)

    @property
    def of_event(self) -> int:
        """How many features come before those of the state."""
        return 1 + (_MEANS if self.event[1] > 1 else 0)

    @property
    def count(self) -> int:
        return self.of_event + len(self.modes)

    def __call__(
        self, entries: np.ndarray, pasts: np.ndarray, heights: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        require_one_length({entries.shape[1], len(self.centre)})
        rows = np.empty((len(steps), self.count))
        _fill(self.event, self.centre, self.modes, entries.copy(), pasts, heights, steps, rows)
        return rows

    def entries_of(self, change: np.ndarray) -> np.ndarray:
        """The change of the entries that goes with one of the features."""
        return np.asarray(change[self.of_event :] @ self.modes * self.spreads**2)


@numba.njit(inline="always", error_model="numpy")
def event_features(event: Any, past: Any, height: float, n: int, out: Any) -> None:
    level, window, earliest, _ = event
    if not earliest:
        out[0] = height - level
        return
    ring = window + 1
    total = past[SUMS + n % ring]
    out[0] = total - past[SUMS + (n + window) % ring]
    counted = max(min(n, n + window - earliest), 0)  # earlier steps are in no mean that decides
    for k in range(1, _MEANS + 1 if window > 1 else 0):
        first = n - min((k * window + _MEANS - 1) // _MEANS, counted)
        out[k] = (total - past[SUMS + first % ring]) / window


@numba.njit(inline="always", error_model="numpy")
def state_features(centre: Any, modes: Any, entries: Any, out: Any) -> None:
    """`modes` has its rows end to end. This overwrites `entries`."""
    for i in range(len(centre)):
        change = entries[i] - centre[i]
        entries[i] = change if abs(change) < np.inf else 0.0
    for k in range(len(out)):
        mode, total = modes[k * len(centre) :], 0.0
        for i in range(len(centre)):
            total += mode[i] * entries[i]
        out[k] = total


@jit
def _fill(
    event: Event,
    centre: np.ndarray,
    modes: np.ndarray,
    entries: np.ndarray,
    pasts: np.ndarray,
    heights: np.ndarray,
    steps: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Row by row, so that no digit depends on how ranks share the points."""
    for i in range(len(rows)):
        event_features(event, pasts[i], heights[i], steps[i], rows[i])
        state_features(centre, modes.ravel(), entries[i], rows[i, rows.shape[1] - len(modes) :])
