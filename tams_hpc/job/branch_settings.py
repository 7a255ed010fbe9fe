"""The [branch] section."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BranchSettings:
    pass
