"""Refusing complex values, which NumPy would cut to their real parts."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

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
