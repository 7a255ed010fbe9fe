"""What is kept of a bifurcation diagram: numbers only, the same on every rank."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

Kind = Literal["regular", "fold", "hopf", "branch_point"]


@dataclass(frozen=True)
class Sample:
    """A steady state on a branch. `value` and `measure` are its place in the figure."""

    value: float
    measure: float
    diagnostics: dict[str, float]
    eigenvalues: np.ndarray
    kind: Kind

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.eigenvalues.real > 0))


@dataclass(frozen=True)
class Stop:
    """Where and why a branch ends inside the range."""

    value: float
    measure: float
    reason: str


def columns_of(samples: list[Sample]) -> dict[str, Any]:
    """A branch as arrays. Rows of eigenvalues are filled up with NaN."""
    most = max(len(sample.eigenvalues) for sample in samples)
    eigenvalues = np.full((len(samples), most), complex(np.nan, np.nan))
    for row, sample in zip(eigenvalues, samples, strict=True):
        row[: len(sample.eigenvalues)] = sample.eigenvalues
    rows = [sample.diagnostics for sample in samples]
    return {
        "parameter": np.array([sample.value for sample in samples]),
        "measure": np.array([sample.measure for sample in samples]),
        "unstable": np.array([sample.unstable for sample in samples]),
        "kind": np.array([sample.kind for sample in samples]),
        "eigenvalues": eigenvalues,
        "diagnostics": {name: np.array([row[name] for row in rows]) for name in rows[0]},
    }


@dataclass
class Diagram:
    """The branches over a range of one parameter. `label` names their measure."""

    parameter: str
    range: tuple[float, float]
    label: str = ""
    branches: list[list[Sample]] = field(default_factory=list)
    stops: list[Stop] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def special(self, kind: str) -> list[Sample]:
        """The samples of a kind, by rising parameter. One that branches share is listed once."""
        measures = [sample.measure for branch in self.branches for sample in branch]
        near = 1e-5 * np.ptp(self.range), 1e-3 * np.ptp(measures or [0.0])
        kept: list[Sample] = []
        for branch in self.branches:
            kept += [
                sample
                for sample in branch
                if sample.kind == kind
                and not any(
                    abs(sample.value - other.value) <= near[0]
                    and abs(sample.measure - other.measure) <= near[1]
                    for other in kept
                )
            ]
        return sorted(kept, key=lambda sample: sample.value)

    def values(self, kind: str) -> list[float]:
        return [sample.value for sample in self.special(kind)]

    def reaches(self, value: float) -> bool:
        """Whether a branch ends at this value of the parameter."""
        return any(value in (branch[0].value, branch[-1].value) for branch in self.branches)
