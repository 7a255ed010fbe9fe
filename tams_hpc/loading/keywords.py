"""A job that is given in Python: a model, and keys with no sections."""

import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..config.keys import brief, plain, suggest
from ..config.models import ModelChoice
from ..config.settings import KEYWORDS
from ..config.sweep import Sweep, expand
from ..errors import InputError
from ..model.base import AnyModel
from .models import forget_model_files, model_like, model_made_by, model_named


@dataclass(frozen=True)
class PythonJob:
    """What `Job` and `estimate` were given.

    Attributes:
        model: A model, a function or class that makes one, or a [model] name.
        values: By "section.key".
        swept: The lists of a sweep, by "section.key".
        functions: A `coordinate` or a `score` to replace the model's own.
    """

    model: AnyModel | Callable[..., Any] | str
    values: Mapping[str, Any]
    swept: Mapping[str, Any]
    functions: Mapping[str, Any]

    def __str__(self) -> str:
        name = getattr(self.model, "__name__", type(self.model).__name__)
        keys = (f"{key}={brief(value)}" for key, value in {**self.values, **self.swept}.items())
        return ", ".join([self.model if isinstance(self.model, str) else name, *keys])

    @classmethod
    def of(
        cls, caller: str, model: Any, keys: Mapping[str, Any], parameters: Any, sweep: Any
    ) -> "PythonJob":
        """`caller` is what the messages say was given these."""
        keys = dict(keys)
        forcing = {} if keys.get("forcing") is None else keys["forcing"]
        keys.pop("forcing", None)
        for name, given in ("parameters", parameters), ("sweep", sweep), ("forcing", forcing):
            if not isinstance(given, Mapping):
                raise InputError(f"{name} must be a dictionary by key, not {brief(given)}")
        functions = {key: keys[key] for key in ("coordinate", "score") if callable(keys.get(key))}
        values = {f"model.{key}": value for key, value in parameters.items()}
        values |= {f"forcing.{key}": value for key, value in forcing.items()}
        for key in (key for key in keys if key not in functions):
            if key not in KEYWORDS:
                advice = suggest(key, [*KEYWORDS, "forcing"])
                raise InputError(f"{caller} has no key {key!r}; {advice}")
            values[KEYWORDS[key]] = keys[key]
        swept = {_with_section(key): plain(each) for key, each in sweep.items()}
        return cls(model, values, swept, functions)

    def changed(self, values: Mapping[str, Any]) -> "PythonJob":
        """A copy of this job with other values, by "section.key"."""
        return replace(self, values={**self.values, **values})

    def expand(self, sweep: bool = True, steady: bool = False) -> Sweep:
        """The job's parameter points, as `JobFile.expand` gives them."""
        tables: dict[str, dict[str, Any]] = {}
        for name, value in self.values.items():
            section, key = name.split(".", 1)
            tables.setdefault(section, {})[key] = value
        if isinstance(self.model, str):
            forget_model_files()
        return expand(tables, self.swept if sweep else {}, self._choose, steady)

    def locating(self) -> AbstractContextManager[None]:
        """A block that leaves messages alone: there is no file and line to put before them."""
        return nullcontext()

    def _choose(self, table: Mapping[str, Any]) -> ModelChoice:
        if isinstance(self.model, str | os.PathLike) and str(self.model).endswith(".toml"):
            raise InputError(f"{self.model} is a job file, and no model; give it to Job.load")
        if isinstance(self.model, str):
            choice = model_named({"name": self.model, **table}, Path())
        elif isinstance(self.model, AnyModel):
            choice = model_like(self.model, table)
        elif callable(self.model):
            choice = model_made_by(self.model, table)
        else:
            raise no_model(self.model)
        return choice.overriding(self.functions)


def _with_section(key: str) -> str:
    """A bare key is the model's if no other section has it."""
    return key if "." in key else KEYWORDS.get(key, f"model.{key}")


def no_model(model: Any) -> InputError:
    kinds = "a tams_hpc.SDE or a tams_hpc.Model or a tams_hpc.Simulator"
    return InputError(f"the model must be {kinds}, not {brief(model)}")
