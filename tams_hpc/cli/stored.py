"""For the commands that read a stored run, and start no MPI."""

import sys
from pathlib import Path

from ..storage.folder import Folder, run_folder


def open_folder(path: Path) -> Folder:
    return Folder(run_folder(path), warn)


def warn(line: str) -> None:
    print(f"tams: warning: {line}", file=sys.stderr)
