"""The steps of finite differences, which follow the sizes of the unknowns."""

from typing import Any

import numpy as np

_CENTRAL_STEP = 6e-6
"""The cube root of the rounding error, which balances it against the error of the formula."""


def step_length(value: Any, size: Any) -> Any:
    """What a difference step is a share of, for an unknown of this size.

    A value far above the size is an offset, which must not stretch the step with it.
    """
    return np.maximum(np.maximum(size, np.minimum(abs(value), 100 * size)), 1e-6 * abs(value))


def central_steps(state: Any, sizes: Any) -> np.ndarray:
    """The step of a central difference in each unknown."""
    return _CENTRAL_STEP * np.asarray(step_length(state, sizes))
