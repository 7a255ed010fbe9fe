"""The objects that a model in Python can reach, each by a name that is the same in any process."""

import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, ModuleType
from typing import Any

from ..compiling.frozen import frozen_values

_DEEPEST, _WIDEST, _MOST = 8, 1000, 50_000
_PYTHONS = sys.stdlib_module_names - {"__main__"}
_ATOMS = str, bytes, int, float, complex, type(None)


def is_users(module: object) -> bool:
    """Whether a module is the user's own, and not Python's, ours or that of a library."""
    top = str(module).partition(".")[0]
    file = getattr(sys.modules.get(str(module)), "__dict__", {}).get("__file__") or ""
    if not isinstance(module, str):
        return False
    is_ours = top == __name__.partition(".")[0]
    return not (is_ours or top in _PYTHONS or "-packages" in file)


def reachable(roots: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each object once, the nearest first, with the names that lead to it joined by dots."""
    waiting = deque((name, value, 0) for name, value in roots.items())
    seen: dict[int, Any] = {}
    while waiting and len(seen) < _MOST:
        name, value, depth = waiting.popleft()
        if id(value) not in seen:
            seen[id(value)] = value
            yield name, value
            for key, part in parts_of(value).items() if depth < _DEEPEST else ():
                waiting.append((f"{name}.{key}", part, depth + 1))


def follow(roots: Mapping[str, Any], name: str) -> Any:
    """The object that `reachable` gave this name, or None."""
    first, *others = name.split(".")
    value = roots.get(first)
    for key in others:
        value = parts_of(value).get(key)
    return value


def parts_of(value: Any) -> dict[str, Any]:
    """What an object holds. The code and the classes of libraries are not looked into."""
    with suppress(Exception):  # an object too odd to open
        return _parts(value)
    return {}


def _parts(value: Any) -> dict[str, Any]:
    kind = type(value)  # `isinstance` would wake a proxy, which may import or compute
    if issubclass(kind, _ATOMS):
        return {}
    if issubclass(kind, ModuleType):
        return _named(vars(value)) if is_users(vars(value).get("__name__")) else {}
    if kind is FunctionType:
        held = frozen_values(value, is_users(value.__module__))
        return held | _named(vars(value)) | {"(wrapped)": vars(value).get("__wrapped__")}
    if issubclass(kind, type):
        owners = [each for each in reversed(value.__mro__) if is_users(each.__module__)]
        members = [(name, part) for each in owners for name, part in _named(vars(each)).items()]
        own = dict(members)
        return own | {
            f"({n}){name}": p for n, (name, p) in enumerate(members) if p is not own[name]
        }
    if issubclass(kind, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return {str(number): each for number, each in enumerate(islice(items, _WIDEST))}
    if kind is partial:
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    bound = {name: getattr(value, name) for name in ("__self__", "__func__") if hasattr(kind, name)}
    slots = {name: getattr(value, name, None) for name in _slots(kind)}
    has_own = kind.__dictoffset__ != 0
    return parts_of(kind) | bound | slots | (_named(vars(value)) if has_own else {})


def _slots(kind: type) -> list[str]:
    owners = (each for each in kind.__mro__ if is_users(each.__module__))
    return [name for each in owners for name in vars(each).get("__slots__", ())]


def _named(scope: Mapping[Any, Any]) -> dict[str, Any]:
    names = (name for name in list(scope) if isinstance(name, str) and "." not in name)
    return {name: scope[name] for name in names if name[:2] != "__" or name == "__call__"}
