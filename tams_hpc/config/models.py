"""Finding the model that a job names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..bindings import BINDINGS, missing_bindings
from ..blackbox import models
from ..blackbox.models import as_factory
from ..errors import InputError, TamsError
from ..loading.identity import _entry_points, _top, imported_files, own_packages
from ..loading.model_files import from_file
from ..model.base import AnyModel, BlackBox
from ..model.family import Family, factory_of, parameters_of
from ..storage.header import Fingerprint, digest
from .keys import bind, defaults, suggest


@dataclass(frozen=True)
class ModelChoice:
    """A model and its parameters.

    Attributes:
        source: The SHA-256 digest of the file that defines the model, if the job names a file.
        imports: The same for each local file that this one imports.
        package: The same for the files of an installed model. A new release may change them and
            leave the model alone, so they make its set-up be computed again, and bar no run.
        code: None unless the model was made in Python. Then its `code_digests`, once a folder
            needs them.
        folder: What the job's file names are relative to.
    """

    name: str
    family: Family
    source: str | None = None
    imports: Mapping[str, str] = field(default_factory=dict)
    package: Mapping[str, str] = field(default_factory=dict)
    code: Mapping[str, str] | None = None
    folder: Path = Path()

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path) -> "ModelChoice":
        """The model of a `[model]` section. A file is looked for relative to `folder`."""
        given = dict(table)
        name = given.pop("name", None)
        if not isinstance(name, str):
            raise InputError(
                '[model] needs a name, such as "ocean2d" or "my_model.py:make_model"', key="model"
            )
        found: Found
        if name == models.NAME:
            found = models.programs_in(folder), {}
        else:
            found = from_file(name, folder, own_packages()) if ".py" in name else _installed(name)
        factory = as_factory(found[0])
        family = Family(factory, bind("model", factory, given))
        return cls(name, family, folder=folder, **found[1])._tried()

    @classmethod
    def from_factory(
        cls, factory: Callable[..., AnyModel], given: Mapping[str, Any]
    ) -> "ModelChoice":
        """The model that a function or a class of the user's script makes."""
        name = getattr(factory, "__name__", type(factory).__name__)
        factory = as_factory(factory)
        return cls(name, Family(factory, bind("model", factory, given)), code={})._tried()

    @classmethod
    def from_instance(cls, model: AnyModel, changes: Mapping[str, Any]) -> "ModelChoice":
        """A model made in Python, with `changes` to its parameters."""
        family = Family(factory_of(model), parameters_of(model))
        if changes and not family.parameters:
            raise InputError(
                f"the model has no parameter {min(changes)!r} to set or sweep; in its place, give "
                "a function that takes the parameter and returns the model"
            )
        choice = cls(type(model).__name__, family, code={})
        if not changes:
            return choice
        optional = defaults(family.factory)
        needed = {key: value for key, value in family.parameters.items() if key not in optional}
        bound = bind("model", family.factory, {**needed, **changes})
        return replace(choice, family=family.at(**{key: bound[key] for key in changes}))._tried()

    def overriding(self, attributes: Mapping[str, Any]) -> "ModelChoice":
        """The model with some attributes replaced, such as its `score`."""
        if not attributes:
            return self
        family = replace(self.family, attributes=attributes)
        return replace(self, family=family, code={})

    def _tried(self) -> "ModelChoice":
        try:
            self.family.describe()
        except InputError as error:
            error.key = error.key or "model"
            raise
        except TamsError:
            raise
        except Exception as error:
            raise InputError(
                f"[model] name: {self.name} raised {type(error).__name__}: {error}",
                key="model.name",
            ) from error
        return self

    @cached_property
    def is_black_box(self) -> bool:
        return isinstance(self.family.describe(), BlackBox)

    @property
    def parameter_hash(self) -> int:
        """The parameters' part of the noise key.

        Parameters at their defaults are left out, so a new one changes no old result. So are the
        keys that say where a program is, and how to call it.
        """
        return int(digest(self._chosen), 16)

    @property
    def fingerprint(self) -> Fingerprint:
        """As much of it as is known before the model is set up."""
        return Fingerprint(sorted(self._chosen), dict(self.imports), code=self.code or {})

    @property
    def identity(self) -> str:
        """A digest of the name, the parameters and the files, under which set-up is stored."""
        files = self.source, self.imports, self.package, self.code
        return digest([self.name, *files, self.parameter_hash])

    @cached_property
    def _chosen(self) -> dict[str, Any]:
        standard = defaults(self.family.factory)
        return {
            key: float(value) if isinstance(value, int) else value
            for key, value in self.family.parameters.items()
            if (key not in standard or not np.array_equal(value, standard[key]))
            and not (self.name == models.NAME and key in models.OWN_KEYS)
        }


Found = tuple[Callable[..., AnyModel], dict[str, Any]]
"""A model's factory, and the digests of its files as the keywords of a `ModelChoice`."""


@cache
def _installed(name: str) -> Found:
    known = _entry_points()
    if name not in known.names:
        raise InputError(
            f"[model] name {name!r} is no installed model and no 'file.py:function'; "
            f"{suggest(name, sorted({*known.names, models.NAME}))}",
            key="model.name",
        )
    module = known[name].module
    files = imported_files(f"import {module}".encode(), lambda each, _: _top(each) == _top(module))
    try:
        return known[name].load(), {"package": files}
    except ModuleNotFoundError as error:
        if error.name in BINDINGS:
            raise TamsError(f"the model {name} cannot run: {missing_bindings()}") from None
        raise
