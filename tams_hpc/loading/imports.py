"""The files that a model's file imports, found from its text and theirs."""

import ast
import hashlib
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path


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
