"""Reading from a file system that fails now and then, as those of clusters do.

On NFS, a file that another task has just replaced gives ESTALE, and a busy server gives EIO. Such
an error says nothing about the file. So it is never taken to mean that a file is missing or
damaged: the read is tried again, and if it still fails, the work stops with all files as they are.
"""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ..errors import InputError, TamsError

T = TypeVar("T")

PAUSES = (0.0, 0.05, 0.2, 0.5, 1.0, 2.0, 4.0)
"""The seconds before each further try."""

ABSENT = (FileNotFoundError, NotADirectoryError)


class StorageError(TamsError):
    """The file system fails to write or to read."""


def patiently(path: Path, read: Callable[[], T]) -> T:
    """What `read` gets from `path`, in several tries if need be. Only `ABSENT` errors get out."""
    pauses = iter(PAUSES)
    while True:
        try:
            return read()
        except ABSENT:
            raise
        except PermissionError:
            raise InputError(f"no permission to read {path}") from None
        except OSError as error:
            if (pause := next(pauses, None)) is None:
                raise StorageError(
                    f"cannot read {path}, in {len(PAUSES) + 1} tries: {error.strerror or error}. "
                    "What had finished is still stored; run the command again when the file "
                    "system works. If only this file stays unreadable, move it away, and "
                    "`tams run` does its work again"
                ) from None
            time.sleep(pause)


def names(folder: Path) -> list[str]:
    """What a folder holds; nothing if there is no such folder."""
    try:
        return patiently(folder, lambda: os.listdir(folder))
    except ABSENT:
        return []


def exists(path: Path) -> bool:
    """`Path.exists` takes some errors for a no, and from Python 3.14 on all of them."""
    try:
        patiently(path, path.stat)
    except ABSENT:
        return False
    return True
