"""A black box that is an external program: `[model] name = "program"`."""

import difflib
import glob
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..model.base import BlackBox

NAME = "program"
OWN_KEYS = ("command", "start", "timeout", "retries", "time_unit")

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
                close = difflib.get_close_matches(key, OWN_KEYS, 1)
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
