"""What tells one model's code from another's: the files that it imports, and its functions."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import EntryPoints, entry_points
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any

from ..compiling.frozen import frozen_digest, frozen_values, names_in
from ..farm.environment import as_the_user_had_it
from ..model.base import REASSIGNED, AnyModel
from ..system.family import is_set_up


def file_digest(source: bytes) -> str:
    """SHA-256, the same for either kind of line ending."""
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()


def is_installed(path: Path) -> bool:
    """Whether a file belongs to Python or to a package in its library folders."""
    folders = (Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib"))
    in_library = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(in_library) or any(map(path.is_relative_to, folders))


def imported_files(source: bytes, follow: Callable[[str, Path], bool]) -> dict[str, str]:
    """The digest of each file that `source` imports, at any depth and in functions too.

    `follow(module, path)` says which count. They are named as in their package, with no folder.
    """
    digests: dict[str, str] = {}
    waiting, seen = list(_imports(source, "")), set()
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        spec = _find(name)
        if spec is None or not spec.has_location or not follow(name, Path(spec.origin or "")):
            continue
        path, is_package = Path(spec.origin or ""), spec.submodule_search_locations is not None
        with suppress(OSError):
            text = path.read_bytes()
            stem = name.replace(".", "/") + ("/__init__" if is_package else "")
            digests[stem + path.suffix] = file_digest(text)
            if path.suffix == ".py":
                waiting += _imports(text, spec.parent or "")
    return digests


def _imports(source: bytes, package: str) -> Iterator[str]:
    """Every name that may be a module which `source` imports, with the packages above it."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # a file that is never imported may be broken
        return
    for node in nodes:
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = resolve_name("." * node.level + (node.module or ""), package)
                names = [f"{module}.{alias.name}" for alias in node.names]
        for parts in (name.split(".") for name in names):
            yield from (".".join(parts[: n + 1]) for n in range(len(parts)))


def _find(name: str) -> ModuleSpec | None:
    """Where a module is, without running it or its package."""
    parent = name.rpartition(".")[0]
    with suppress(ImportError, ValueError, KeyError):
        if not parent:
            return find_spec(name)
        above = _find(parent)
        if above is not None and above.submodule_search_locations is not None:
            return PathFinder.find_spec(name, list(above.submodule_search_locations))
    return None


# What tells one model that was made in Python from another, where there is no file to read.
#
# Its values at a few states are compared as well, but two models may differ only between them.

_LABELS = REASSIGNED, "_folder", "time_unit", "diagnostic_labels", "state_labels"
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


@cache
def installed_models() -> EntryPoints:
    return entry_points(group="tams_hpc.models")


def top_of(module: str) -> str:
    return module.partition(".")[0]


def own_packages() -> set[str]:
    """The names of this package, and of those of the installed models."""
    return {top_of(__name__), *(top_of(each.module) for each in installed_models())}
