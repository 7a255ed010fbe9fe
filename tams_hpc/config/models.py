"""Finding the model that a job names."""

import hashlib
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import EntryPoints, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import InputError, TamsError
from ..model.contract import Model
from ..model.family import Family
from ..model.instances import factory_of, parameters_of
from ..storage.fingerprint import Fingerprint
from ..storage.header import to_json
from .imports import file_digest, imported_files, is_installed
from .keys import bind, defaults, suggest


@dataclass(frozen=True)
class ModelChoice:
    """A model and its parameters.

    Attributes:
        source: The SHA-256 digest of the file that defines the model, if the job names a file.
        imports: The same for each local file that this one imports.
        package: The same for the files of an installed model. A new release may change them and
            leave the model alone, so they make its set-up be computed again, and bar no run.
    """

    name: str
    family: Family
    source: str | None = None
    imports: Mapping[str, str] = field(default_factory=dict)
    package: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path) -> "ModelChoice":
        """The model of a `[model]` section. A file is looked for relative to `folder`."""
        given = dict(table)
        name = given.pop("name", None)
        if not isinstance(name, str):
            raise InputError(
                '[model] needs a name, such as "ocean2d" or "my_model.py:make_model"', key="model"
            )
        factory, files = _from_file(name, folder) if ".py" in name else _installed(name)
        choice = cls(name, Family(factory, bind("model", factory, given)), **files)
        try:
            choice.family.describe()
        except InputError as error:
            error.key = error.key or "model"
            raise
        except TamsError:
            raise
        except Exception as error:
            raise InputError(
                f"[model] name: {name} raised {type(error).__name__}: {error}", key="model.name"
            ) from error
        return choice

    @classmethod
    def from_instance(cls, model: Model, **overrides: Any) -> "ModelChoice":
        """A model made in Python. `overrides` replace attributes, such as its `score`."""
        return cls(type(model).__name__, Family(factory_of(model, overrides), parameters_of(model)))

    @property
    def parameter_hash(self) -> int:
        """The parameters' part of the noise key.

        Parameters at their defaults are left out, so a new one changes no old result.
        """
        return int(digest(self._chosen), 16)

    @property
    def fingerprint(self) -> Fingerprint:
        """As much of it as is known before the model is set up."""
        return Fingerprint(sorted(self._chosen), dict(self.imports))

    @property
    def identity(self) -> str:
        """A digest of the name, the parameters and the files, under which set-up is stored."""
        return digest([self.name, self.source, self.imports, self.package, self.parameter_hash])

    @cached_property
    def _chosen(self) -> dict[str, Any]:
        standard = defaults(self.family.factory)
        return {
            key: float(value) if isinstance(value, int) else value
            for key, value in self.family.parameters.items()
            if key not in standard or not np.array_equal(value, standard[key])
        }


def digest(value: Any) -> str:
    """Sixteen hexadecimal digits that stand for a value made of dictionaries, lists and scalars."""
    return hashlib.sha256(to_json(value).encode()).hexdigest()[:16]


Found = tuple[Callable[..., Model], dict[str, Any]]
"""A model's factory, and the digests of its files as the keywords of a `ModelChoice`."""


@cache
def _entry_points() -> EntryPoints:
    return entry_points(group="tams_hpc.models")


@cache
def _installed(name: str) -> Found:
    known = _entry_points()
    if name not in known.names:
        raise InputError(
            f"[model] name {name!r} is no installed model and no 'file.py:function'; "
            f"{suggest(name, sorted(known.names))}",
            key="model.name",
        )
    module = known[name].module
    files = imported_files(f"import {module}".encode(), lambda each, _: _top(each) == _top(module))
    return known[name].load(), {"package": files}


def _top(module: str) -> str:
    return module.partition(".")[0]


@cache
def _local_imports(path: Path, source: bytes) -> dict[str, str]:
    """The package and the installed models do not count, even where they run from a checkout."""
    packages = {_top(__name__), *(_top(each.module) for each in _entry_points())}
    return imported_files(
        source, lambda name, file: not (_top(name) in packages or is_installed(file))
    )


def _from_file(name: str, folder: Path) -> Found:
    file, _, attribute = name.rpartition(":") if ":" in name else (name, "", "make_model")
    path = (folder / file).resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"[model] name: cannot read {path}: {error.strerror}", key="model.name"
        ) from None
    factory = getattr(_run_file(path, source), attribute, None)
    if not callable(factory):
        raise InputError(
            f"[model] name: {file} defines no function or class {attribute!r}", key="model.name"
        )
    return factory, {"source": file_digest(source), "imports": _local_imports(path, source)}


@cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"tams_user_{digest(str(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the files that it imports
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f"{path.name}, line {lines[-1]}," if lines else path.name
        raise InputError(
            f"[model] name: {where} raised {type(error).__name__}: {error}", key="model.name"
        ) from error
    return module
