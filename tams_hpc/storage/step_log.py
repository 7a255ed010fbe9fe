"""The checkpoint of a black box: a folder with a log of its steps, and the states that they gave.

A call may take hours and cannot be made again, so each rank appends to a log of its own as it goes.
docs/architecture.md gives the format.
"""

import json
import os
import shutil
import zlib
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from . import retries
from .files import FORMAT_VERSION, require_readable
from .retries import StorageError

LOG, BUNDLE = ".log", ".states"
"""The endings of a log, and of a file of pickled states."""
WORTH_THE_DISK = 1.0
"""What a call of this many seconds gave is made to outlast a loss of power too."""


@contextmanager
def writing_to(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. The steps that had finished are "
            "safe; mend that, and run the command again"
        ) from None


def remove(path: Path | str) -> None:
    """A file or a folder, if it is there. What cannot be removed now goes with its checkpoint."""
    try:
        os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError:
        shutil.rmtree(path, ignore_errors=True)


class LogWriter:
    """Appends entries to a new log of a `run`, each as a line with a checksum and JSON."""

    def __init__(self, path: Path, run: str) -> None:
        self._path, self._run = path, run
        self._file: IO[bytes] | None = None
        self._failure: StorageError | None = None

    def append(self, entry: Any, to_disk: bool) -> None:
        """Append an entry. It outlasts a kill at once and, if `to_disk`, a loss of power too."""
        if self._failure is not None:  # no line may follow a torn one
            raise self._failure
        try:
            with writing_to(self._path):
                if self._file is None:
                    self._file = self._path.open("xb")
                    self._file.write(_heading("steps", run=self._run))
                self._file.write(_summed(_line(entry)))
                self._file.flush()
                if to_disk:
                    os.fsync(self._file.fileno())
        except StorageError as error:
            self._failure = error
            raise

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()


def read_logs(folder: Path, run: str) -> tuple[list[Any], bool]:
    """The sound entries of the logs of `run`, and whether any are damaged.

    A last line that a kill has torn is no damage.
    """
    entries, is_damaged = [], False
    for path in (folder / name for name in retries.names(folder) if name.endswith(LOG)):
        first, *lines = retries.patiently(path, path.read_bytes).split(b"\n")
        heading = _checked_heading(path, first, "steps")
        if heading is None or heading.get("run", "") != run:
            is_damaged |= heading is None and bool(lines or b"\0" in first)
            continue
        is_damaged |= bool(lines) and b"\0" in lines[-1]
        for line in (each + b"\n" for each in lines[:-1]):
            line = _summed(line) if heading["format_version"] < 3 else line
            try:
                entries.append(json.loads(line[9:] if _summed(line[9:]) == line else b""))
            except ValueError:
                is_damaged = True
    return entries, is_damaged


def write_bundle(path: Path, states: Mapping[str, bytes], to_disk: bool) -> None:
    sizes = {name: len(each) for name, each in states.items()}
    sums = {name: zlib.crc32(each) for name, each in states.items()}
    with writing_to(path), path.open("xb") as file:
        file.write(_heading("states", sizes=sizes, crc32=sums))
        file.writelines(states.values())
        if to_disk:
            file.flush()
            os.fsync(file.fileno())


def read_bundle(path: Path, wanted: Container[str]) -> dict[str, bytes]:
    """The states in a bundle that are `wanted` and sound, by name."""
    try:
        first, _, rest = retries.patiently(path, path.read_bytes).partition(b"\n")
    except FileNotFoundError:
        return {}
    heading, states, end = _checked_heading(path, first, "states") or {}, {}, 0
    for name, size in heading.get("sizes", {}).items():
        image, end = rest[end : end + size], end + size
        if heading["format_version"] < 3:  # with no checksum, a pickle's last byte has to serve
            is_sound = len(image) == size and image.endswith(b".")
        else:
            is_sound = heading.get("crc32", {}).get(name) == zlib.crc32(image)
        if is_sound and name in wanted:
            states[name] = image
    return states


def _checked_heading(path: Path, line: bytes, kind: str) -> dict[str, Any] | None:
    """The heading in a line, or None if that does not open a sound file of this kind."""
    try:
        heading = dict(json.loads(line))
        stated, version = heading.pop("check", None), int(heading["format_version"])
    except (ValueError, TypeError, KeyError):
        return None
    is_sound = stated == zlib.crc32(_line(heading)) or (stated is None and version != 3)
    if not is_sound or heading.get("format") != f"tams_hpc {kind}":
        return None
    require_readable(path, version)
    return heading


def _heading(kind: str, **more: Any) -> bytes:
    heading = {"format": f"tams_hpc {kind}", "format_version": FORMAT_VERSION, **more}
    return _line(heading | {"check": zlib.crc32(_line(heading))})


def _summed(line: bytes) -> bytes:
    return b"%08x %b" % (zlib.crc32(line), line)


def _line(value: Any) -> bytes:
    return _encode(value).encode() + b"\n"


_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
