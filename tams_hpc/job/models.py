"""Finding the model that a job names."""

import copy
import dataclasses
import hashlib
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import InputError, TamsError
from ..model.contract import Model
from ..model.family import Family
from ..results.header import to_json
from .keys import bind, defaults, suggest


@dataclass(frozen=True)
class ModelChoice:
    """A model and its parameters.

    Attributes:
        source: The SHA-256 digest of the file that defines the model, if the job names a file.
    """

    name: str
    family: Family
    source: str | None = None

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path) -> "ModelChoice":
        """The model of a `[model]` section. A file is looked for relative to `folder`."""
        given = dict(table)
        name = given.pop("name", None)
        if not isinstance(name, str):
            raise InputError('[model] needs a name, such as "ocean2d" or "my_model.py:make_model"')
        factory, source = _from_file(name, folder) if ".py" in name else (_installed(name), None)
        choice = cls(name, Family(factory, bind("model", factory, given)), source)
        try:
            choice.family.describe()
        except TamsError:
            raise
        except Exception as error:
            raise InputError(
                f"[model] name: {name} raised {type(error).__name__}: {error}"
            ) from error
        return choice

    @classmethod
    def from_instance(cls, model: Model, **overrides: Any) -> "ModelChoice":
        """A model made in Python. `overrides` replace attributes, such as its `score`."""
        fields: Any = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
        parameters = {field.name: getattr(model, field.name) for field in fields if field.init}

        def factory(**values: Any) -> Model:
            made = type(model)(**values) if fields else copy.copy(model)
            vars(made).update(overrides)
            return made

        if fields:
            factory.__signature__ = inspect.signature(type(model))  # type: ignore[attr-defined]
        return cls(type(model).__name__, Family(factory, parameters))

    @property
    def point(self) -> int:
        """The parameters' part of the noise key.

        Parameters at their defaults are left out, so a new one changes no old result.
        """
        standard = defaults(self.family.factory)
        changed = {
            key: float(value) if isinstance(value, int) else value
            for key, value in self.family.parameters.items()
            if key not in standard or not np.array_equal(value, standard[key])
        }
        return int(digest(changed), 16)


def digest(value: Any) -> str:
    """Sixteen hexadecimal digits that stand for a value made of dictionaries, lists and scalars."""
    return hashlib.sha256(to_json(value).encode()).hexdigest()[:16]


def _installed(name: str) -> Callable[..., Model]:
    known = entry_points(group="tams_hpc.models")
    if name not in known.names:
        raise InputError(
            f"[model] name {name!r} is no installed model and no 'file.py:function'; "
            f"{suggest(name, sorted(known.names))}"
        )
    factory: Callable[..., Model] = known[name].load()
    return factory


def _from_file(name: str, folder: Path) -> tuple[Callable[..., Model], str]:
    file, _, attribute = name.rpartition(":") if ":" in name else (name, "", "make_model")
    path = (folder / file).resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"[model] name: cannot read {path}: {error.strerror}") from None
    factory = getattr(_run_file(path, source), attribute, None)
    if not callable(factory):
        raise InputError(f"[model] name: {file} defines no function or class {attribute!r}")
    return factory, hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()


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
        raise InputError(f"[model] name: {where} raised {type(error).__name__}: {error}") from error
    return module
