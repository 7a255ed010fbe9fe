"""A state on the disk, which is a file or a folder."""

import hashlib
import os
import shutil
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..storage.files import crc_of

_BLOCK, _MOST_BLOCKS = 2**20, 64
LARGE = _BLOCK * _MOST_BLOCKS

Place = str | Path


def files_in(path: Place) -> Iterator[str]:
    if not os.path.isdir(path):
        yield os.fspath(path)
    for folder, folders, names in os.walk(path):
        folders.sort()
        yield from (os.path.join(folder, name) for name in sorted(names))


def signature(path: Place) -> list[tuple[int, int, int]]:
    """The size, time of change and inode of each of its files; nothing if it is not there."""
    found = []
    with suppress(FileNotFoundError):
        if stat.S_ISDIR((status := os.stat(path)).st_mode):
            found = [os.stat(each) for each in files_in(path) if os.path.exists(each)]
        else:
            found = [status]
    return [(each.st_size, each.st_mtime_ns, each.st_ino) for each in found]


def size_of(path: Place) -> int:
    return sum(size for size, *_ in signature(path))


def content_digest(path: Place) -> str:
    """A digest for a fingerprint. Of a `LARGE` file, only its size and some blocks count."""
    digest = hashlib.sha256()
    for name in filter(os.path.isfile, files_in(path)):
        size = os.path.getsize(name)
        digest.update(f"{os.path.relpath(name, path)} {size}".encode(errors="replace"))
        with open(name, "rb") as file:
            for offset in range(0, size, max(size // _MOST_BLOCKS, _BLOCK)):
                digest.update(os.pread(file.fileno(), _BLOCK, offset))
    return digest.hexdigest()[:16]


def copy(source: Place, target: Place) -> None:
    """The copy is ours to remove, even if the original is protected."""
    if not os.path.isdir(source):
        shutil.copyfile(source, target)
        return
    os.mkdir(target)
    for name in os.listdir(source):
        copy(os.path.join(source, name), os.path.join(target, name))


def checksum(path: Place, to_disk: bool = False) -> int:
    """The CRC-32 of all its bytes and names. If `to_disk`, they outlast a loss of power too."""
    crc, start = 0, len(os.fspath(path))
    for name in filter(os.path.isfile, files_in(path)):
        with open(name, "rb", buffering=0) as file:
            crc = crc_of(file, sys.maxsize, zlib.crc32(os.fsencode(name[start:]), crc))
            if to_disk:
                os.fsync(file.fileno())
    return crc


def is_disk_full(path: Place) -> bool:
    """A program that does not check its writes leaves a state cut short, and says nothing."""
    room = os.statvfs(path)
    return room.f_blocks > 0 and not (room.f_bavail and (room.f_favail or not room.f_files))
