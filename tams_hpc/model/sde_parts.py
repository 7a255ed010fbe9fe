"""The functions that an `SDE` is made of, and their finite differences."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .functions import UserFunction

_CENTRAL_STEP = 6e-6
"""The cube root of the rounding error, which balances it against the error of the formula."""


def step_length(value: Any, size: Any) -> Any:
    """What a difference step is a share of, for an unknown of this size.

    A value far above the size is an offset, which must not stretch the step with it.
    """
    return np.maximum(np.maximum(size, np.minimum(abs(value), 100 * size)), 1e-6 * abs(value))


def central_steps(state: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The step of a central difference in each unknown."""
    return _CENTRAL_STEP * np.asarray(step_length(state, sizes))


@dataclass
class SdeParts:
    """A set-up model has its own copy, which remembers how each function is to be evaluated.

    Attributes:
        noise: None if the noise is constant.
        first_noise: Its value at the start.
        sizes: Of the unknowns. Difference steps and the kernel's tolerance follow them.
    """

    drift: UserFunction
    jacobian: UserFunction | None
    noise: UserFunction | None
    first_noise: np.ndarray
    sizes: np.ndarray
    _observed: dict[tuple[int, float | None], UserFunction] = field(default_factory=dict)

    def copy(self) -> "SdeParts":
        drift, jacobian, noise = map(copy.copy, (self.drift, self.jacobian, self.noise))
        assert drift is not None
        return SdeParts(drift, jacobian, noise, self.first_noise, np.ones(len(self.sizes)))

    def observed(self, function: Callable[..., float], step: float | None) -> UserFunction:
        """A coordinate or, with the time `step`, a score; the same object at each call."""
        role = "coordinate" if step is None else "score"
        return self._observed.setdefault(
            (id(function), step), UserFunction(function, role, (), step)
        )

    def slopes(
        self,
        state: np.ndarray,
        sizes: np.ndarray,
        drift: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """The Jacobian by central differences."""
        steps = central_steps(state, sizes)
        return np.transpose(
            [_column(drift or self.drift, state, *each) for each in enumerate(steps)]
        )

    def linear_size(self, state: np.ndarray, unknown: int, guess: float) -> float:
        """A size near `guess` for an unknown that nothing moves, at which its slope is sound."""
        for power in sorted(range(-30, 31, 3), key=abs):
            step = _CENTRAL_STEP * step_length(state[unknown], guess * 10.0**power)
            try:
                near, far = (_column(self.drift, state, unknown, h * step)[unknown] for h in (1, 9))
            except Exception:  # the step left the model's domain
                continue
            if abs(far - near) < 1e-5 * abs(near):
                return guess * 10.0**power
        return guess


def _column(
    drift: Callable[[np.ndarray], np.ndarray], state: np.ndarray, unknown: int, step: float
) -> np.ndarray:
    ahead, behind = np.array(state), np.array(state)
    ahead[unknown] += step
    behind[unknown] -= step
    return np.asarray((drift(ahead) - drift(behind)) / (ahead[unknown] - behind[unknown]))
