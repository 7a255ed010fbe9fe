"""HDF5 files that appear whole or not at all, and need no locks.

HDF5 is handed a Python file, so it never locks one, and a full disk is an ordinary OSError.
"""

import errno
import io
import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import h5py

from ..errors import InputError, TamsError
from . import atomic, retries
from .ownership import in_the_way, is_foreign
from .retries import StorageError

T = TypeVar("T")

FORMAT_VERSION = 3

_INTERNAL = "job", "status", "realization", "checkpoint", "set-up"
"""The kinds of files that only we read. From version 3 on, each ends with its checksum."""

LIBRARY_VERSIONS = ("v108", "v110")
"""The releases of HDF5 whose layouts a file may use."""

LARGEST_WHOLE = 2**26
"""The bytes up to which a file can be asked for `whole`."""

_SIGNS_OF_DAMAGE = (OSError, KeyError, RuntimeError)


class DamagedFileError(TamsError):
    """A stored file is cut short or is not what its name says."""


@contextmanager
def create(
    path: Path, kind: str, replace: bool = True, start: IO[bytes] | None = None
) -> Iterator[h5py.File]:
    """A new file of this `kind`, which begins as a copy of the HDF5 file `start`, if any."""
    if kind not in _INTERNAL and is_foreign(path):
        raise in_the_way(path)
    try:
        with atomic.writing(path, replace) as raw:
            if start is not None:
                start.seek(0)
                shutil.copyfileobj(start, raw, 2**22)
                raw.check()
            with h5py.File(raw, "w" if start is None else "r+", libver=LIBRARY_VERSIONS) as file:
                file.attrs["format"] = f"tams_hpc {kind}"
                file.attrs["format_version"] = FORMAT_VERSION
                yield file
            if kind in _INTERNAL:
                seal(raw)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. What had finished is safe; "
            "mend that, or choose another folder with --out, and run the command again"
        ) from None


def fetch(path: Path, kind: str, take: Callable[[h5py.File], T], whole: bool = False) -> T:
    """What `take` reads from a stored file of this `kind`. `Reader.get` says what may happen."""
    with Reader(path, kind, whole=whole) as reader:
        return reader.get(take)


def require_readable(path: Path, version: int) -> None:
    """Refuse a file that a later release has written."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this tams_hpc reads up to "
            f"{FORMAT_VERSION}; upgrade tams_hpc"
        )


def is_whole(group: h5py.Group) -> bool:
    """Whether the file of `group`, which was asked for `whole`, was small enough for that."""
    return bool(group.file.id.get_filesize() <= LARGEST_WHOLE)


class Reader:
    """A stored file of some `kind`, or the `image` of its bytes, opened anew after any failure.

    Args:
        whole: Whether to read a small file into memory before HDF5 sees it. Only then is
            `h5py.Group.copy` safe: HDF5 may crash if a read fails in the middle of a copy.
    """

    def __init__(
        self, path: Path, kind: str, image: bytes | None = None, whole: bool = False
    ) -> None:
        self._path, self._kind, self._image, self._whole = path, kind, image, whole
        self._opened = ExitStack()
        self._file: h5py.File | None = None
        self._errors: list[OSError] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def get(self, take: Callable[[h5py.File], T]) -> T:
        """What `take` reads from the file. It is called again if the file system failed under it.

        Raises:
            FileNotFoundError, NotADirectoryError: There is no such file.
            DamagedFileError: The file was read twice, and its bytes are wrong.
            StorageError: The file system kept failing.
        """

        def attempt() -> T:
            with self.judging():
                return take(self._open() if self._file is None else self._file)

        with suppress(DamagedFileError):  # a failing file system may also return wrong bytes
            return retries.patiently(self._path, attempt)
        return retries.patiently(self._path, attempt)

    @contextmanager
    def judging(self) -> Iterator[None]:
        """Raise the file system's own OSError if it failed in the block, else any damage."""
        self._errors.clear()
        try:
            yield
        except Exception as error:
            self._close()
            if self._errors:
                raise self._errors[0] from None
            if _is_from_file_system(error) or not isinstance(error, _SIGNS_OF_DAMAGE):
                raise
            raise DamagedFileError(f"{self._path} is damaged ({error})") from None
        # h5py takes a failed read for an absent group in `get` and `in`.
        if self._errors:
            self._close()
            raise self._errors[0]

    def _open(self) -> h5py.File:
        raw = self._path.open("rb") if self._image is None else io.BytesIO(self._image)
        watched = _Watched(self._opened.enter_context(raw), self._errors)
        if self._whole and watched.seek(0, os.SEEK_END) <= LARGEST_WHOLE:
            watched.seek(0)
            watched = _Watched(io.BytesIO(watched.read()), self._errors)
        is_sealed = is_intact(watched) if self._kind in _INTERNAL else True
        if is_sealed is False:
            raise KeyError("it does not match its checksum")
        file = self._opened.enter_context(h5py.File(watched, "r"))
        if file.attrs["format"] != f"tams_hpc {self._kind}":
            raise KeyError(f"it is no {self._kind} file")
        require_readable(self._path, file.attrs["format_version"])
        if not is_sealed and file.attrs["format_version"] > 2:
            raise KeyError("its end is missing")
        self._file = file
        return file

    def _close(self) -> None:
        self._file = None
        with suppress(OSError):
            self._opened.close()


