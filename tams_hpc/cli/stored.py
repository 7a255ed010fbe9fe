"""For the commands that read a stored run, and start no MPI."""

import sys
from pathlib import Path

from ..results.folder import Folder


def open_folder(path: Path) -> Folder:
    """`path` is a run's folder, or the `results.h5` in it."""
    return Folder(path.parent if path.name == "results.h5" else path, warn)


def warn(line: str) -> None:
    print(f"tams: warning: {line}", file=sys.stderr)
