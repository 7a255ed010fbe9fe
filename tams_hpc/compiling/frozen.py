"""The values that Numba freezes into compiled code: a digest of them, and ways to change them.

Numba turns the globals and the closure of a function into constants, and builds in the functions
that it calls. Compiled code may be reused only while all of those stay the same.
"""

import hashlib
import re
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, update_wrapper
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "builtins")
"""The packages whose functions count by name. An upgrade of Numba empties its cache anyway."""


_OPAQUE = "opaque"
"""Marks that a digest has met an object which it knows only by its text, or compiled already."""


def without_addresses(text: str) -> str:
    """An object's text without its place in memory, which differs from process to process."""
    return re.sub(r"( at)? ?\b0x[0-9a-fA-F]{6,}", "", text)


def frozen_digest(*values: Any, seen: dict[Any, Any] | None = None) -> str:
    """Sixteen hexadecimal digits for these values and for all that their functions refer to."""
    digest = hashlib.sha256()
    for part in _parts(values, (), {} if seen is None else seen):
        digest.update(part.encode() if isinstance(part, str) else part)
        digest.update(b"\0")
    return digest.hexdigest()[:16]


def lasting_digest(*values: Any) -> str | None:
    """A digest that also holds in other processes; None if an object may change unseen."""
    seen: dict[Any, Any] = {}
    found = frozen_digest(*values, seen=seen)
    arguments = [each.__code__.co_varnames for each in seen if isinstance(each, FunctionType)]
    return None if _OPAQUE in seen else frozen_digest(found, arguments)


def rebuilt(function: FunctionType, scope: dict[str, Any], closure: Any) -> FunctionType:
    """A copy of `function` with these globals and this closure."""
    copy = FunctionType(function.__code__, scope, None, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    del update_wrapper(copy, function).__wrapped__
    return copy


def with_frozen(function: FunctionType, change: Callable[[Any], Any]) -> FunctionType:
    """A copy of `function` with `change` applied to its globals, closure and defaults."""
    named = _named(function.__globals__, names_in(function.__code__))
    scope = function.__globals__ | {name: change(value) for name, value in named.items()}
    cells = tuple(CellType(change(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = rebuilt(function, scope, cells)
    copy.__defaults__ = tuple(map(change, function.__defaults__ or ())) or None
    return copy


def frozen_values(function: FunctionType, with_globals: bool = True) -> dict[str, Any]:
    """The values of a function's defaults, its closure and the globals that it names."""
    code, values = function.__code__, dict(function.__kwdefaults__ or {})
    values |= {f"(default {n})": each for n, each in enumerate(function.__defaults__ or ())}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            values[name] = cell.cell_contents
    scope = _named(function.__globals__, names_in(code)) if with_globals else {}
    return values | {f"(global) {n}" if n in values else n: each for n, each in scope.items()}


@cache
def names_in(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that `code` names, in its inner functions too."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))


def is_library(value: Any) -> bool:
    """Whether a function or a module is one of Python's own, NumPy's, SciPy's or Numba's."""
    is_module = isinstance(value, ModuleType)
    name = value.__name__ if is_module else getattr(value, "__module__", None) or ""
    if name.partition(".")[0] in _LIBRARIES:
        return True
    file = getattr(value, "__file__", None) if is_module else value.__code__.co_filename
    return bool(file) and str(file).startswith(_standard_library()) and "-packages" not in str(file)


@cache
def _standard_library() -> str:
    return sysconfig.get_path("stdlib")


def _parts(value: Any, names: tuple[str, ...], seen: dict[Any, Any]) -> Iterator[str | bytes]:
    """`names` are the attributes that the code in hand may take from a module or a class."""
    if type(value).__module__.partition(".")[0] not in ("builtins", "numpy") and not isinstance(
        value, tuple
    ):
        seen[_OPAQUE] = True
    if not isinstance(value, ModuleType | type):
        value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # Numba's objects
    if isinstance(value, list | dict):
        if id(value) in seen:
            return
        seen[id(value)] = value
    yield type(value).__name__
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        yield from (str(value.dtype), str(value.shape), value.tobytes())
    elif isinstance(value, tuple | list):
        yield str(getattr(value, "_fields", len(value)))
        for item in value:
            yield from _parts(item, names, seen)
    elif isinstance(value, dict):
        yield from _parts(list(value.items()), names, seen)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, CodeType):
        yield value.co_code
        yield from _parts((value.co_names, value.co_consts), (), seen)
    elif isinstance(value, FunctionType):
        yield from _function_parts(value, seen)
    elif isinstance(value, ModuleType | type):
        if isinstance(value, ModuleType) and is_library(value):
            yield value.__name__
        elif (id(value), names) not in seen:
            seen[id(value), names] = value
            yield from _parts(_named(vars(value), names), names, seen)
    else:
        yield without_addresses(repr(value))


def _function_parts(function: FunctionType, seen: dict[Any, Any]) -> Iterator[str | bytes]:
    yield function.__name__
    if function in seen or is_library(function):
        return
    seen[function] = function
    parts = function.__code__, frozen_values(function)
    yield from _parts(parts, names_in(function.__code__), seen)


def _named(scope: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: scope[name] for name in names if name in scope}
