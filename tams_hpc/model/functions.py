"""A user's NumPy functions of the state: checked when called, and compiled where that is safe."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from ctypes import POINTER, c_double
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from ..clock import Clock
from ..compiling.kernel import Routine
from ..compiling.time_argument import takes_time, time_place, with_time
from ..compiling.translate import translate, uncompiled
from ..errors import InputError

_REMEDY = (
    "Write a complex unknown as two real ones; if the imaginary part is only rounding, as after "
    "an inverse FFT, take .real"
)
_ComplexWarning = getattr(np, "exceptions", np).ComplexWarning


class ComplexError(InputError):
    """A model has a complex value."""


def real_array(value: Any, role: str) -> np.ndarray:
    """A new array of doubles. `role` says what the value is, for the message."""
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise ComplexError(f"the {role} is complex, but it must be real. {_REMEDY}")
    return np.array(array, float)


@contextmanager
def refusing_complex() -> Iterator[None]:
    """Raise where a model's own code writes complex values into a real array."""
    try:
        with warnings.catch_warnings(action="error", category=_ComplexWarning):
            yield
    except _ComplexWarning:
        raise ComplexError(f"the model has complex values, but must be real. {_REMEDY}") from None


Probe = tuple[np.ndarray, int]
"""A state, and the number of the step at which a path is there."""

_AGREEMENT = 1e-6
"""Relative. NumPy and Numba may work in different precisions where singles meet doubles."""
_WHOLE_ARRAYS = 1000
"""The number of unknowns from which NumPy's own loops outweigh the cost of calling Python."""


class SlowModelWarning(UserWarning):
    """A function of the model runs in Python, because Numba cannot compile it."""


def dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)


class StateFunction(Protocol):
    """A function of the state and the time, in Python and as a routine."""

    shape: tuple[int, ...]
    is_timed: bool

    def __call__(self, state: np.ndarray, time: float = 0.0) -> Any: ...

    def compile(self, size: int, clock: Clock) -> Routine | None: ...


class UserFunction:
    """`function(x)`, or `function(x, time)`, whose values must have one shape.

    Attributes:
        role: What the function is, for messages.
    """

    def __init__(self, function: Callable[..., Any], role: str, shape: tuple[int, ...]) -> None:
        self._function, self.role, self.shape = function, role, shape
        self._place, self.is_timed = time_place(function, role), takes_time(function)
        self._floats = self._in_python = False

    def __call__(self, state: np.ndarray, time: float = 0.0) -> Any:
        """The value in a new array, since the function may fill the same one again.

        A matrix that is given as a sparse one stays so.
        """
        with np.errstate(all="ignore"):  # the solvers report what is not finite, with its time
            value = with_time(self._function, self._place)(np.array(state), time)
            if scipy.sparse.issparse(value) and self.role == "jacobian":
                value = scipy.sparse.csr_matrix(value, copy=True)
                value.data = real_array(value.data, self.role)
            else:
                value = real_array(
                    dense(value) if scipy.sparse.issparse(value) else value, self.role
                )
        if value.shape != self.shape and not value.size == math.prod(self.shape) == 1:
            raise ValueError(f"the {self.role} has shape {value.shape}, not {self.shape}")
        return value.reshape(self.shape)

    def compile(self, size: int, clock: Clock) -> Routine | None:
        """A routine that writes the value at `work[:size]` to `data`; None to stay in Python."""
        if self._in_python:
            return None
        made = self._translated(size, clock, self._floats)
        if not isinstance(made, str):
            return made
        self._in_python = True
        cost = "far slower" if size < _WHOLE_ARRAYS else "which costs little for so large a state"
        note = f"Numba cannot compile the {self.role}, so it runs in Python, {cost}: {made}"
        warnings.warn(note, SlowModelWarning, stacklevel=1)
        return None

    def settle_helpers(self, probes: Sequence[Probe], clock: Clock) -> str | None:
        """Use the Python originals of the user's own compiled helpers, if those differ; say how."""
        plain = uncompiled(self._function)
        if plain is self._function:
            return None
        original = UserFunction(plain, self.role, self.shape)
        difference = original._difference(lambda x, n: self._or_nan(x, clock.at(n)), probes, clock)
        if difference is not None:
            self._function = plain
        return difference

    def settle_routine(self, probes: Sequence[Probe], clock: Clock) -> str | None:
        """Make `compile` give code that agrees with Python, or none and then say what differed."""
        size = len(probes[0][0])
        routine = self.compile(size, clock)
        if routine is None or (difference := self._against(routine, probes, clock)) is None:
            return None
        second = self._translated(size, clock, floats=True)
        self._floats = not isinstance(second, str) and self._against(second, probes, clock) is None
        self._in_python = not self._floats
        return difference if self._in_python else None

    def _translated(self, size: int, clock: Clock, floats: bool) -> Routine | str:
        return translate(self._function, size, self.shape, self._place, clock, floats)

    def _against(self, routine: Routine, probes: Sequence[Probe], clock: Clock) -> str | None:
        work, out = np.empty(len(probes[0][0])), np.empty(self.shape)
        memory = [each.ctypes.data_as(POINTER(c_double)) for each in (work, out)]

        def compiled(state: np.ndarray, number: int) -> np.ndarray:
            work[:] = state
            return out.copy() if routine.ctypes(*memory, number) else np.full(self.shape, np.nan)

        return self._difference(compiled, probes, clock)

    def _or_nan(self, state: np.ndarray, time: float) -> np.ndarray:
        try:
            return dense(self(state, time))
        except Exception:  # a probe may lie where no path goes; if one does, that is reported
            return np.full(self.shape, np.nan)

    def _difference(
        self, other: Callable[[np.ndarray, int], np.ndarray], probes: Sequence[Probe], clock: Clock
    ) -> str | None:
        """Where `other` first departs from a finite value of this function, in words."""
        values = np.array([self._or_nan(x, clock.at(n)) for x, n in probes]).reshape(
            len(probes), -1
        )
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
