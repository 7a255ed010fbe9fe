"""What is drawn of a state. Importing this starts no MPI."""

import re
from typing import NamedTuple

import numpy as np


class Picture(NamedTuple):
    """Values on up to two axes. `axes` maps each one's label to its coordinates, x first."""

    values: np.ndarray
    axes: dict[str, np.ndarray]


def split_label(label: str) -> tuple[str, str | None]:
    """The name and the unit in a label like "z (m)"."""
    found = re.fullmatch(r"(.+?) \((.+)\)", label.strip())
    return (found[1], found[2]) if found else (label.strip(), None)
