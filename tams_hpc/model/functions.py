"""A user's NumPy functions of the state: checked when called, and compiled where Numba can."""

import inspect
import math
import warnings
from collections.abc import Callable, Hashable
from types import CellType, FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import is_jitted, overload

from .kernel import SIGNATURE, Routine

_compiled: dict[Hashable, Routine] = {}


class SlowModelWarning(UserWarning):
    """A function of the model runs in Python, because Numba cannot compile it."""


class UserFunction:
    """`function(x)`, or `function(x, time)` if `timed`, whose values must have one shape.

    Attributes:
        role: What the function is, for messages.
    """

    def __init__(
        self, function: Callable[..., Any], role: str, shape: tuple[int, ...], timed: bool = False
    ) -> None:
        self._function, self.role, self._shape, self._timed = function, role, shape, timed
        self._refused = False

    def __call__(self, state: np.ndarray, time: float = 0.0) -> np.ndarray:
        arguments = (np.array(state), time) if self._timed else (np.array(state),)
        with np.errstate(all="ignore"):  # the solvers report what is not finite, with its time
            value = np.asarray(self._function(*arguments), float)
        if value.shape != self._shape and not value.size == math.prod(self._shape) == 1:
            raise ValueError(f"the {self.role} has shape {value.shape}, not {self._shape}")
        return value.reshape(self._shape)

    def compile(self, size: int, step: float = 0.0) -> Routine | None:
        """A routine that writes the value at `work[:size]` to `data`, or None and one warning."""
        if self._refused:
            return None
        frozen, clock = _frozen_values(self._function), step if self._timed else None
        key = (frozen, size, self._shape, clock)
        if key in _compiled:
            return _compiled[key]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                compiled = _compile(self._function, size, self._shape, clock)
        except Exception as error:
            self._refused = True
            lines = (line for line in str(error).splitlines() if line.strip())
            cause = next((line for line in lines if not line.startswith("Failed in")), repr(error))
            note = (
                f"Numba cannot compile the {self.role}, so it runs in Python, far slower: {cause}"
            )
            warnings.warn(note, SlowModelWarning, stacklevel=1)
            return None
        if frozen is not None:
            if len(_compiled) >= 64:
                _compiled.clear()
            _compiled[key] = compiled
        return compiled


def _compile(
    function: Callable[..., Any], size: int, shape: tuple[int, ...], step: float | None
) -> Routine:
    # A function that writes to its argument then fails to compile, and gets copies in Python.
    state = types.Array(types.float64, 1, "C", readonly=True)
    signature = (state,) if step is None else (state, types.float64)
    plain = _with_compiled_helpers(getattr(function, "py_func", function), depth=4)
    if plain.__defaults__:  # Numba fills these in only at a call
        inner = _jit()(plain)
        plain = (lambda x: inner(x)) if step is None else (lambda x, time: inner(x, time))
    jitted = _jit(signature)(plain)
    rows, columns = (*shape, 1, 1)[:2]

    def untimed(work: Any, data: Any, _: int) -> int:
        try:
            return _store(data, jitted(numba.carray(work, size)), rows, columns)
        except Exception:
            return 0

    def timed(work: Any, data: Any, number: Any) -> int:
        try:
            return _store(data, jitted(numba.carray(work, size), number * step), rows, columns)
        except Exception:
            return 0

    return numba.cfunc(SIGNATURE)(untimed if step is None else timed)


def _jit(*signature: Any) -> Any:
    return numba.njit(*signature, error_model="numpy", boundscheck=True)


def _with_compiled_helpers(function: Any, depth: int) -> Any:
    """A copy of `function` in which the plain functions that it calls are Numba's too."""
    if not inspect.isfunction(function):
        raise TypeError(f"a {type(function).__name__} is no plain function")

    def wrapped(value: Any) -> Any:
        is_helper = inspect.isfunction(value) and not (value.__module__ or "").startswith("numpy")
        return _jit()(_with_compiled_helpers(value, depth - 1)) if is_helper and depth else value

    named = {name: wrapped(v) for name, v in inspect.getclosurevars(function).globals.items()}
    cells = tuple(CellType(wrapped(cell.cell_contents)) for cell in function.__closure__ or ())
    scope = function.__globals__ | named
    return FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)


def _store(out: Any, value: Any, rows: int, columns: int) -> int:
    """Copy a number, a sequence or a matrix to `out`; 0 if its shape is wrong. Compiled only."""
    raise NotImplementedError


@overload(_store, strict=False)
def _choose_store(out: Any, value: Any, rows: Any, columns: Any) -> Callable[..., int]:
    def number(out: Any, value: Any, rows: int, columns: int) -> int:
        out[0] = value
        return rows * columns == 1

    def sequence(out: Any, value: Any, rows: int, columns: int) -> int:
        if len(value) != rows or columns != 1:
            return False
        for i in range(rows):
            out[i] = value[i]
        return True

    def matrix(out: Any, value: Any, rows: int, columns: int) -> int:
        if value.shape != (rows, columns):
            return False
        numba.carray(out, (rows, columns))[:] = value
        return True

    if isinstance(value, types.Number | types.Boolean):
        return number
    return matrix if getattr(value, "ndim", 1) == 2 else sequence


def _frozen_values(function: Callable[..., Any]) -> Hashable | None:
    """All that Numba freezes into the code of `function`, or None if that is not known.

    Compiled code may be reused only while these stay the same; in a notebook they often change.
    """
    if not inspect.isfunction(function) or function.__defaults__:
        return None
    if any(inspect.iscode(constant) for constant in function.__code__.co_consts):
        return None
    seen = inspect.getclosurevars(function)
    frozen: list[Hashable] = [function.__code__]
    for name, value in sorted({**seen.globals, **seen.nonlocals}.items()):
        if isinstance(value, int | float | np.number | np.ndarray):
            array = np.asarray(value)
            frozen.append((name, array.dtype.str, array.shape, array.tobytes()))
        elif value is np or value is math or is_jitted(value):
            frozen.append((name, value))
        else:
            return None
    return tuple(frozen)
