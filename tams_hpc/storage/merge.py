"""The next `results.h5`, filled while a run goes on, so that little is left to merge at its end."""

import os
import tempfile
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import h5py

from . import files
from .atomic import Scratch


class IncrementalMerge:
    """Realizations in a file with no name in `folder`, of which a killed run leaves nothing.

    Each of them has a file of its own too. So if this one cannot be written, it is given up.
    """

    def __init__(self, folder: Path) -> None:
        self._indices: dict[int, set[int]] = defaultdict(set)
        self._raw: Scratch | None = None
        with suppress(OSError), tempfile.TemporaryFile(dir=folder) as nameless:
            self._raw = Scratch(os.dup(nameless.fileno()), "w+")
            self._file = h5py.File(self._raw, "w", libver=files.LIBRARY_VERSIONS)

    def add(self, point_index: int, index: int, image: bytes) -> None:
        """Take in a realization, given the bytes of its file."""
        if self._raw is None or index in self._indices[point_index]:
            return
        if not self._indices[point_index]:
            self._file.require_group(f"points/{point_index}/realizations")
        name = f"points/{point_index}/realizations/{index}".encode()
        try:
            source = h5py.h5f.open_file_image(image)
            try:
                h5py.h5o.copy(source, b"realization", self._file.id, name)
            finally:
                source.close()
            self._raw.check()
        except (OSError, KeyError, RuntimeError, ValueError):
            self.discard()
        else:
            self._indices[point_index].add(index)

    def finish(self) -> tuple[Scratch | None, dict[int, set[int]]]:
        """The file, unless it was given up, and for each point the realizations that it holds."""
        if self._raw is not None:
            try:
                self._file.close()
                self._raw.check()
            except (OSError, RuntimeError):
                self.discard()
        return self._raw, self._indices

    def discard(self) -> None:
        if self._raw is not None:
            with suppress(OSError, RuntimeError):
                self._file.close()
            self._raw.close()
        self._raw, self._indices = None, {}
