"""What all kinds of model share. Nothing here needs MPI or PETSc."""

import re
from typing import Any, ClassVar, NamedTuple

import numpy as np

REASSIGNED = "_tams_reassigned"
"""The attribute in which a model notes those of its others that were set more than once."""


class AnyModel:
    """Something that a job can name as its model.

    Attributes:
        problem_type: The `Problem` of this kind of model, or its name as "module:Class".
    """

    problem_type: ClassVar[Any]
    _default_level: ClassVar[float | None] = None

    def _ingredients(self) -> dict[str, Any]:
        """What it was made from, and the attributes that were given to it since."""
        return vars(self)

    def _takes_time(self) -> bool:
        """Whether its steps or its coordinate are known to depend on the time."""
        return False

    def _exercise(self, step: float) -> None:
        """Call the user's functions, so that their buffers, counters and caches show themselves."""


class Picture(NamedTuple):
    """Values on up to two axes. `axes` maps each one's label to its coordinates, x first."""

    values: np.ndarray
    axes: dict[str, np.ndarray]


def split_label(label: str) -> tuple[str, str | None]:
    """The name and the unit in a label like "z (m)"."""
    found = re.fullmatch(r"(.+?) \((.+)\)", label.strip())
    return (found[1], found[2]) if found else (label.strip(), None)
