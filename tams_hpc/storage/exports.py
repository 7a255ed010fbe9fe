"""The files that `branch` and `path` write for their users. The product never reads them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from . import files
from .header import to_json


def write_diagram(
    path: Path,
    attributes: Mapping[str, Any],
    texts: Mapping[str, Any],
    special: Mapping[str, Sequence[float]],
    branches: Sequence[Mapping[str, Any]],
) -> None:
    """`texts` are stored as JSON. docs/bifurcations.md gives the layout."""
    with files.create(path, "diagram") as file:
        file.attrs.update(attributes)
        file.update({name: to_json(value) for name, value in texts.items()})
        file.update({name: np.array(values) for name, values in special.items()})
        for number, columns in enumerate(branches):
            group = file.create_group(f"branches/{number}")
            for name, values in columns.items():
                if name == "diagnostics":
                    group.update({f"{name}/{key}": each for key, each in values.items()})
                else:
                    group[name] = values.tolist() if name == "kind" else values


@contextmanager
def instanton_file(
    path: Path, dt: float, noise: np.ndarray, series: Mapping[str, np.ndarray]
) -> Iterator[h5py.File]:
    """The file, for the caller to add its "states". docs/path.md gives the layout."""
    with files.create(path, "most likely path") as file:
        file.attrs.update(noise_norm=np.linalg.norm(noise), step=dt)
        file["noise"] = noise
        file.update({f"series/{name}": values for name, values in series.items()})
        yield file
