"""Checksums of stored work. HDF5 has its own only for its structure and for chunked arrays."""

import os
import zlib
from typing import IO, Any

import h5py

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
