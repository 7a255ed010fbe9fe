"""How an engine shows the states of its paths to whoever learns from them."""

import math
from collections.abc import Callable, Collection
from itertools import count

import numpy as np

from ..errors import ModelError

MOST_ENTRIES = 4096
"""Of a longer state, only evenly spaced entries are shown."""

View = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Makes a row for each of some points, from their entries, their pasts, their heights and steps.

The entries and the pasts have a row for each point. A past is laid out as `target.py` says, without
the red noise, which is among the entries. If there is one, it stands in for the height.
"""

Sieve = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Rates points by their rows, steps and scores. Of the states within a segment, the caller will use
only those that are rated at least as high as all before them."""


class UnlearnableError(ModelError):
    """No score can be learned from what the model shows."""


def require_one_length(lengths: Collection[int]) -> None:
    if len(lengths) > 1:
        raise UnlearnableError(
            "the count of numbers in the model's state or features changes along a path; a learned "
            "score needs features of a fixed length"
        )


def entry_stride(length: int) -> int:
    """It shares no factor with `length`, so that no field or column of a grid is left out."""
    least = max(-(-length // MOST_ENTRIES), 1)
    return next(stride for stride in count(least) if stride == 1 or math.gcd(stride, length) == 1)
