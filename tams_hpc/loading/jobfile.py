"""Reading a job file as people save it, with `--set` applied."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from ..config.keys import MOST_FILE_BYTES, MOST_POINTS, brief, plain
from ..config.sweep import Sweep, expand
from ..errors import InputError
from .models import forget_model_files, model_named

_AS_MEANT = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
"""A byte that is no Unicode is a letter of Windows, and a no-break space is a space."""
_AS_MEANT[0xA0] = _AS_MEANT[0xDCA0] = " "


@dataclass(frozen=True)
class JobFile:
    """The text of a job file, and the `section.key=value` overrides of the command line."""

    path: Path
    text: str
    overrides: Sequence[str] = ()

    def __str__(self) -> str:
        return ", ".join([str(self.path), *self.overrides])

    @classmethod
    def read(cls, path: Path, overrides: Sequence[str] = ()) -> "JobFile":
        try:
            with path.open("rb") as file:
                raw = file.read(MOST_FILE_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot read the job file {path}: {error.strerror}") from None
        if len(raw) > MOST_FILE_BYTES:
            raise InputError(
                f"the job file {path} is larger than the limit of {MOST_FILE_BYTES:,} bytes; a "
                f"[sweep] may have {MOST_POINTS:,} points, and a model can read data from a file"
            )
        try:
            text = raw.decode(json.detect_encoding(raw), "surrogateescape").translate(_AS_MEANT)
        except UnicodeDecodeError as error:
            raise InputError(f"cannot read the job file {path}: {error}") from None
        return cls(path, re.sub("\r\n?", "\n", text).rstrip("\x1a"), overrides)

    def expand(self, sweep: bool = True, steady: bool = False) -> Sweep:
        """Check everything.

        Args:
            sweep: If false, the job is the one point that its other keys give.
            steady: Whether only steady states are wanted, so that no horizon or step is needed.
        """
        tables = self._tables()
        swept = _flatten(tables.pop("sweep", {}))
        for override in self.overrides:
            section, key, value = _parse_override(override)
            if section == "sweep":
                swept[key] = value
            else:
                tables.setdefault(section, {})[key] = value
                swept.pop(f"{section}.{key}", None)
        forget_model_files()
        choose = partial(model_named, folder=self.path.parent)
        with self.locating():
            return expand(tables, swept if sweep else {}, choose, steady)

    @property
    def model_name(self) -> object:
        """The model's name as the file gives it, unchecked."""
        return self._tables().get("model", {}).get("name")

    def changed(self, values: Mapping[str, Any]) -> "JobFile":
        """A copy of this job with other values, by "section.key"."""
        texts = [f"{name}={_as_toml(name, plain(value))}" for name, value in values.items()]
        return replace(self, overrides=[*self.overrides, *texts])

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Put the file and the line before the message of an error that has a key."""
        try:
            yield
        except InputError as error:
            if error.key is not None:
                error.args, error.key = (f"{self._place(error.key)}: {error}",), None
            raise

    def _tables(self) -> dict[str, Any]:
        try:
            tables = tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(self._syntax_message(str(error))) from None
        except (RecursionError, ValueError):
            raise InputError(f"{self.path}: a value is too long, or nested too deeply") from None
        for name, table in tables.items():
            if not isinstance(table, dict):
                place = self._place(name)
                raise InputError(f"{place}: {name!r} must stand under a section, such as [model]")
        return tables

    def _syntax_message(self, message: str) -> str:
        lines = self.text.split("\n")
        found = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
        number = int(found[1]) if found and found[1] else len(self.text.rstrip().split("\n"))
        line, cause = (
            lines[number - 1].split("#")[0].strip(),
            message[: found.start() if found else None],
        )
        if re.search(r"=\s*[-+]?\d+,\d", line):
            cause = "write decimals with a point, and no separator between thousands"
        elif re.search("[“”„‘’]", line):
            cause = 'use straight quotes, "like these"'
        elif re.search(r"=\s*[-+]?(\.\d|\d+\.(?!\d))", line):
            cause = "a decimal point needs a digit on each side"
        elif re.search(r"=\s*[A-Za-z]", line) and cause == "Invalid value":
            cause = "text needs quotes, and true and false are in lower case"
        return f"{self.path}:{number}: cannot read {line!r}: {cause}"

    def _place(self, name: str) -> str:
        """Where "section.key" is given, or else the nearest table that it would be in."""
        wider = _enclosing(name)
        keys = [each for each in wider if "." in each]
        for override in reversed(self.overrides):
            if override.removeprefix("sweep.").partition("=")[0] in keys:
                return f"--set {override}"
        current, found = "", dict[str, int]()
        for number, line in enumerate(self.text.split("\n"), 1):
            if heading := re.match(r"\s*\[\s*([A-Za-z_][^\]]*?)\s*\]", line):
                current = given = heading[1]
            elif assignment := re.match(r"""\s*["']?([\w.-]+)["']?\s*=""", line):
                given = f"{current}.{assignment[1]}".lstrip(".")
            else:
                continue
            for each in _enclosing(given) if current != "sweep" else [given]:
                found.setdefault(each, number)
        for candidate in *(f"sweep.{each}" for each in keys), *wider:
            if candidate in found:
                return f"{self.path}:{found[candidate]}"
        return str(self.path)


def _enclosing(name: str) -> list[str]:
    """A name and those that enclose it, such as "a.b.c", "a.b" and "a"."""
    return [name.rsplit(".", cut)[0] for cut in range(name.count(".") + 1)]


def _parse_override(override: str) -> tuple[str, str, Any]:
    found = re.fullmatch(r"\s*(\w+)\.([^=]+?)\s*=\s*(.*)", override, re.DOTALL)
    if not found:
        raise InputError(f"--set {override}: write it as section.key=value, like model.beta=0.21")
    section, key, text = found.groups()
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (RecursionError, ValueError):
        try:
            value = float(text)
        except ValueError:
            value = text  # the shell has taken its quotes
    return section, key.strip("\"'"), value


def _as_toml(name: str, value: Any) -> str:
    """A value as an override gives it, on one line."""
    if isinstance(value, list):
        return f"[{', '.join(_as_toml(name, each) for each in value)}]"
    if isinstance(value, dict):
        pairs = (f"{_as_toml(name, key)} = {_as_toml(name, each)}" for key, each in value.items())
        return f"{{{', '.join(pairs)}}}"
    try:
        return tomli_w.dumps({"value": value}).partition("=")[2].strip()
    except TypeError:
        raise InputError(f"{name} is {brief(value)}, which a job file cannot hold") from None


def _flatten(sweep: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads an unquoted model.beta as a table within a table."""
    flat: dict[str, Any] = {}
    for name, values in sweep.items():
        flat |= (
            {f"{name}.{k}": v for k, v in _flatten(values).items()}
            if isinstance(values, dict)
            else {name: values}
        )
    return flat