class _Watched:
    """A file for HDF5 to read, which adds the file system's errors to a list.

    h5py turns them into errors of other types, which look like those of a damaged file.
    """

    def __init__(self, raw: IO[bytes], errors: list[OSError]) -> None:
        self._raw, self._errors = raw, errors

    def read(self, size: int = -1) -> bytes:
        return bytes(self._call("read", size))

    def readinto(self, buffer: Any) -> int:
        return int(self._call("readinto", buffer))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return int(self._call("seek", offset, whence))

    def tell(self) -> int:
        return int(self._call("tell"))

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._raw, method)(*arguments)
        except OSError as error:
            if _is_from_file_system(error):
                # A file that was open has not gone missing, whatever the error's number says.
                self._errors.append(OSError(errno.EIO, error.strerror))
            raise


def _is_from_file_system(error: Exception) -> bool:
    """HDF5's own errors have no number, and a damaged file may send it to an invalid address."""
    return isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL, errno.EISDIR)


_MARK = b"tams crc"
_SEAL = len(_MARK) + 4
_BLOCK = 2**16


def crc_of(file: IO[bytes], length: int, crc: int = 0) -> int:
    """The CRC-32 of the next `length` bytes, or of as many as there are, continued from `crc`."""
    while length > 0 and (block := file.read(min(length, _BLOCK))):
        crc, length = zlib.crc32(block, crc), length - len(block)
    return crc


def seal(file: IO[bytes]) -> None:
    """Add the checksum of a whole file to its end, where HDF5 ignores it."""
    length = file.seek(0, os.SEEK_END)
    file.seek(0)
    file.write(_MARK + crc_of(file, length).to_bytes(4))


def is_intact(file: Any) -> bool | None:
    """Whether a file matches its seal; None if it has none."""
    length = file.seek(0, os.SEEK_END) - _SEAL
    file.seek(max(length, 0))
    if not (end := file.read(_SEAL)).startswith(_MARK):
        return None
    file.seek(0)
    return bool(end == _MARK + crc_of(file, length).to_bytes(4))


def put_text(group: h5py.Group, name: str, text: str) -> None:
    group[name] = text
    group[name].attrs["crc32"] = zlib.crc32(text.encode())


def text_in(dataset: h5py.Dataset) -> bytes:
    """What `put_text` stored. Damage is a KeyError, as it may be for HDF5 itself."""
    text = bytes(dataset[()])
    if dataset.attrs.get("crc32", crc := zlib.crc32(text)) != crc:
        raise KeyError(f"{dataset.name} does not match its checksum")
    return text
