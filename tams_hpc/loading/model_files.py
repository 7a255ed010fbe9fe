"""Running the Python file that defines a model.

One process may run many jobs, as a notebook does. Each must see the files as they are now, and
not a module of the same name that an earlier job has imported.
"""

import importlib
import sys
import traceback
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from ..storage.header import digest
from .identity import file_digest, imported_files, is_installed

_folders: list[str] = []
"""Those that were added to the import path for a model's file."""
_modules: set[str] = set()
"""Those that lie beside a model's file, and that it imports."""


def forget_model_files() -> None:
    """Have the next model's file run again, with the files that it imports from its folder."""
    _run_file.cache_clear()
    sys.path[:] = [folder for folder in sys.path if folder not in _folders]
    for name in _modules:
        sys.modules.pop(name, None)
    _folders.clear()
    _modules.clear()
    importlib.invalidate_caches()


def from_file(
    name: str, folder: Path, packages: Collection[str]
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """What "file.py:function" names, and the digests of its "source" and "imports".

    The files of `packages` do not count among the imports, even where they run from a checkout.
    """
    file, _, attribute = name.rpartition(":") if ":" in name else (name, "", "make_model")
    path = (folder / file).resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise _fault(f"cannot read {path}: {error.strerror}") from None
    module, imports = _run_file(path, source, frozenset(packages))
    if not callable(factory := getattr(module, attribute, None)):
        raise _fault(f"{file} defines no function or class {attribute!r}")
    return factory, {"source": file_digest(source), "imports": imports}


@cache
def _run_file(
    path: Path, source: bytes, packages: frozenset[str]
) -> tuple[ModuleType, dict[str, str]]:
    def is_local(name: str, file: Path) -> bool:
        if name.partition(".")[0] in packages or is_installed(file):
            return False
        beside = path.parent / (f"{name}/__init__.py" if file.stem == "__init__" else f"{name}.py")
        if beside.is_file() and not (file.is_file() and beside.samefile(file)):
            raise _fault(f"{path.name} would import {file} in place of {beside}; rename one")
        if file.suffix == ".py" and file.is_relative_to(path.parent):
            _modules.add(name)
        return True

    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
        _folders.append(str(path.parent))
    earlier = set(_modules)
    imported_files(source, is_local)
    for name in _modules - earlier:  # the script itself may have imported an older text
        sys.modules.pop(name, None)
    module = ModuleType(f"tams_user_{digest(str(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"{path.name}, line {lines[-1]}," if lines else path.name
        is_old = isinstance(error, ImportError) and str(error.name).startswith("pytams")
        age = ". pyTAMS 1.0 has become pyREVS, and only models of pyREVS 1.1 and later run here"
        raise _fault(f"{where} raised {type(error).__name__}: {error}{age * is_old}") from error
    return module, imported_files(source, is_local)  # the file may have added to the import path


def _fault(message: str) -> InputError:
    return InputError(f"[model] name: {message}", key="model.name")
