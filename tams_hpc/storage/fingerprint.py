"""Which model stored work belongs to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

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
        """This stored one, with what a `new` one of the same model has besides."""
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
