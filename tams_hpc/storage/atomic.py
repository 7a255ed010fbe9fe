"""Files that appear whole or not at all, however many writers meet and whenever one is killed."""

import io
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from . import retries


@contextmanager
def writing(path: Path, replace: bool = True) -> Iterator["Scratch"]:
    """Write under another name, then move the file into place. A failure is an OSError.

    Unless `replace`, a file that got there first stays, so that all readers agree on it.
    """
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    moved = False
    try:
        with _begin(scratch) as raw:
            yield raw
            raw.check()
            os.fsync(raw.fileno())
        moved = _publish(scratch, path, replace)
    finally:
        if not moved:
            with suppress(OSError):
                scratch.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with writing(path) as raw:
        raw.write(content)


def remove_abandoned(folder: Path) -> None:
    """Remove the scratch files of writers that were killed a day or more ago."""
    with suppress(OSError):  # the next run looks again
        for path in folder.rglob(f".*.{'[0-9a-f]' * 32}.tmp"):
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > 86400:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()


class Scratch(io.FileIO):
    """Puts off write errors until HDF5 has closed the file, since it cannot recover from one."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        length = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return length

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return 0

    def check(self) -> None:
        if self._error is not None:
            raise self._error


def _begin(scratch: Path) -> Scratch:
    """The folder is made only if need be: on a cluster, each call is a request to one server."""
    try:
        return Scratch(scratch, "w+")
    except FileNotFoundError:
        scratch.parent.mkdir(parents=True, exist_ok=True)
        return Scratch(scratch, "w+")


def _publish(scratch: Path, path: Path, replace: bool) -> bool:
    """Give the file its name, and say whether it has lost the old one."""
    if not replace:
        try:
            os.link(scratch, path)
        except OSError:
            # Either another writer was first, or this file system has no hard links.
            replace = not retries.exists(path)
    if replace:
        scratch.replace(path)
    return replace
