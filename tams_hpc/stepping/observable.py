"""A function of a path's current state, as the segment loop calls it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiling.kernel import Callback, Routine, invoke


@dataclass(frozen=True)
class Observable:
    """A function of the current state and step. Its routine writes the value to `data[0]`.

    Attributes:
        explain: Called with the step after a compiled routine failed, to raise the cause.
        recall: Called first, with the path's past in place of the stepper's `work`. It finds the
            path's height in `data[0]`.
    """

    routine: Routine
    data: np.ndarray
    explain: Callable[[int], object] | None = None
    recall: Routine | None = None

    @classmethod
    def from_python(cls, function: Callable[[int], float]) -> "Observable":
        """The observable whose value at a step is `function(step)`."""
        data = np.zeros(1)
        return cls(Callback(lambda step: data.fill(function(step))), data)

    def value(self, stepper: Any, step: int = 0) -> float:
        """The value at the stepper's current state, or NaN if the routine failed."""
        succeeded = invoke(self.routine, stepper.work, self.data, step)
        return float(self.data[0]) if succeeded else np.nan


@dataclass(frozen=True)
class LogCommittor(Observable):
    """A score that allows thinning: for `steps` steps, it estimates ln P(reaching B)."""

    steps: int = 0
