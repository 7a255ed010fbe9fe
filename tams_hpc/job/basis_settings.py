"""The [basis] section."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BasisSettings:
    pass
