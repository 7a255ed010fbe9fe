"""Turning a user's NumPy function into a routine that compiled code can call."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba import types
from numba.extending import is_jitted, overload

from ..clock import TICKS, Clock
from .frozen import frozen_digest, is_library, with_frozen
from .kernel import SIGNATURE, Routine
from .remedies import explained
from .time_argument import Place, with_time

_DEPTH = 4
"""How deep the helpers of helpers are followed."""
_MOST_KEPT = 64

_known: dict[str, Routine | str] = {}


def translate(
    function: Callable[..., Any],
    size: int,
    shape: tuple[int, ...],
    place: Place,
    clock: Clock,
    floats: bool,
) -> Routine | str:
    """A routine that writes the value at `work[:size]` to `data`, or why Numba cannot make one.

    Args:
        place: Where the function takes the time, which the `clock` gives for each step.
        floats: Whether the integers that it refers to become floats. Numba's integers wrap round
            at 2⁶³, and a negative power of one is zero.
    """
    key, ticks = None, (0.0, 1.0, -1, 0.0) if place is None else tuple(clock[1:])
    with suppress(Exception):  # a function that refers to very odd objects is compiled each time
        key = frozen_digest(function, size, shape, place, ticks, floats)
    if key in _known:
        return _known[key]
    made: Routine | str
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            made = _compile(function, size, shape, place, ticks, floats)
    except Exception as error:
        made = explained(error)
    if len(_known) >= _MOST_KEPT:
        _known.clear()
    if key is not None:
        _known[key] = made
    return made


def uncompiled(function: Any, depth: int = _DEPTH) -> Any:
    """`function`, with the Python originals in place of itself and its helpers, if Numba's."""
    function = function.py_func if is_jitted(function) else function
    if not _is_helper(function) or not depth:
        return function
    changed = []

    def plain(value: Any) -> Any:
        original = uncompiled(value, depth - 1)
        changed.append(original is not value)
        return original

    with suppress(ValueError):  # a variable of the closure has no value yet
        copy = with_frozen(function, plain)
        return copy if any(changed) else function
    return function


def _is_helper(value: Any) -> bool:
    return inspect.isfunction(value) and not is_library(value)


def _compile(
    function: Callable[..., Any],
    size: int,
    shape: tuple[int, ...],
    place: Place,
    ticks: tuple[float, ...],
    floats: bool,
) -> Routine:
    # A function that writes to its argument then fails to compile, and gets copies in Python.
    state = types.Array(types.float64, 1, "C", readonly=True)
    signature = (state,) if place is None else (state, types.float64)
    plain = _with_compiled_helpers(getattr(function, "py_func", function), floats, _DEPTH)
    if plain.__defaults__ or place not in (None, "second"):  # Numba sorts these out at a call
        inner = _jit()(plain)
        plain = (lambda x: inner(x)) if place is None else with_time(inner, place)
    jitted = _jit(signature)(plain)
    (rows, columns), (numerator, denominator, last, horizon) = (*shape, 1, 1)[:2], ticks

    def untimed(work: Any, data: Any, _: int) -> int:
        try:
            return _store(data, jitted(numba.carray(work, size)), rows, columns)
        except Exception:
            return 0

    def timed(work: Any, data: Any, number: Any) -> int:
        time = horizon if number == last >= 0 else number * numerator / denominator
        time = time if number >= 0 else -time / TICKS
        try:
            return _store(data, jitted(numba.carray(work, size), time), rows, columns)
        except Exception:
            return 0

    return numba.cfunc(SIGNATURE)(untimed if place is None else timed)


def _jit(*signature: Any) -> Any:
    """Only compiled code calls these, and wrappers for Python would take long to compile."""
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(*signature, error_model="numpy", boundscheck=True, **no_wrappers)


def _with_compiled_helpers(function: Any, floats: bool, depth: int) -> Any:
    """A copy of `function` in which the plain functions that it calls are Numba's too."""
    if not inspect.isfunction(function):
        raise TypeError(f"a {type(function).__name__} is no plain function")

    def prepared(value: Any) -> Any:
        if floats and type(value) is int:
            return float(value)
        if _is_helper(value) and depth:
            return _jit()(_with_compiled_helpers(value, floats, depth - 1))
        return value

    return with_frozen(function, prepared)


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
        for i in range(rows):  # assigning a slice takes seconds to compile
            for j in range(columns):
                out[i * columns + j] = value[i, j]
        return True

    if isinstance(value, types.Number | types.Boolean):
        return number
    return matrix if getattr(value, "ndim", 1) == 2 else sequence
