"""What all kinds of model share. Nothing here needs MPI or PETSc."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

REASSIGNED = "_tams_reassigned"
"""The attribute in which a model notes those of its others that were set more than once."""
SOLVER_KIND = "_tams_solver"
"""The attribute in which a model that is set up carries the job's [solver] kind."""


class AnyModel:
    """Something that a job can name as its model."""

    def _ingredients(self) -> dict[str, Any]:
        """What it was made from, and the attributes that were given to it since."""
        return vars(self)

    def _exercise(self, step: float) -> None:
        """Call the user's functions, so that their buffers, counters and caches show themselves."""


class BlackBox(AnyModel):
    """A model that offers no equations, but only takes a state one step on."""

    time_unit: str = "time units"
    diagnostic_labels: Mapping[str, str] = MappingProxyType({})
    """What a report's figures call each diagnostic, with its unit. Default: its name."""


class Picture(NamedTuple):
    """Values on up to two axes. `axes` maps each one's label to its coordinates, x first."""

    values: np.ndarray
    axes: dict[str, np.ndarray]


def split_label(label: str) -> tuple[str, str | None]:
    """The name and the unit in a label like "z (m)"."""
    found = re.fullmatch(r"(.+?) \((.+)\)", label.strip())
    return (found[1], found[2]) if found else (label.strip(), None)
