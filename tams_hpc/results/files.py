"""HDF5 files that appear whole or not at all, and need no locks.

HDF5 is handed a Python file, so it never locks one, and a full disk is an ordinary OSError.
"""

import io
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import h5py

from ..errors import InputError, TamsError

FORMAT_VERSION = 1

LIBRARY_VERSIONS = ("v108", "v110")
"""The releases of HDF5 whose layouts a file may use."""


class StorageError(TamsError):
    """A file cannot be written."""


class DamagedFileError(TamsError):
    """A stored file is cut short or is not what its name says."""


@contextmanager
def create(
    path: Path, kind: str, replace: bool = True, start: IO[bytes] | None = None
) -> Iterator[h5py.File]:
    """Write a file of this `kind` under another name, then move it into place.

    Unless `replace`, a file that got there first stays, so that all readers agree on it. The
    file begins as a copy of the HDF5 file `start`, if one is given.
    """
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    moved = False
    try:
        with _begin(scratch) as raw:
            if start is not None:
                start.seek(0)
                shutil.copyfileobj(start, raw, 2**22)
                raw.check()
            with h5py.File(raw, "w" if start is None else "r+", libver=LIBRARY_VERSIONS) as file:
                file.attrs["format"] = f"tams_hpc {kind}"
                file.attrs["format_version"] = FORMAT_VERSION
                yield file
            raw.check()
            os.fsync(raw.fileno())
        moved = _publish(scratch, path, replace)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. What had finished is safe; "
            "mend that, or choose another folder with --out, and run the command again"
        ) from None
    finally:
        if not moved:
            with suppress(OSError):
                scratch.unlink()


@contextmanager
def read(path: Path, kind: str, image: bytes | None = None) -> Iterator[h5py.File]:
    """Open a stored file, or the `image` of its bytes, and check its kind and version."""
    try:
        with (
            path.open("rb") if image is None else io.BytesIO(image) as raw,
            h5py.File(raw, "r") as file,
        ):
            if file.attrs["format"] != f"tams_hpc {kind}":
                raise KeyError(f"it is no {kind} file")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this tams_hpc reads up to "
                    f"{FORMAT_VERSION}; upgrade tams_hpc"
                )
            yield file
    except (FileNotFoundError, NotADirectoryError):
        raise
    except PermissionError:
        raise InputError(f"no permission to read {path}") from None
    except (OSError, KeyError, RuntimeError) as error:
        raise DamagedFileError(f"{path} is damaged ({error})") from None


def remove_abandoned(folder: Path) -> None:
    """Remove the scratch files of writers that were killed a day or more ago."""
    for path in folder.rglob(f".*.h5.{'[0-9a-f]' * 32}.tmp"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > 86400:
                path.unlink()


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
            replace = not path.exists()
    if replace:
        scratch.replace(path)
    return replace
