"""A run's folder. docs/results.md gives the layout.

No file is ever changed in place, and whoever computes a realization writes the same numbers. So
any number of launches can share a folder with no locks. Nothing here is collective.
"""

import dataclasses
import json
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from . import files
from .files import DamagedFileError
from .header import Header, to_json
from .realization import Realization, TransitionPath
from .report.places import discard_report
from .result import Result
from .sizing import assemble


def load(folder: str | os.PathLike[str]) -> list[Result]:
    """The results in a run's folder so far, one for each parameter point."""
    path = Path(folder)
    return Folder(path.parent if path.name == "results.h5" else path).results()


class Folder:
    """`warn` is told of damaged files, whose work is then done again."""

    def __init__(self, path: Path, warn: Callable[[str], None] = warnings.warn) -> None:
        self.path, self._warn = path, warn
        self.merged, self._parts = path / "results.h5", path / "parts"
        self._damaged: set[str] = set()

    def header(self) -> Header | None:
        """What the folder holds a run of, if anything."""
        damage = None
        for path, kind in (self._parts / "job.h5", "job"), (self.merged, "results"):
            try:
                with files.read(path, kind) as file:
                    return Header.read(file)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except DamagedFileError as error:
                damage = error
        if damage is not None:
            raise InputError(f"{damage}; choose another folder with --out, or pass --overwrite")
        return None

    def check(self, header: Header) -> Header | None:
        """The stored header. Raises if it is not that of the same run."""
        stored = self.header()
        if stored is not None and (differences := list(dict.fromkeys(header.differences(stored)))):
            raise InputError(
                f"{self.path} holds a run with other settings: now {'; '.join(differences)}. "
                "Choose another folder with --out, or pass --overwrite to discard that run"
            )
        return stored

    def claim(self, header: Header) -> None:
        """Make this the folder of `header`'s run. Of two launches that differ, one is refused."""
        if self.check(header) is None:
            with files.create(self._parts / "job.h5", "job", replace=False) as file:
                header.write(file)
        stored = self.check(header) or header
        with files.create(self._parts / "job.h5", "job") as file:
            dataclasses.replace(header, versions=stored.versions).write(file)

    def require_writable(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}; choose another folder with --out"
            ) from None

    def discard_run(self) -> None:
        """Remove the results, their report and the checkpoints. Other files stay."""
        discard_report(self.path)
        self.merged.unlink(missing_ok=True)
        for path in *self._parts.glob("point-*/*.h5"), self._parts / "job.h5":
            path.unlink(missing_ok=True)

    def discard_setup(self) -> None:
        for path in self.path.glob(f"setup/*-{'[0-9a-f]' * 16}.h5"):
            path.unlink(missing_ok=True)

    def save_status(self, point: int, status: dict[str, Any]) -> None:
        """Store a point's "notes", its "error" and what its set-up found."""
        with files.create(self._point(point) / "status.h5", "status") as file:
            file["status"] = to_json(status)

    def save(self, point: int, realization: Realization) -> None:
        path = self._point(point) / f"realization-{realization.index}.h5"
        with files.create(path, "realization") as file:
            realization.write(file.create_group("realization"))
        self._checkpoint(point, realization.index).unlink(missing_ok=True)

    def save_checkpoint(self, point: int, index: int, snapshot: dict[str, Any]) -> None:
        with files.create(self._checkpoint(point, index), "checkpoint") as file:
            for name, value in snapshot.items():
                array = np.asarray(value)
                file.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))

    def load_checkpoint(self, point: int, index: int) -> dict[str, Any] | None:
        try:
            with files.read(self._checkpoint(point, index), "checkpoint") as file:
                return {name: data[()] for name, data in file.items()}
        except FileNotFoundError:
            return None
        except DamagedFileError as error:
            self._warn(f"{error}; realization {index} starts again, and gives the same numbers")
            return None

    def checkpointed(self, point: int) -> list[int]:
        """The realizations that have a checkpoint."""
        paths = self._point(point).glob("checkpoint-*.h5")
        return sorted(int(path.stem.split("-")[1]) for path in paths)

    def finished(self, point: int, paths: bool = False) -> dict[int, Realization]:
        return {each.index: each for each in self._realizations(point, paths)}

    def results(self, paths: bool = True) -> list[Result]:
        header = self.header()
        if header is None:
            raise InputError(f"{self.path} holds no run; give the folder that `tams run` named")
        results = []
        for point, (settings, swept) in enumerate(zip(header.settings, header.swept, strict=True)):
            status = self.status(point)
            notes, error = tuple(status.get("notes", ())), status.get("error")
            finished = self.finished(point, paths)
            results.append(assemble(settings, finished, swept=swept, notes=notes, error=error))
        return results

    def merge(self) -> list[Result]:
        """Gather all that has finished into `results.h5`, and return it without the paths."""
        # Another launch may finish, and merge, while this one writes. The last to write must not
        # leave an older state behind, so it looks again afterwards.
        while True:
            before = set(self._parts.glob("point-*/realization-*.h5"))
            results = self._write_merged()
            finished = set(self._parts.glob("point-*/realization-*.h5"))
            # While some are still missing, whoever finishes them will merge.
            if finished == before or any(each.missing for each in self.results(paths=False)):
                break
        for path in finished:
            path.with_name(path.name.replace("realization", "checkpoint")).unlink(missing_ok=True)
        files.remove_abandoned(self.path)
        return results

    def _write_merged(self) -> list[Result]:
        results, header = self.results(paths=False), self.header()
        assert header is not None
        with files.create(self.merged, "results") as file:
            header.write(file)
            for point, result in enumerate(results):
                group = file.create_group(f"points/{point}")
                group["status"] = to_json(self.status(point))
                _write_summary(group, result)
                for each in self._realizations(point, paths=True):
                    each.write(group.create_group(f"realizations/{each.index}"))
        return results

    def _point(self, point: int) -> Path:
        return self._parts / f"point-{point}"

    def _checkpoint(self, point: int, index: int) -> Path:
        return self._point(point) / f"checkpoint-{index}.h5"

    def paths(self, point: int, index: int) -> tuple[TransitionPath, ...]:
        """The kept paths of one realization. Those of all may not fit in memory."""
        sources = (
            (self._point(point) / f"realization-{index}.h5", "realization", "realization"),
            (self.merged, "results", f"points/{point}/realizations/{index}"),
        )
        for path, kind, name in sources:
            with suppress(FileNotFoundError, DamagedFileError), files.read(path, kind) as file:
                return Realization.read(file[name]).paths
        return ()

    def status(self, point: int) -> dict[str, Any]:
        sources = (
            (self._point(point) / "status.h5", "status", ""),
            (self.merged, "results", f"points/{point}/"),
        )
        for path, kind, prefix in sources:
            with suppress(FileNotFoundError, DamagedFileError), files.read(path, kind) as file:
                return dict(json.loads(file[f"{prefix}status"][()]))
        return {}

    def _realizations(self, point: int, paths: bool) -> Iterator[Realization]:
        """Each finished realization once, from `results.h5` or from its own file."""
        seen = set()
        with self._sparing(), files.read(self.merged, "results") as file:
            for name, group in file.get(f"points/{point}/realizations", {}).items():
                yield Realization.read(group, paths)
                seen.add(name)
        for path in self._point(point).glob("realization-*.h5"):
            if path.stem.split("-")[1] not in seen:
                with self._sparing(), files.read(path, "realization") as file:
                    yield Realization.read(file["realization"], paths)

    @contextmanager
    def _sparing(self) -> Iterator[None]:
        """Pass over a file that is missing or damaged."""
        try:
            yield
        except FileNotFoundError:
            pass
        except DamagedFileError as error:
            if str(error) not in self._damaged:
                self._damaged.add(str(error))
                self._warn(f"{error}; it is left out, and `tams run` does any lost work again")


def _write_summary(group: h5py.Group, result: Result) -> None:
    """For readers in other languages. `load` computes all of this from the realizations."""
    group["estimates"] = result.estimates
    group["indices"] = np.array([each.index for each in result.realizations], np.int64)
    group.attrs["parameters"] = to_json(result.parameters)
    group.attrs["warnings"] = to_json(result.warnings)
    statistics = "mean", "standard_error", "variance", "relative_error", "sigma0", "interval"
    for name in *statistics, "requested", "extinct":
        group.attrs[name] = getattr(result, name)
