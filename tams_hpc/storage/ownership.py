"""Telling our files from the user's, so that none of theirs is replaced or removed."""

import hashlib
import os
import stat
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import h5py

from ..errors import InputError
from . import atomic, retries

LEDGER = ".written-by-tams"
"""A folder's list of the digests of the figures and tables that were written into it."""

_HDF5 = b"\x89HDF\r\n\x1a\n"


def in_the_way(path: Path) -> InputError:
    return InputError(
        f"{path} is not a file that tams wrote, or has been edited, and is left as it is; move it "
        "away, or choose another folder with --out"
    )


def require_within(root: Path, *names: str) -> None:
    """Refuse a link that leads out of `root`, or a file, where one of our folders has to be."""
    for path in (root / name for name in names):
        if path.is_symlink() and not path.resolve().is_relative_to(root.resolve()):
            raise InputError(
                f"{path} is a link out of its folder, and tams never writes through one; remove "
                "the link, or choose another folder with --out"
            )
        if os.path.lexists(path) and not os.path.isdir(path):
            raise in_the_way(path)


def is_foreign(path: Path) -> bool:
    """Whether something has the name of one of our HDF5 files, and is not even a damaged one."""

    def look() -> bool:
        if not stat.S_ISREG(path.lstat().st_mode):
            return True
        with path.open("rb") as raw:
            head = raw.read(len(_HDF5))
            with suppress(OSError, KeyError, RuntimeError), h5py.File(raw, "r") as file:
                return not str(file.attrs.get("format")).startswith("tams_hpc ")
        # A crash leaves a file short or full of zeros, and a flipped bit spares most of the mark.
        return any(head) and sum(a != b for a, b in zip(head, _HDF5, strict=False)) > 1

    try:
        return retries.patiently(path, look)
    except retries.ABSENT:
        return False


def remove_own(paths: Iterable[Path]) -> None:
    """Remove those of these HDF5 files that are ours."""
    for path in paths:
        if not is_foreign(path):
            path.unlink(missing_ok=True)


class Ledger:
    """The files of `folder` whose formats have no place for a mark. Failures are OSErrors.

    A file is ours if its content is listed, so one that the user has edited is theirs. The list
    only grows, and does so before a file appears. So neither a kill nor another launch outdates it.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / LEDGER

    def exists(self) -> bool:
        return retries.exists(self._path)

    def write(self, contents: Mapping[str, bytes]) -> None:
        """Write these files, or none if one of the user's is in the way."""
        for name, content in contents.items():
            path = self._folder / name
            if os.path.lexists(path) and not self._is_ours(path, content):
                raise in_the_way(path)
        self._enter(contents.values())
        for name, content in contents.items():
            atomic.write_bytes(self._folder / name, content)

    def adopt(self, names: Iterable[str]) -> None:
        """List these files, which are known to be ours."""
        paths = (self._folder / name for name in names)
        self._enter([path.read_bytes() for path in paths if path.is_file()])

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of these files that are ours."""
        for path in (self._folder / name for name in names):
            if self._is_ours(path):
                path.unlink(missing_ok=True)

    def _is_ours(self, path: Path, coming: bytes | None = None) -> bool:
        if path.is_symlink() or not path.is_file():
            return False
        content = path.read_bytes()
        return content == coming or _line(content) in self._listed()

    def _listed(self) -> bytes:
        return self._path.read_bytes() if self.exists() else b""

    def _enter(self, contents: Iterable[bytes]) -> None:
        if self._path.is_symlink():
            raise in_the_way(self._path)
        listed = self._listed()
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            file.write(b"".join(line for line in map(_line, contents) if line not in listed))


def _line(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest()[:16].encode() + b"\n"
