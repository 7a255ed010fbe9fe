"""The [branch] section. docs/bifurcations.md describes every key."""

from dataclasses import dataclass

from .keys import require


@dataclass(frozen=True)
class BranchSettings:
    parameter: str | None = None
    range: tuple[float, ...] | None = None
    max_step: float = 0.05
    max_points: int = 500
    eigenvalues: int = 8

    def __post_init__(self) -> None:
        if self.range is not None:
            is_pair = len(self.range) == 2 and self.range[0] != self.range[1]
            rule = "two different numbers, like [-0.5, 0.5]"
            require(is_pair, "branch", "range", rule, list(self.range))
        step = self.max_step
        require(1e-6 <= step <= 1, "branch", "max_step", "between 1e-6 and 1", step)
        require(self.max_points > 0, "branch", "max_points", "positive", self.max_points)
        require(self.eigenvalues >= 2, "branch", "eigenvalues", "at least 2", self.eigenvalues)
