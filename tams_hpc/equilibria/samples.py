"""What is kept of a bifurcation diagram: numbers only, the same on every rank."""

from dataclasses import dataclass, field
from typing import Literal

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


@dataclass
class Diagram:
    parameter: str
    range: tuple[float, float]
    label: str = ""
    branches: list[list[Sample]] = field(default_factory=list)
    stops: list[Stop] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def special(self, kind: str) -> list[Sample]:
        """The samples of a kind, by rising parameter. One where branches meet is listed once."""
        samples = [sample for branch in self.branches for sample in branch]
        if not samples:
            return []
        near = 1e-5 * np.ptp(self.range), 1e-3 * np.ptp([sample.measure for sample in samples])
        kept: list[Sample] = []
        for sample in sorted((s for s in samples if s.kind == kind), key=lambda s: s.value):
            is_repeat = kind == "branch_point" and any(
                abs(sample.value - other.value) <= near[0]
                and abs(sample.measure - other.measure) <= near[1]
                for other in kept
            )
            if not is_repeat:
                kept.append(sample)
        return kept

    def values(self, kind: str) -> list[float]:
        return [sample.value for sample in self.special(kind)]

    def reaches(self, value: float) -> bool:
        """Whether a branch ends at this value of the parameter."""
        return any(value in (branch[0].value, branch[-1].value) for branch in self.branches)
