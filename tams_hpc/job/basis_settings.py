"""The [basis] section. docs/projection.md describes every key."""

from dataclasses import dataclass

from .keys import require


@dataclass(frozen=True)
class BasisSettings:
    rank: int | None = None
    tolerance: float | None = None
    near_saddle: bool = False
    check_paths: int = 8

    def __post_init__(self) -> None:
        rank, tolerance, paths = self.rank, self.tolerance, self.check_paths
        require(rank is None or rank >= 2, "basis", "rank", "at least 2", rank)
        is_reachable = tolerance is None or 1e-12 <= tolerance < 1
        require(is_reachable, "basis", "tolerance", "at least 1e-12 and below 1", tolerance)
        require(paths >= 0, "basis", "check_paths", "zero or positive", paths)
