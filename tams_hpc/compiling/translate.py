"""Turning a user's NumPy function into a routine that compiled code can call."""

import inspect
import linecache
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.extending import is_jitted, overload

from ..clock import TICKS, Clock
from .code_cache import UserCache, cfunc_in
from .frozen import frozen_digest, is_library, lasting_digest, with_frozen
from .kernel import SIGNATURE, Routine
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
    key = lasting = None
    ticks = (0.0, 1.0, -1, 0.0) if place is None else tuple(clock[1:])
    with suppress(Exception):  # a function that refers to very odd objects is compiled each time
        key = frozen_digest(function, size, shape, place, ticks, floats)
        lasting = lasting_digest(function, key, _own_digest())
        key = lasting or key
    if key in _known:
        return _known[key]
    made: Routine | str
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            made = _compile(function, size, shape, place, ticks, floats, lasting)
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
    digest: str | None,
) -> Routine:
    def named(each: Any) -> Any:
        """Code from the disk may meet other code of the same name, which the linker would take."""
        each.__qualname__ += f"_{digest}" if digest else ""
        return each

    def prepare() -> None:
        jitted.compile(signature)
        jitted.disable_compile()

    # A function that writes to its argument then fails to compile, and gets copies in Python.
    state = types.Array(types.float64, 1, "C", readonly=True)
    signature = (state,) if place is None else (state, types.float64)
    plain = _with_compiled_helpers(getattr(function, "py_func", function), floats, named)
    if plain.__defaults__ or place not in (None, "second"):  # Numba sorts these out at a call
        inner = _jit(plain)
        plain = named((lambda x: inner(x)) if place is None else with_time(inner, place))
    jitted = _jit(plain)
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

    return cfunc_in(
        UserCache(digest, prepare), named(untimed if place is None else timed), SIGNATURE
    )


@cache
def _own_digest() -> str:
    """A digest of the code here that goes into every routine."""
    return frozen_digest(
        [each.__code__ for each in (_compile, _choose_store, _jit, with_time)], TICKS
    )


def _jit(function: Callable[..., Any]) -> Any:
    """Compile for calls from compiled code alone, since wrappers for Python would take long."""
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", boundscheck=True, **no_wrappers)(function)


def _with_compiled_helpers(function: Any, floats: bool, named: Any, depth: int = _DEPTH) -> Any:
    """A copy of `function` in which the plain functions that it calls are Numba's too."""
    if not inspect.isfunction(function):
        raise TypeError(f"a {type(function).__name__} is no plain function")

    def prepared(value: Any) -> Any:
        if floats and type(value) is int:
            return float(value)
        if _is_helper(value) and depth:
            return _jit(_with_compiled_helpers(value, floats, named, depth - 1))
        return value

    return named(with_frozen(function, prepared))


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


_REMEDIES = (
    (
        r">>> (concatenate|\w*stack|array)\(list\((readonly )?array|numpy\.[rc]_'",
        "join arrays with np.concatenate or np.stack, and give those a tuple, (a, b), not a list",
    ),
    (
        r"type of <class 'scipy\.sparse",
        "it uses a sparse matrix; use a dense one if that is small, or write the stencil as a loop",
    ),
    (
        r"(function |np\.|numpy\.)(roll|gradient|pad|tensordot|einsum)",
        "write it with slices, or as a loop over the cells; loops are fast once compiled",
    ),
    (
        r"setitem.*readonly|[Cc]annot modify readonly",
        "it writes into its argument, or into an array from outside; write into a copy",
    ),
    (
        r"scipy|Module\(<module '(?!numpy|math)",
        "only NumPy and math can be compiled; write this part with them, use np.interp for a "
        "table, or work its values out beforehand as an array",
    ),
    (
        r"is no plain function",
        "give a function that is made by def or lambda, and let it read its constants from outside",
    ),
    (
        r"unexpected keyword|[Uu]nsupported.*(keyword|kw)|too many positional",
        "Numba's version of that function lacks this argument; do without it, or write a loop",
    ),
    (
        r"Cannot determine Numba type|Untyped global|reflected list",
        "it reads an object, a list or a dictionary from outside; copy what it needs into plain "
        "numbers, tuples or arrays beforehand",
    ),
    (
        r"[Cc]an't unify|[Cc]annot unify|not homogen",
        "a value is an integer in one place and a float or an array in another; give it one type, "
        "and write 0.0 for 0",
    ),
    (r"contiguous", "call np.ascontiguousarray before reshape"),
)
_QUOTED_CODE = re.compile(r'File ".+?", line \d+:\n(.+\n)+')
_PREAMBLES = "Failed in", "- Resolution failure"
_OTHERWISE = "write it with NumPy's basic functions and loops, and find the cause with numba.njit"


def explained(error: Exception) -> str:
    """Numba's complaint in one line, the line of the user's code, and the remedy."""
    text = str(error)
    lines = (line.strip() for line in text.splitlines() if line.strip())
    complaint = next((line for line in lines if not line.startswith(_PREAMBLES)), repr(error))
    complaint = re.sub(r"Function\(<(?:built-in )?function (\w+).*?>\)", r"\1", complaint)
    complaint = complaint.removesuffix(" found for signature:").rstrip(".:")
    place = ""
    for file, number in re.findall(r'File "(.+?)", line (\d+)', text):
        if "site-packages" not in file and Path(file).parent != Path(__file__).parent:
            code = linecache.getline(file, int(number)).strip()
            place = f", in line {number} of {Path(file).name}" + (f" ({code})" if code else "")
            break
    cause = _QUOTED_CODE.sub("", text)  # which has lines that are not at fault
    remedy = next((advice for sign, advice in _REMEDIES if re.search(sign, cause)), _OTHERWISE)
    return f"{complaint}{place}. To have it compiled: {remedy}"
