"""What a stored run is a run of: its settings and the fingerprints of its models."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from ..compiling.frozen import without_addresses
from ..results.realization import Estimator
from .files import put_text, text_in
from .migration import migrated_header

ROUNDING = 1e-6
"""The values may differ by this on another machine, rank count or release. It is about relative."""
_OF_TIME = {"equations at later times", "coordinate at later times"}


@dataclass(frozen=True)
class Fingerprint:
    """What tells one model from another beside its parameters. It holds no path and no address.

    Attributes:
        chosen: The parameters that are not at their defaults.
        imports: The digest of each local file that the model's file imports, by module name.
        sizes: Those of the unknowns, from which the probe states were made.
        values: For each part of the model, numbers that stand for its values at those states.
            It is empty until the model has been set up.
        code: For a model made in Python, digests of its functions and of the values that they
            read, and which "python" compiled them.
        files: For a black box, digests of the files that it reads, as far as they are known.
    """

    chosen: Sequence[str] = ()
    imports: Mapping[str, str] = field(default_factory=dict)
    sizes: Sequence[float] = ()
    values: Mapping[str, Sequence[float]] = field(default_factory=dict)
    code: Mapping[str, str] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)

    def completed_by(self, new: "Fingerprint") -> "Fingerprint":
        """The stored fingerprint, with what a `new` one of the same model has besides."""
        if not self.values:
            return new
        values, files = {**new.values, **self.values}, {**new.files, **self.files}
        sizes = [*self.sizes, *new.sizes[len(self.sizes) :]]
        return replace(self, sizes=sizes, values=values, files=files)

    def differences(self, stored: "Fingerprint") -> Iterator[str]:
        """How this model differs from the `stored` one, as far as both are known."""
        if not stored.values:  # no realization has been shown to belong to it
            return
        for name in sorted(self.imports.keys() | stored.imports.keys()):
            if self.imports.get(name) != stored.imports.get(name):
                yield f"the file {name}, which the model imports, has changed"
        for name, mine in self.files.items():
            if stored.files.get(name, mine) != mine:
                yield f"{name} has changed"
        if self.code.get("python") == stored.code.get("python"):
            places = [p for p, mine in self.code.items() if stored.code.get(p, mine) != mine]
            if places:
                yield f"{', '.join(places[:3])} is not what it was"
        if self.values.keys() & _OF_TIME - stored.values.keys():
            yield "the model gets the time, which it did not in that run"
        if changed := changed_parts(self.values, stored.values):
            yield f"the model gives other values for its {', '.join(changed)}"


def changed_parts(
    values: Mapping[str, Sequence[float]], stored: Mapping[str, Sequence[float]]
) -> list[str]:
    """The parts that both have, and whose values differ by more than rounding."""
    return [
        part
        for part in values
        if part in stored
        and not (
            len(values[part]) == len(stored[part])
            and np.allclose(values[part], stored[part], rtol=0, atol=ROUNDING)
        )
    ]


_FREE_SECTIONS = ("parallel", "slurm", "branch")
_FREE_KEYS = ("sampling.realizations", "sampling.relative_error", "solver.check_stability")


def is_free(name: str, model_keys: Collection[str] = ()) -> bool:
    """Whether "section.key" may change between the launches of a run: no realization feels it.

    `model_keys` are the keys of [model] for which that holds.
    """
    section, _, key = name.partition(".")
    return (
        section in _FREE_SECTIONS
        or name in _FREE_KEYS
        or (section == "model" and key in model_keys)
    )


def to_json(value: Any) -> str:
    """An object that JSON does not have is given by a text that is the same in every process."""

    def plain(other: Any) -> Any:
        if isinstance(other, np.ndarray | np.generic):
            return other.tolist()
        if isinstance(other, set | frozenset) and any(isinstance(each, str) for each in other):
            return sorted(other, key=str)
        return getattr(other, "__qualname__", None) or without_addresses(str(other))

    return json.dumps(value, sort_keys=True, default=plain)


def digest(value: Any) -> str:
    """Sixteen hexadecimal digits that stand for a value made of dictionaries, lists and scalars."""
    return hashlib.sha256(to_json(value).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Header:
    """The settings and the models of a run. Each attribute is stored as JSON.

    Attributes:
        settings: For each point, every key by section.
        swept: For each point, the values that the sweep gives it.
        model_sources: For each point, the SHA-256 digest of the model's file, if there is one.
        versions: Of the libraries with which the run began.
        fingerprints: For each point, the fingerprint of its model.
        estimators: For each point, how to read its realizations.
        run: Tells this run from any other that its folder has held.
    """

    settings: list[dict[str, dict[str, Any]]]
    swept: list[dict[str, Any]]
    model_sources: list[str | None]
    versions: dict[str, str]
    fingerprints: list[Fingerprint]
    estimators: list[Estimator]
    run: str = ""

    def write(self, file: h5py.File) -> None:
        for name, value in asdict(self).items():
            put_text(file, name, to_json(value))

    @classmethod
    def read(cls, file: h5py.File) -> "Header":
        stored = {
            name: json.loads(text_in(file[name]))
            for name in cls.__dataclass_fields__
            if name in file
        }
        values = migrated_header(stored)
        for name, kind in ("fingerprints", Fingerprint), ("estimators", Estimator):
            values[name] = [kind(**each) for each in values[name]]
        return cls(**{name: values[name] for name in cls.__dataclass_fields__})

    def continuing(self, stored: "Header") -> "Header":
        """The header of this run, which began as `stored`, and keeps what that knew."""
        pairs = zip(stored.fingerprints, self.fingerprints, strict=True)
        fingerprints = [old.completed_by(new) for old, new in pairs]
        return replace(self, versions=stored.versions, fingerprints=fingerprints, run=stored.run)

    def differences(self, stored: "Header", free: Collection[str] = ()) -> Iterator[str]:
        """How this run differs from `stored` in anything but the model's `free` keys."""
        if len(self.settings) != len(stored.settings):
            yield f"the sweep has {len(self.settings)} points, not {len(stored.settings)}"
            return
        if self.model_sources != stored.model_sources:
            yield "the model's file has changed"
        for n, new in enumerate(json.loads(to_json(self.settings))):
            mine = self.fingerprints[n]
            changed = list(_changed_keys(new, stored.settings[n], mine.chosen, free))
            yield from changed or mine.differences(stored.fingerprints[n])


def _changed_keys(
    new: dict[str, dict[str, Any]],
    old: dict[str, dict[str, Any]],
    chosen: Sequence[str],
    free: Collection[str],
) -> Iterator[str]:
    """The keys that differ, in words. `chosen` are the model's that are not at their defaults.

    Any other key that the stored run lacks came with a later release, whose default keeps the old
    behaviour.
    """
    for section, table in new.items():
        before = old.get(section, {})
        for key in sorted(table.keys() | before.keys()):
            name = f"{section}.{key}"
            if key not in before:
                if (section == "model" and key in chosen) or section == "forcing":
                    yield f"{name} is {table[key]!r}, which that run does not set"
            elif key not in table:
                if section in ("model", "forcing"):
                    yield f"{name} is not set, which is {before[key]!r} in that run"
            elif name == "basis.check_paths" and _is_sized(table):
                continue
            elif not is_free(name, free) and table[key] != before[key]:
                yield f"{name} is {table[key]!r}, not {before[key]!r}"


def _is_sized(basis: dict[str, Any]) -> bool:
    """Whether the job says how large its basis is. If not, the check of the basis does."""
    return isinstance(basis["rank"], int) or basis["tolerance"] is not None
