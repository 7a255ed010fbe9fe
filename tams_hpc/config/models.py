"""The model that a job has chosen, with its parameters and its identity."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any

import numpy as np

from ..storage.header import Fingerprint, digest
from ..system.family import Family
from .keys import bind, defaults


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
        unkeyed: The parameters that say only where the model is, and how to call it.
        free: Those among them that may change between the launches of a run.
    """

    name: str
    family: Family
    source: str | None = None
    imports: Mapping[str, str] = field(default_factory=dict)
    package: Mapping[str, str] = field(default_factory=dict)
    code: Mapping[str, str] | None = None
    unkeyed: Collection[str] = ()
    free: Collection[str] = ()

    def overriding(self, attributes: Mapping[str, Any]) -> "ModelChoice":
        """The model with some attributes replaced, such as its `score`."""
        if not attributes:
            return self
        family = replace(self.family, attributes=attributes)
        return replace(self, family=family, code={})

    @cached_property
    def kind(self) -> Any:
        """The `Problem` class of this kind of model."""
        kind = self.family.describe().problem_type
        return resolve_name(kind) if isinstance(kind, str) else kind

    @property
    def parameter_hash(self) -> int:
        """The parameters' part of the noise key.

        Parameters at their defaults are left out, so a new one changes no old result. So are the
        `unkeyed` ones.
        """
        return int(digest(self._chosen), 16)

    @property
    def fingerprint(self) -> Fingerprint:
        """The part of the fingerprint that is known before the model is set up."""
        return Fingerprint(sorted(self._chosen), dict(self.imports), code=self.code or {})

    @property
    def identity(self) -> str:
        """A digest of the name, the parameters and the files, under which set-up is stored."""
        files = self.source, self.imports, self.package, self.code
        return digest([self.name, *files, self.parameter_hash])

    @property
    def origin(self) -> list[Any]:
        """The name and the digests of the code, which all points of a sweep share."""
        keys = {f"model.{key}" for key in self.family.parameters}
        code = {place: each for place, each in (self.code or {}).items() if place not in keys}
        return [self.name, self.source, self.imports, self.package, code]

    @cached_property
    def _chosen(self) -> dict[str, Any]:
        standard = defaults(self.family.factory)
        return {
            key: float(value) if isinstance(value, int) else value
            for key, value in self.family.parameters.items()
            if (key not in standard or not np.array_equal(value, standard[key]))
            and key not in self.unkeyed
        }


def is_continuous(family: Family, key: str) -> bool:
    """Whether a parameter takes any number near its value. A whole number may be a count."""
    value, optional = family.parameters[key], defaults(family.factory)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    needed = {name: each for name, each in family.parameters.items() if name not in optional}
    try:
        bind("model", family.factory, needed | (changed := {key: float(value) + 1e-6}))
        if isinstance(value, numbers.Integral):
            family.describe(**changed)
    except Exception:
        return False
    finally:
        family.describe()
    return True
