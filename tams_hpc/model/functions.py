"""A user's NumPy functions of the state: checked when called, and compiled where that is safe."""

import math
import warnings
from collections.abc import Callable, Sequence
from ctypes import POINTER, c_double
from typing import Any

import numpy as np

from ..compiling.kernel import Routine
from ..compiling.translate import translate, uncompiled
from .real import real_array

Probe = tuple[np.ndarray, int]
"""A state, and the number of the step at which a path is there."""

_AGREEMENT = 1e-6
"""Relative. NumPy and Numba may work in different precisions where singles meet doubles."""


class SlowModelWarning(UserWarning):
    """A function of the model runs in Python, because Numba cannot compile it."""


class UserFunction:
    """`function(x)`, or `function(x, time)` if `step` is given, whose values must have one shape.

    Attributes:
        role: What the function is, for messages.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        shape: tuple[int, ...],
        step: float | None = None,
    ) -> None:
        self._function, self.role, self._shape, self._step = function, role, shape, step
        self._floats = self._in_python = False

    def __call__(self, state: np.ndarray, number: int = 0) -> np.ndarray:
        """The value at step `number`, in a new array: the function may fill the same one again."""
        time = () if self._step is None else (number * self._step,)
        with np.errstate(all="ignore"):  # the solvers report what is not finite, with its time
            value = real_array(self._function(np.array(state), *time), self.role)
        if value.shape != self._shape and not value.size == math.prod(self._shape) == 1:
            raise ValueError(f"the {self.role} has shape {value.shape}, not {self._shape}")
        return value.reshape(self._shape)

    def compile(self, size: int) -> Routine | None:
        """A routine that writes the value at `work[:size]` to `data`; None to stay in Python."""
        if self._in_python:
            return None
        made = translate(self._function, size, self._shape, self._step, self._floats)
        if not isinstance(made, str):
            return made
        self._in_python = True
        note = f"Numba cannot compile the {self.role}, so it runs in Python, far slower: {made}"
        warnings.warn(note, SlowModelWarning, stacklevel=1)
        return None

    def settle_helpers(self, probes: Sequence[Probe]) -> str | None:
        """Use the Python originals of the user's own compiled helpers, if those differ; say how."""
        plain = uncompiled(self._function)
        if plain is self._function:
            return None
        original = UserFunction(plain, self.role, self._shape, self._step)
        difference = original._difference(self._or_nan, probes)
        if difference is not None:
            self._function = plain
        return difference

    def settle_routine(self, probes: Sequence[Probe]) -> str | None:
        """Make `compile` give code that agrees with Python, or none and then say what differed."""
        size = len(probes[0][0])
        routine = self.compile(size)
        if routine is None or (difference := self._against(routine, probes)) is None:
            return None
        second = translate(self._function, size, self._shape, self._step, floats=True)
        self._floats = not isinstance(second, str) and self._against(second, probes) is None
        self._in_python = not self._floats
        return difference if self._in_python else None

    def _against(self, routine: Routine, probes: Sequence[Probe]) -> str | None:
        work, out = np.empty(len(probes[0][0])), np.empty(self._shape)
        memory = [each.ctypes.data_as(POINTER(c_double)) for each in (work, out)]

        def compiled(state: np.ndarray, number: int) -> np.ndarray:
            work[:] = state
            return out.copy() if routine.ctypes(*memory, number) else np.full(self._shape, np.nan)

        return self._difference(compiled, probes)

    def _or_nan(self, state: np.ndarray, number: int) -> np.ndarray:
        try:
            return self(state, number)
        except Exception:  # a probe may lie where no path goes; if one does, that is reported
            return np.full(self._shape, np.nan)

    def _difference(
        self, other: Callable[[np.ndarray, int], np.ndarray], probes: Sequence[Probe]
    ) -> str | None:
        """Where `other` first departs from a finite value of this function, in words."""
        values = np.array([self._or_nan(*probe) for probe in probes]).reshape(len(probes), -1)
        kept = np.flatnonzero(np.isfinite(values).all(axis=1))
        if not len(kept):
            return None
        with np.errstate(all="ignore"):
            values = values[kept]
            found = np.array([other(*probes[n]) for n in kept]).reshape(values.shape)
            # Near a steady state the value is all rounding, so its size elsewhere counts too.
            size = abs(values) + 1e-3 * np.median(abs(values), axis=0)
            wrong = np.argwhere(~(abs(found - values) <= _AGREEMENT * size))
        if not len(wrong):
            return None
        first = tuple(wrong[0])
        state = np.array2string(probes[kept[first[0]]][0], precision=4, threshold=6, edgeitems=2)
        return (
            f"the compiled {self.role} gives {found[first]:.7g} at the state {state}, "
            f"where Python gives {values[first]:.7g}"
        )
