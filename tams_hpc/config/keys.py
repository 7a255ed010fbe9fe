"""Checking a job's keys and values against signatures and limits."""

import dataclasses
import difflib
import inspect
import numbers
import os
import sys
import types
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal

import numpy as np

from ..errors import InputError

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


class Section:
    """The base of a section's dataclass, whose name in lower case is the section's."""

    def _require(self, key: str, holds: object, rule: str) -> None:
        value = getattr(self, key)
        shown = list(value) if isinstance(value, tuple) else value
        require(bool(holds), type(self).__name__.lower(), key, rule, shown)

    def _positive(self, *keys: str, or_zero: bool = False) -> None:
        for key in keys:
            value, rule = getattr(self, key), "zero or positive" if or_zero else "positive"
            self._require(key, value is None or value > 0 or (or_zero and value == 0), rule)


def suggest(word: str, choices: Collection[str]) -> str:
    """The end of a message about a `word` that is not among `choices`."""
    if close := difflib.get_close_matches(word.lower(), choices):
        fits = {each: difflib.SequenceMatcher(None, each, word.lower()).ratio() for each in close}
        best = sorted(each for each in close if fits[each] == fits[close[0]])
        return f"did you mean {' or '.join(map(repr, best))}?"
    return f"choose from {', '.join(choices)}" if choices else "it takes none"


def require(holds: bool, section: str, key: str, rule: str, value: Any) -> None:
    if not holds:
        raise InputError(
            f"[{section}] {key} must be {rule}, not {brief(value)}", key=f"{section}.{key}"
        )


def require_choice(section: str, key: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        advice = suggest(str(value), list(map(str, choices)))
        raise InputError(f"[{section}] {key} cannot be {value!r}; {advice}", key=f"{section}.{key}")


def brief(value: Any) -> str:
    """A value for a message, cut short if it is long."""
    if isinstance(value, int) and abs(value) >= 10**100:
        return f"a number of about {round(value.bit_length() * 0.30103)} digits"
    text = repr(value)
    return text if len(text) <= 200 else f"{text[:200]}…"


def plain(value: Any) -> Any:
    """NumPy's numbers and arrays, ranges and tuples as the numbers and lists of a job file."""
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return list(map(plain, value))
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.floating):
        return float(str(value))  # the decimal that was typed, not its nearest single
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def defaults(target: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(target).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def bind(section: str, target: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments for `target`: `given`, checked and converted, over its defaults."""
    parameters = dict(inspect.signature(target).parameters)
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    takes_any = any(each.kind == variadic[0] for each in parameters.values())
    parameters = {name: each for name, each in parameters.items() if each.kind not in variadic}
    try:
        hints = typing.get_type_hints(target)
        if isinstance(target, type) and not dataclasses.is_dataclass(target):
            hints = typing.get_type_hints(inspect.getattr_static(target, "__init__"))
    except (NameError, TypeError):
        hints = {}
    values = defaults(target)
    for key, value in given.items():
        if key not in parameters and not takes_any:
            raise InputError(
                f"[{section}] has no key {key!r}; {suggest(key, parameters)}",
                key=f"{section}.{key}",
            )
        values[key] = _convert(
            section, key, value, hints.get(key) or _kind_of(values.get(key), value)
        )
    for key in parameters:
        if key not in values:
            raise InputError(f"[{section}] needs the key {key!r}", key=section)
    return values


def _kind_of(default: Any, value: Any) -> Any:
    """The type of a key with no annotation. A default of 1 may stand for any number."""
    if type(default) is int:
        return int if isinstance(value, numbers.Real) and value % 1 == 0 else float
    return type(default) if type(default) in _KINDS else Any


def _convert(section: str, key: str, value: Any, kind: Any) -> Any:
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        if value is None and type(None) in options:
            return None
        errors = []
        for option in options:
            try:
                if option is not type(None):
                    return _convert(section, key, value, option)
            except InputError as error:
                errors.append(error)
        raise errors[0]
    if origin is Literal:
        require_choice(section, key, value, options)
        return value
    if origin in (tuple, list):
        require(isinstance(value, list | tuple), section, key, "a list", value)
        return origin(_convert(section, key, item, options[0]) for item in value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and not (kind is not float and isinstance(value, numbers.Integral)):
        require(abs(value) <= sys.float_info.max, section, key, "finite", value)
    if kind is float and isinstance(value, np.float32 | np.float16):
        value = float(str(value))  # the decimal that was typed, not its nearest single
    if kind in (int, float):
        require(
            is_number and (kind is float or value == int(value)), section, key, _KINDS[kind], value
        )
        return kind(value)
    if kind is str and isinstance(value, os.PathLike):
        return os.fspath(value)
    if kind in _KINDS:
        require(isinstance(value, kind), section, key, _KINDS[kind], value)
    return value


MOST_STEPS = 10**9
MOST_FORCED_STEPS = 10**7
MOST_AVERAGED_STEPS = 10**6
MOST_TRAJECTORIES = 10**9
MOST_REALIZATIONS = 10**6
MOST_IN_A_SWEEP = 10**7
"""Realizations of all the points together."""
MOST_POINTS = 10**4
MOST_FILE_BYTES = 10**6
MOST_PATH_NORMALS = 2 * 10**8
"""The search for the most likely path holds several copies of its noise on every rank."""


def require_at_most(count: float, limit: int, key: str, what: str, remedy: str) -> None:
    """Refuse a count that "section.key" makes too high. `what` has `{}` in its place."""
    if not count <= limit:
        shown = f"{round(count):,}" if count < 1e15 else f"{float(min(count, 1e308)):.3g}"
        section, _, name = key.partition(".")
        fault = f"[{section}] {name} {what.format(shown)}"
        raise InputError(f"{fault}, and the limit is {limit:,}; {remedy}", key=key)


def require_room_for_path(steps: int, processes: int) -> None:
    require_at_most(
        steps * processes,
        MOST_PATH_NORMALS,
        "stepping.step",
        "gives the most likely path {} normals (steps × Wiener processes)",
        'take longer steps, or use [sampling] method = "tams" with score = "coordinate"',
    )
