"""A black box that was written for pyREVS. It is known by its base class, with no import."""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..model.base import BlackBox


@dataclass(frozen=True)
class PyrevsModel(BlackBox):
    """A subclass of `pyrevs.core.ForwardModelBaseClass`, and the `params` that it is given."""

    kind: type
    params: Mapping[str, Any]

    def overrides(self, method: str) -> bool:
        return getattr(self.kind, method, None) is not getattr(_base(self.kind), method, None)


def as_factory(target: Callable[..., Any]) -> Callable[..., Any]:
    """`target` itself or, if it is a pyREVS model, a factory that takes its parameters."""
    if isinstance(target, type) and _base(target, "pytams"):
        raise InputError(
            f"{target.__name__} was written for pyTAMS 1.0, which has since become pyREVS. Models "
            "of pyREVS 1.1 and later run unchanged: derive it from "
            "pyrevs.core.ForwardModelBaseClass, whose params are the keys of [model] alone",
            key="model.name",
        )
    if not isinstance(target, type) or _base(target) is None:
        return target
    if inspect.isabstract(target):
        lacking = ", ".join(sorted(getattr(target, "__abstractmethods__", ())))
        raise InputError(f"the pyREVS model {target.__name__} lacks {lacking}", key="model.name")
    kind = target

    def factory(**given: Any) -> PyrevsModel:
        params: dict[str, Any] = {}
        for name in sorted(given, key=lambda name: name.count(".")):  # a sweep has "table.key"
            *tables, key = name.split(".")
            inner = params
            for table in tables:
                inner = inner.setdefault(table, {})
            inner[key] = deepcopy(given[name])
        return PyrevsModel(kind, params)

    return factory


def _base(kind: type, package: str = "pyrevs") -> type | None:
    theirs = (each for each in kind.__mro__ if each.__module__.partition(".")[0] == package)
    return next((each for each in theirs if each.__name__ == "ForwardModelBaseClass"), None)
