"""What tells one model that was made in Python from another, where there is no file to read.

Its values at a few states are compared as well, but two models may differ only between them.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any

from ..compiling.frozen import frozen_digest, frozen_values, names_in
from ..config.models import own_packages
from ..farm.environment import as_the_user_had_it
from ..model.base import REASSIGNED, AnyModel
from ..model.instances import is_set_up
from .imports import is_installed

_LABELS = REASSIGNED, "time_unit", "diagnostic_labels", "state_labels"
"""Attributes that change no result."""


@as_the_user_had_it()
def code_digests(model: AnyModel, step: float) -> dict[str, str]:
    """A digest of each of the user's functions in `model`, and of each value that they read.

    Buffers, counters and caches change when the model is evaluated, and are left out.
    """
    looks = []
    for _ in range(2):
        model._exercise(step)
        looks.append(dict(_digests("model", model, (), {})))
    steady = {place: digest for place, digest in looks[0].items() if looks[1].get(place) == digest}
    return steady | {"python": sys.implementation.cache_tag}


def _digests(
    place: str, value: Any, names: tuple[str, ...], seen: dict[Any, Any]
) -> Iterator[tuple[str, str]]:
    """`names` are the attributes that the code in hand may take from a module."""
    if not isinstance(value, ModuleType | type):  # Numba's and functools' wrappers
        value = getattr(value, "py_func", None) or getattr(value, "__wrapped__", None) or value
    own, parts = _taken_apart(value, names)
    with suppress(Exception):  # an object too odd to describe
        yield place, frozen_digest(own)
    if isinstance(value, FunctionType):
        names = names_in(value.__code__)
    if parts and (id(value), names) not in seen:
        seen[id(value), names] = value
        for name, part in parts.items():
            yield from _digests(f"{place}.{name}", part, names, seen)


def _taken_apart(value: Any, names: tuple[str, ...]) -> tuple[Any, dict[Any, Any]]:
    """What stands for `value` itself, and its parts by name."""
    if isinstance(value, FunctionType):
        is_users = _is_users(value.__module__)
        return value.__code__ if is_users else value.__qualname__, frozen_values(value, is_users)
    if isinstance(value, MethodType):
        return "method", {"function": value.__func__, "self": value.__self__}
    if isinstance(value, partial):
        return "partial", {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if isinstance(value, staticmethod | classmethod | property | cached_property):
        inner = (getattr(value, name, None) for name in ("__func__", "fget", "func"))
        return "member", {"function": next(filter(None, inner), None)}
    if isinstance(value, ModuleType):
        scope = vars(value) if _is_users(value.__name__) else {}
        return value.__name__, {name: scope[name] for name in names if name in scope}
    if isinstance(value, type):
        kinds = [kind for kind in reversed(value.__mro__) if _is_users(kind.__module__)]
        members = {name: each for kind in kinds for name, each in vars(kind).items()}
        wanted = {n: each for n, each in members.items() if n[:2] != "__" or n == "__call__"}
        return sorted(wanted) if kinds else value.__qualname__, wanted
    if isinstance(value, AnyModel) or (
        _is_users(type(value).__module__) and hasattr(value, "__dict__")
    ):
        held = value._ingredients() if isinstance(value, AnyModel) else vars(value)
        held = {n: each for n, each in held.items() if n not in _LABELS and not is_set_up(each)}
        return "object", {"class": type(value), **held}
    if isinstance(value, dict | list | tuple):
        items = value if isinstance(value, dict) else dict(enumerate(value))
        if any(callable(each) or hasattr(each, "__dict__") for each in items.values()):
            return len(items), dict(items)
    return value, {}


def _is_users(module: str | None) -> bool:
    """An upgrade may rewrite the code of other modules, and leave the model alone."""
    top = (module or "").partition(".")[0]
    if top in own_packages() or top in sys.builtin_module_names:
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return top == "__main__" or not file or not is_installed(Path(file))
