"""A folder of unfinished work for one launch alone, on a file system with or without locks.

Two launches in one folder would remove each other's states. Where locks work, the second waits.
But on Lustre a lock may fail, or hold on one node only. So an owner also leaves its name in the
folder, and a launch that cannot tell that the last owner has gone works on a copy: `NAME.1` beside
`NAME`, and so on. The copy with the highest number is the one to go on from.
"""

import fcntl
import os
import re
import shutil
import socket
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..farm.stop import if_killed
from . import retries
from .ownership import require_within
from .step_log import LOG, remove, writing_to

_LOCK, _OWNER = "lock", "tenant-"


@contextmanager
def exclusive_folder(home: Path, meanwhile: Callable[[], None]) -> Iterator[Path]:
    """`home` or a copy of it, with what earlier launches left. `meanwhile` is called in a wait."""
    while True:
        number = max(_numbers(rf"{re.escape(home.name)}\.", home.parent), default=0)
        folder = _copy_name(home, number)
        require_within(home.parent, folder.name)
        with writing_to(folder), suppress(FileNotFoundError):  # another has just removed it
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / _LOCK).open("ab")
            if not _is_locked(lock, folder / _LOCK):
                lock.close()
            elif (name := _move_in(folder)) is not None:
                break
            else:
                with lock:
                    _copy(folder, _copy_name(home, number + 1))
                continue
        meanwhile()
        time.sleep(0.1)
    with lock:
        try:
            yield folder
        finally:
            remove(name)


def clear(folder: Path) -> None:
    """Remove the work from a folder, and stay its owner."""
    for name in retries.names(folder):
        if not name.startswith((_LOCK, _OWNER)):
            remove(folder / name)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A folder that goes with the block, or with this process if that is killed."""
    with writing_to("a temporary folder"):
        folder = Path(tempfile.mkdtemp(prefix="tams-"))
    # Twice, since a program may write to it until it has been ended.
    with if_killed('rm -rf -- "$0"; sleep 3; rm -rf -- "$0"', folder):
        try:
            yield folder
        finally:
            remove(folder)


def _copy_name(home: Path, number: int) -> Path:
    return home.with_name(f"{home.name}.{number}") if number else home


def _numbers(prefix: str, folder: Path) -> list[int]:
    found = (re.fullmatch(prefix + r"(\d+)", name) for name in retries.names(folder))
    return [int(each[1]) for each in found if each]


def _is_locked(lock: IO[bytes], path: Path) -> bool:
    """Whether the lock could be taken: another launch may hold it, or have removed its file."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(lock.fileno()), path.stat())
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:
        return True  # this file system has no locks


def _move_in(folder: Path) -> Path | None:
    """The file that names this process as the owner; None if another may be one."""
    last = max(_numbers(_OWNER, folder), default=0)
    if last and not _has_ended((folder / f"{_OWNER}{last}").read_text(errors="replace")):
        return None
    path = folder / f"{_OWNER}{last + 1}"
    with suppress(FileExistsError), path.open("x") as file:
        file.write(f"{os.getpid()} {socket.gethostname()}")
        return path
    return None


def _has_ended(owner: str) -> bool:
    """Whether the owner has ended. Only a process of this machine can be known to have."""
    process, _, host = owner.partition(" ")
    try:
        if host == socket.gethostname():
            os.kill(int(process), 0)
    except (OSError, ValueError, OverflowError) as error:
        return isinstance(error, ProcessLookupError)
    return False


def _copy(folder: Path, target: Path) -> None:
    """A state never changes, so a link serves. If one goes meanwhile, it counts as lost."""

    def duplicate(source: str, copy: str) -> None:
        if not source.endswith(LOG):
            with suppress(OSError):
                return os.link(source, copy)
        shutil.copyfile(source, copy)

    def ignored(place: str, names: list[str]) -> list[str]:
        is_state = not {"states", "work"}.isdisjoint(Path(place).relative_to(folder).parts)
        return [] if is_state else [n for n in names if n.startswith((_LOCK, _OWNER))]

    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with suppress(shutil.Error):
            shutil.copytree(folder, draft, True, ignored, duplicate)
        (draft / _LOCK).touch()  # of two launches, only one may give its copy the name
        try:
            draft.rename(target)
        except OSError:
            if not retries.exists(target):
                raise
    finally:
        remove(draft)
