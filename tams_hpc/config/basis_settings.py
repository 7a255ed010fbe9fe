"""The [basis] section. docs/projection.md describes every key."""

from dataclasses import dataclass
from typing import Literal

from .keys import require


@dataclass(frozen=True)
class BasisSettings:
    kind: Literal["lyapunov", "path"] = "lyapunov"
    rank: int | Literal["auto"] | None = None
    tolerance: float | None = None
    near_saddle: bool = False
    check_paths: int = 8

    def __post_init__(self) -> None:
        rank, tolerance, paths = self.rank, self.tolerance, self.check_paths
        require(not isinstance(rank, int) or rank >= 2, "basis", "rank", "at least 2", rank)
        is_reachable = tolerance is None or 1e-12 <= tolerance < 1
        require(is_reachable, "basis", "tolerance", "at least 1e-12 and below 1", tolerance)
        require(paths >= 0, "basis", "check_paths", "zero or positive", paths)

    @property
    def is_automatic(self) -> bool:
        """Whether the tipping test picks the rank. A path basis has no tolerance to do so."""
        return self.rank == "auto" or (self.rank is None and self.kind == "path")
