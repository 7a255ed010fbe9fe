"""The kinds of black box: a simulator in Python, a pyREVS model and an external program."""

import difflib
import glob
import inspect
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.base import AnyModel


class BlackBox(AnyModel):
    """A model that offers no equations, but only takes a state one step on."""

    problem_type = "tams_hpc.blackbox.problem:BlackBoxProblem"
    time_unit: str = "time units"
    diagnostic_labels: Mapping[str, str] = MappingProxyType({})
    """What a report's figures call each diagnostic, with its unit. Default: its name."""


class Simulator(BlackBox, ABC):
    """A model that takes a state one step on, in whatever way. It needs no PETSc.

    A state is an array, or anything else that can be pickled. It must hold all that the future of
    a path depends on. The arguments of the constructor are the keys of the job's [model] section.
    """

    perturb: Callable[..., Any] | None = None
    """An optional `perturb(state, rng)`, which slightly changes a state if there is no noise."""
    score: Callable[..., float] | None = None
    """An optional `score(state, time)`, which steers the sampling in place of the coordinate."""
    diagnostics: Callable[..., Mapping[str, float]] | None = None
    """An optional `diagnostics(state)`, which gives a few numbers by name to draw along paths."""
    features: Callable[..., Any] | None = None
    """An optional `features(state)`, which gives the numbers that a score is learned from."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Any:
        """The state from which a trajectory starts. It may be drawn with `rng`."""

    @abstractmethod
    def advance(self, state: Any, time: float, step: float, rng: np.random.Generator) -> Any:
        """The state at `time` + `step`. Any noise is to be drawn from `rng`, during this call."""

    @abstractmethod
    def coordinate(self, state: Any, time: float) -> float:
        """The number that is compared with the job's level."""

    def _exercise(self, step: float) -> None:
        random = np.random.default_rng()
        with suppress(Exception):  # the run will say what is wrong
            state = deepcopy(self.start(random))
            state = self.perturb(state, random) if self.perturb else state
            state = self.advance(state, 0.0, step, random)
            self.coordinate(state, step)
            if self.score:
                self.score(state, step)
            if self.diagnostics:
                self.diagnostics(state)
            if self.features:
                self.features(state)


@dataclass(frozen=True)
class PyrevsModel(BlackBox):
    """A subclass of `pyrevs.core.ForwardModelBaseClass`, and the `params` that it is given."""

    kind: type
    params: Mapping[str, Any]
    _default_level = 0.95  # as pyREVS's own `targetscore`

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


PROGRAM = "program"
FREE_PROGRAM_KEYS = "timeout", "retries", "time_unit"
PROGRAM_KEYS = "command", "start", *FREE_PROGRAM_KEYS

_MOST_RETRIES = 100

_PLACEHOLDER = re.compile(r"\{(\{\w+\})\}|\{(\w+)\}")
"""A name in double braces stands for itself in single ones."""
_OURS = ("restart_in", "restart_out", "time", "step", "seed", "python")


@dataclass(frozen=True)
class Program(BlackBox):
    """A command that reads a state, takes one step, writes a state and prints its coordinate.

    Attributes:
        folder: Where it runs, and what `start` is relative to.
        start: Names or patterns of the states from which trajectories start.
        timeout: The seconds that one call may take.
        retries: How often a call that crashed or timed out is made again.
        parameters: The other keys of [model], each of which is a placeholder in `command`.
    """

    folder: Path
    command: Sequence[str]
    start: Sequence[str]
    timeout: float | None
    retries: int
    parameters: Mapping[str, Any]
    time_unit: str = "time units"

    def __post_init__(self) -> None:
        if self.timeout is not None and self.timeout <= 0:
            raise _fault("timeout", f"must be positive, not {self.timeout:g}")
        if not 0 <= self.retries <= _MOST_RETRIES:
            rule = f"zero or positive, and at most {_MOST_RETRIES}"
            raise _fault("retries", f"must be {rule}, not {self.retries}")
        if not self.start:
            raise _fault("start", "must name at least one state")
        if any("\0" in word for word in (*self.command, *self.start)):
            raise _fault("command", "and start must not hold a null character")
        self._check_placeholders()

    @cached_property
    def placeholders(self) -> set[str]:
        """The names that stand in braces. Those that mean nothing to us are left as they are."""
        return {name for word in self.command for _, name in _PLACEHOLDER.findall(word) if name}

    @cached_property
    def starts(self) -> list[Path]:
        """The states that `start` names, each once, in an order that is the same everywhere."""
        found: list[str] = []
        for pattern in self.start:
            pattern = str(Path(pattern).expanduser())
            is_plain = (self.folder / pattern).exists()
            names = [pattern] if is_plain else glob.glob(pattern, root_dir=self.folder)
            if not names or pattern == ".":
                raise _fault("start", f"names {pattern!r}, but no such state is in {self.folder}")
            found += sorted(names)
        return [self.folder / name for name in dict.fromkeys(found)]

    def words(self, values: Mapping[str, Any]) -> list[str]:
        """The command with its placeholders filled in, from `values` or else the parameters."""
        known = {"python": sys.executable, **self.parameters, **values}

        def fill(found: re.Match[str]) -> str:
            return _text(known[found[2]]) if found[2] in known else found[1] or found[0]

        return [_PLACEHOLDER.sub(fill, word) if "{" in word else word for word in self.command]

    def _check_placeholders(self) -> None:
        known = [*_OURS, *self.parameters]
        for name in sorted(self.placeholders.difference(known)):
            is_shells = any(f"${{{name}}}" in word for word in self.command)
            if not is_shells and (close := difflib.get_close_matches(name.lower(), known, 1, 0.75)):
                escape = f"To keep the braces, write {{{{{name}}}}}"
                raise _fault("command", f"has {{{name}}}; did you mean {{{close[0]}}}? {escape}")
        for name, what in ("restart_in", "reads"), ("restart_out", "writes"):
            if name not in self.placeholders:
                raise _fault("command", f"lacks {{{name}}}, the state that the program {what}")
        for key, value in self.parameters.items():
            if key in _OURS:
                raise _fault(key, f"cannot be set here: the run itself fills in {{{key}}}")
            if key not in self.placeholders:
                close = difflib.get_close_matches(key, PROGRAM_KEYS, 1)
                advice = f"did you mean {close[0]!r}?" if close else "add it, or remove the key"
                raise _fault(key, f"is not used: command has no {{{key}}}; {advice}")
            if not isinstance(value, str | int | float):
                raise _fault(key, "must be a number or text, since it goes into the command")


def programs_in(folder: Path) -> Callable[..., Program]:
    """The factory whose arguments are the keys of [model], for a job in this folder."""
    home = folder.resolve()

    def program(
        command: list[str],
        start: list[str] | str,
        timeout: float | None = None,
        retries: int = 2,
        time_unit: str = "time units",
        **parameters: Any,
    ) -> Program:
        patterns = [start] if isinstance(start, str) else start
        return Program(home, command, patterns, timeout, retries, parameters, time_unit)

    return program


def _text(value: Any) -> str:
    """A whole number has no decimal point, so that a program may read it as an integer."""
    if isinstance(value, bool):
        return str(value).lower()
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def _fault(key: str, words: str) -> InputError:
    return InputError(f"[model] {key} {words}", key=f"model.{key}")
