"""Finding the model that a job names, and running the Python file that defines it.

One process may run many jobs, as a notebook does. Each must see the files as they are now, and
not a module of the same name that an earlier job has imported.
"""

import importlib
import sys
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ..bindings import BINDINGS, missing_bindings
from ..blackbox.models import FREE_PROGRAM_KEYS, PROGRAM, PROGRAM_KEYS, as_factory, programs_in
from ..config.keys import bind, defaults, suggest
from ..config.models import ModelChoice
from ..errors import InputError, TamsError
from ..model.base import AnyModel
from ..storage.header import digest
from ..system.family import Family, factory_of, parameters_of
from .identity import (
    file_digest,
    imported_files,
    installed_models,
    is_installed,
    own_packages,
    top_of,
)

_folders: list[str] = []
"""The folders that were added to the import path for a model's file."""
_modules: set[str] = set()
"""The modules that lie beside a model's file, and that it imports."""


Found = tuple[Callable[..., AnyModel], dict[str, Any]]
"""A model's factory, and the digests of its files as the keywords of a `ModelChoice`."""


def model_named(table: Mapping[str, Any], folder: Path) -> ModelChoice:
    """The model of a `[model]` section. A file is looked for relative to `folder`."""
    given = dict(table)
    name = given.pop("name", None)
    if not isinstance(name, str):
        raise InputError(
            '[model] needs a name, such as "ocean2d" or "my_model.py:make_model"', key="model"
        )
    found: Found
    if name == PROGRAM:
        found = programs_in(folder), {"unkeyed": PROGRAM_KEYS, "free": free_keys_of(name)}
    else:
        found = from_file(name, folder, own_packages()) if ".py" in name else _installed(name)
    factory = as_factory(found[0])
    family = Family(factory, bind("model", factory, given), folder=folder)
    return _tried(ModelChoice(name, family, **found[1]))


def model_made_by(factory: Callable[..., AnyModel], given: Mapping[str, Any]) -> ModelChoice:
    """The model that a function or a class of the user's script makes."""
    name = getattr(factory, "__name__", type(factory).__name__)
    factory = as_factory(factory)
    return _tried(ModelChoice(name, Family(factory, bind("model", factory, given)), code={}))


def model_like(model: AnyModel, changes: Mapping[str, Any]) -> ModelChoice:
    """A model made in Python, with `changes` to its parameters."""
    family = Family(factory_of(model), parameters_of(model))
    if changes and not family.parameters:
        raise InputError(
            f"the model has no parameter {min(changes)!r} to set or sweep; in its place, give "
            "a function that takes the parameter and returns the model"
        )
    choice = ModelChoice(type(model).__name__, family, code={})
    if not changes:
        return choice
    optional = defaults(family.factory)
    needed = {key: value for key, value in family.parameters.items() if key not in optional}
    bound = bind("model", family.factory, {**needed, **changes})
    return _tried(replace(choice, family=family.at(**{key: bound[key] for key in changes})))


def _tried(choice: ModelChoice) -> ModelChoice:
    try:
        choice.family.describe()
    except InputError as error:
        error.key = error.key or "model"
        raise
    except TamsError:
        raise
    except Exception as error:
        raise InputError(
            f"[model] name: {choice.name} raised {type(error).__name__}: {error}",
            key="model.name",
        ) from error
    return choice


@cache
def _installed(name: str) -> Found:
    known = installed_models()
    if name not in known.names:
        raise InputError(
            f"[model] name {name!r} is no installed model and no 'file.py:function'; "
            f"{suggest(name, sorted({*known.names, PROGRAM}))}",
            key="model.name",
        )
    module = known[name].module
    files = imported_files(
        f"import {module}".encode(), lambda each, _: top_of(each) == top_of(module)
    )
    try:
        return known[name].load(), {"package": files}
    except ModuleNotFoundError as error:
        if error.name in BINDINGS:
            raise TamsError(f"the model {name} cannot run: {missing_bindings()}") from None
        raise


def free_keys_of(name: object) -> tuple[str, ...]:
    """The keys of [model] that no realization feels, for the model of this name."""
    return FREE_PROGRAM_KEYS if name == PROGRAM else ()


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
