"""A run's folder. docs/results.md gives the layout.

No file is ever changed in place, and whoever computes a realization writes the same numbers. So
any number of launches can share a folder with no locks. Each file names its run, so that none of a
run that `--overwrite` has discarded is ever counted. Nothing here is collective.
"""

import dataclasses
import errno
import json
import os
import re
import tempfile
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from ..errors import InputError
from ..results.advice import warnings_of
from ..results.realization import Realization, TransitionPath
from ..results.sizing import assemble
from ..results.statistics import Statistics
from . import atomic, files, retries
from .files import DamagedFileError, put_text, text_in
from .header import Header, to_json
from .migration import migrated_checkpoint
from .ownership import in_the_way, is_foreign, remove_own, require_within
from .realizations import IncrementalMerge, read_realization, write_realization
from .retries import StorageError
from .step_log import remove

T = TypeVar("T")

_LARGEST_IMAGE = 2**20
"""A realization with a larger file is merged from the disk, not from a message."""


_COPY = r"(\.\d+)?"
"""How the name of a folder of steps may end; see `exclusive.py`."""


class TakenOverError(StorageError):
    """The run that a launch was working on is no longer in its folder."""


class _OtherRunError(Exception):
    """A file was written for a run that has been discarded."""


def run_folder(path: Path) -> Path:
    """`path` is a run's folder, or the `results.h5` in it."""
    return path.parent if path.name == "results.h5" else path


class Folder:
    """The files of one run. `warn` is told of damaged ones, whose work is then done again.

    Attributes:
        claimed: The `run` of the header that this launch works on, once it has one.
    """

    def __init__(self, path: Path, warn: Callable[[str], None] = warnings.warn) -> None:
        self.path, self._warn = path, warn
        self.merged, self._parts = path / "results.h5", path / "parts"
        self.claimed: str | None = None
        self._run: str | None = None
        self._damaged: set[str] = set()
        # A finished realization never changes, so it is read once. These have no paths.
        self._known: dict[int, dict[int, Realization]] = defaultdict(dict)
        self._merge: IncrementalMerge | None = None
        self._used_checkpoints: set[Path] = set()

    def header(self) -> Header | None:
        """What the folder holds a run of, if anything."""
        damage = None
        for path, kind in self._headers():
            try:
                header = files.fetch(path, kind, Header.read)
            except retries.ABSENT:
                continue
            except DamagedFileError as error:
                damage = in_the_way(path) if is_foreign(path) else error
                continue
            if self._run not in (None, header.run):
                self._known.clear()
            self._run = header.run
            return header
        if isinstance(damage, DamagedFileError):
            raise InputError(f"{damage}; move it away, or choose another folder with --out")
        if damage is not None:
            raise damage
        return None

    def _headers(self) -> Iterator[tuple[Path, str]]:
        yield self._parts / "job.h5", "job"
        yield from ((path, "job") for path in self._spares())
        yield self.merged, "results"

    def _spares(self) -> list[Path]:
        return _matching(self._parts, r"job-([0-9a-f]{32})?\.h5")

    def _spare(self, run: str) -> Path:
        """A second copy of the header. While it is there, the folder is still that run's."""
        return self._parts / f"job-{run}.h5"

    def is_taken_over(self) -> bool:
        return self.claimed is not None and not retries.exists(self._spare(self.claimed))

    def require_run(self) -> None:
        """Raise if the folder has been taken from this launch."""
        if self.is_taken_over():
            raise self._loss()

    def _loss(self) -> TakenOverError:
        return TakenOverError(
            f"the run in {self.path} was discarded while this launch worked on it, as by another "
            "launch with --overwrite. This one has stopped, and has stored nothing more"
        )

    @contextmanager
    def _creating(self, path: Path, kind: str, **options: Any) -> Iterator[h5py.File]:
        self.require_run()
        with files.create(path, kind, **options) as file:
            file.attrs["run"] = self._own_run()
            yield file
            self.require_run()

    def _own_run(self) -> str:
        if self.claimed is None and self._run is None:
            self.header()
        return (self._run if self.claimed is None else self.claimed) or ""

    def _fetch(
        self, path: Path, kind: str, take: Callable[[h5py.File], T], whole: bool = False
    ) -> T:
        """`files.fetch`, for which a file of another run is not there."""
        return files.fetch(path, kind, self._of_run(take), whole)

    def _of_run(self, take: Callable[[h5py.File], T]) -> Callable[[h5py.File], T]:
        run = self._own_run()

        def checked(file: h5py.File) -> T:
            if file.attrs.get("run", "") != run:
                raise _OtherRunError
            return take(file)

        return checked

    def check(self, header: Header, free: Collection[str] = ()) -> Header | None:
        """The stored header. Raises if it is not that of the same run."""
        stored = self.header()
        if stored is not None and (
            differences := list(dict.fromkeys(header.differences(stored, free)))
        ):
            raise self.other_run(differences)
        return stored

    def other_run(self, differences: list[str]) -> InputError:
        return InputError(
            f"{self.path} holds a run with other settings: now {'; '.join(differences)}. "
            "Choose another folder with --out, or pass --overwrite to discard that run "
            "(in Python: `out` and `overwrite=True`)"
        )

    def claim(self, header: Header, free: Collection[str] = ()) -> None:
        """Make this the folder of `header`'s run. Of two launches that differ, one is refused."""
        path = self._parts / "job.h5"
        if self.check(header, free) is None:
            with files.create(path, "job", replace=False) as file:
                dataclasses.replace(header, run=uuid.uuid4().hex).write(file)
        header = header.continuing(self.check(header, free) or header)
        for each in self._spare(header.run), path:
            with files.create(each, "job") as file:
                header.write(file)
        self.claimed = header.run

    def require_writable(self) -> None:
        """Refuse a folder that cannot be written, or only through a link."""
        try:
            if not retries.exists(self.path):
                self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}; choose another folder with --out"
            ) from None
        require_within(self.path, "setup", "parts")
        require_within(self.path, *(f"parts/{each.name}" for each in self._points()))

    def require_room(self) -> None:
        """Refuse a folder in which a run would replace a file of the user's, or one in doubt."""
        for path in self.merged, self._parts / "job.h5":
            if is_foreign(path):
                raise in_the_way(path)
        if retries.exists(self.merged):
            self.header()  # if it cannot be read, only our `parts` can show that it is ours

    def discard_run(self) -> None:
        """Remove the results and the checkpoints. Other files stay."""
        points, kinds = self._points(), r"(status|(realization|checkpoint)-\d+)\.h5"
        parts = [path for point in points for path in _matching(point, kinds)]
        steps = [path for point in points for path in _matching(point, rf"checkpoint-\d+{_COPY}")]
        remove_own([*self._spares(), self.merged, *parts, self._parts / "job.h5"])
        for path in steps:
            remove(path)
        self._known.clear()
        self._run = self.claimed = None

    def discard_setup(self, key: str = "[0-9a-f]{16}") -> None:
        """Remove the files of the set-up, or those with this key."""
        remove_own(_matching(self.path / "setup", rf".*-{key}\.h5"))
        for path in _matching(self.path / "setup", rf"unfinished-.*-{key}{_COPY}"):
            remove(path)  # the steps of a pilot

    def save_status(self, point_index: int, status: dict[str, Any]) -> None:
        """Store a point's "notes", its "error" and what its set-up found."""
        with self._creating(self._point(point_index) / "status.h5", "status") as file:
            put_text(file, "status", to_json(status))

    def save(self, point_index: int, realization: Realization) -> None:
        with self._creating(self._own(point_index, realization.index), "realization") as file:
            write_realization(file.create_group("realization"), realization)
        checkpoint = self._checkpoint(point_index, realization.index)
        if checkpoint in self._used_checkpoints:
            self._used_checkpoints.remove(checkpoint)
            with suppress(OSError):  # the merge removes those that are left
                checkpoint.unlink()

    def image(self, point_index: int, index: int) -> bytes | None:
        """The bytes of a saved realization's file, for `note`; None if they are many."""
        with suppress(OSError), self._own(point_index, index).open("rb") as raw:
            if os.fstat(raw.fileno()).st_size <= _LARGEST_IMAGE:
                return raw.read()
        return None

    def note(self, point_index: int, realization: Realization, image: bytes | None) -> None:
        """Learn of a realization that another rank has saved, so as not to open its file."""
        self._known[point_index][realization.index] = dataclasses.replace(realization, paths=())
        if image is not None:
            self._merge = self._merge or IncrementalMerge(self.path)
            self._merge.add(point_index, realization.index, image)

    def drop_merge(self) -> None:
        """Free what `note` has gathered for a merge that is not to come."""
        if self._merge is not None:
            self._merge.discard()
            self._merge = None

    def save_checkpoint(self, point_index: int, index: int, snapshot: dict[str, Any]) -> None:
        self._used_checkpoints.add(path := self._checkpoint(point_index, index))
        with self._creating(path, "checkpoint") as file:
            for name, value in snapshot.items():
                array = np.asarray(value)
                file.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))

    def load_checkpoint(self, point_index: int, index: int) -> dict[str, Any] | None:
        self._used_checkpoints.add(path := self._checkpoint(point_index, index))
        try:
            stored = self._fetch(path, "checkpoint", lambda file: {n: file[n][()] for n in file})
            return migrated_checkpoint(stored)
        except (FileNotFoundError, _OtherRunError):
            return None
        except DamagedFileError as error:
            self._warn(f"{error}; realization {index} starts again, and gives the same numbers")
            return None

    def steps_of(self, point_index: int, index: int) -> Path:
        """The checkpoint of a black box, which is a folder."""
        return self._checkpoint(point_index, index).with_suffix("")

    def checkpointed(self, point_index: int) -> list[int]:
        """The realizations that have a checkpoint."""
        return self._listed(point_index, "checkpoint", rf"(\.h5|{_COPY})")

    def realization(self, point_index: int, index: int) -> Realization | None:
        """A realization that another launch may just have finished, without its paths."""
        with self._sparing():
            path = self._own(point_index, index)
            return self._fetch(
                path, "realization", lambda f: read_realization(f["realization"], False)
            )
        return None

    def finished(self, point_index: int, paths: bool = False) -> dict[int, Realization]:
        known = {} if paths else self._known[point_index]
        self._complete(known, point_index, lambda _, group: read_realization(group, paths))
        return dict(known)

    def results(self, paths: bool = True) -> list[Statistics]:
        header = self.header()
        if header is None:
            raise InputError(f"{self.path} holds no run; give the folder that `tams run` named")
        if header.run != self._own_run():
            raise self._loss()
        points = range(len(header.settings))
        return [self._result(header, n, self.finished(n, paths)) for n in points]

    def _result(self, header: Header, n: int, finished: dict[int, Realization]) -> Statistics:
        point = header.settings[n], finished, header.swept[n], header.estimators[n]
        return assemble(*point, self.status(n))

    def merge(self) -> list[Statistics]:
        """Gather all that has finished into `results.h5`, and return it without the paths."""
        self.require_run()
        if (header := self.header()) is None or header.run != self._own_run():
            raise self._loss()
        points = range(len(header.settings))
        # Another launch may finish, and merge, while this one writes. The last to write must not
        # leave an older state behind, so it looks again afterwards.
        while True:
            before = [self._listed(point_index, "realization") for point_index in points]
            results = self._write_merged(header)
            finished = [self._listed(point_index, "realization") for point_index in points]
            # While some are still missing, whoever finishes them will merge.
            if finished == before or any(each.missing for each in self.results(paths=False)):
                break
        self._tidy(results)
        return results

    def _tidy(self, results: list[Statistics]) -> None:
        """Remove what launches that were killed have left of work that has finished since."""
        for point_index, result in enumerate(results):
            done = {str(each.index) for each in result.realizations}
            for path in _matching(self._point(point_index), rf"checkpoint-\d+(\.h5|{_COPY})"):
                if re.split(r"[-.]", path.name)[1] in done:
                    remove(path)
        for path in _matching(self.path / "setup", rf"unfinished-.*-[0-9a-f]{{16}}{_COPY}"):
            if retries.exists(path.with_name(path.stem.removeprefix("unfinished-") + ".h5")):
                remove(path)
        atomic.remove_abandoned(self.path)

    def _write_merged(self, header: Header) -> list[Statistics]:
        merge, self._merge = self._merge, None
        start, merged_early = merge.finish() if merge else (None, {})
        results = []
        with start or nullcontext(), self._creating(self.merged, "results", start=start) as file:
            header.write(file)
            for n in range(len(header.settings)):
                group = file.require_group(f"points/{n}")
                finished = self._copy_realizations(n, group, merged_early.get(n, ()))
                results.append(self._result(header, n, finished))
                put_text(group, "status", to_json(results[-1].status))
                _write_summary(group, results[-1])
        return results

    def _copy_realizations(
        self, point_index: int, target: h5py.Group, present: Iterable[int]
    ) -> dict[int, Realization]:
        """Copy those that are not `present` in `target`, and return all that it then holds."""
        known, realizations = self._known[point_index], target.require_group("realizations")

        def copy(index: int, group: h5py.Group) -> Realization:
            found = known.get(index) or read_realization(group, paths=False)  # checks the sums
            realizations.pop(str(index), None)  # left by an earlier try
            if files.is_whole(group):
                realizations.copy(group, str(index))
            else:
                write_realization(realizations.create_group(str(index)), read_realization(group))
            return found

        merged_early = {index: known[index] for index in present}
        finished = self._complete(merged_early, point_index, copy, whole=True)
        known.update(finished)
        return finished

    def _points(self) -> list[Path]:
        return _matching(self._parts, r"point-\d+")

    def _point(self, point_index: int) -> Path:
        return self._parts / f"point-{point_index}"

    def _checkpoint(self, point_index: int, index: int) -> Path:
        return self._point(point_index) / f"checkpoint-{index}.h5"

    def paths(self, point_index: int, index: int) -> tuple[TransitionPath, ...]:
        """The kept paths of one realization. Those of all may not fit in memory."""
        own = self._own(point_index, index), "realization", "realization"
        merged = f"points/{point_index}/realizations/{index}"
        return self._either(own, merged, lambda group: read_realization(group).paths) or ()

    def status(self, point_index: int) -> dict[str, Any]:
        own = self._point(point_index) / "status.h5", "status", "status"
        text = self._either(own, f"points/{point_index}/status", text_in)
        return dict(json.loads(text or "{}"))

    def _either(
        self, own: tuple[Path, str, str], merged: str, read: Callable[[Any], T]
    ) -> T | None:
        """Read an entry of a file of its `own` (path, kind, name), or else that of `results.h5`."""
        for path, kind, name in own, (self.merged, "results", merged):
            with suppress(FileNotFoundError, DamagedFileError, _OtherRunError):
                return self._fetch(path, kind, lambda file: read(file[name]))  # noqa: B023
        return None

    def _complete(
        self,
        found: dict[int, Realization],
        point_index: int,
        take: Callable[[int, h5py.Group], Realization],
        whole: bool = False,
    ) -> dict[int, Realization]:
        """Add the finished realizations that `found` lacks, from `results.h5` or their files."""

        def take_from(name: str, index: int) -> Callable[[h5py.File], Realization]:
            return lambda file: take(index, file[name])

        stored = f"points/{point_index}/realizations"
        with self._sparing(), files.Reader(self.merged, "results", whole=whole) as merged:
            for index in map(int, self._from_merged(merged, lambda f: list(f.get(stored, ())))):
                if index not in found:
                    with self._sparing():  # one that is damaged must not cost the others
                        read = take_from(f"{stored}/{index}", index)
                        found[index] = self._from_merged(merged, read)
        for index in self._listed(point_index, "realization"):
            if index not in found:
                with self._sparing():
                    path, read = self._own(point_index, index), take_from("realization", index)
                    found[index] = self._fetch(path, "realization", read, whole)
        return found

    def _from_merged(self, merged: files.Reader, take: Callable[[h5py.File], T]) -> T:
        """Read from `results.h5`, which counts as missing only if its folder's listing agrees.

        It may hold the only copy of some work, and a client of a network file system may fail to
        find a file while that is being replaced.
        """

        def attempt() -> T:
            try:
                return merged.get(self._of_run(take))
            except FileNotFoundError as error:
                if self.merged.name in retries.names(self.path):
                    raise OSError(errno.ESTALE, error.strerror) from None
                raise

        return retries.patiently(self.merged, attempt)

    def _listed(self, point_index: int, kind: str, ending: str = r"\.h5") -> list[int]:
        """The numbers of the realizations that have a file of this kind."""
        names = retries.names(self._point(point_index))
        pattern = re.compile(rf"{kind}-(\d+){ending}")
        return sorted({int(found[1]) for found in map(pattern.fullmatch, names) if found})

    def _own(self, point_index: int, index: int) -> Path:
        return self._point(point_index) / f"realization-{index}.h5"

    @contextmanager
    def _sparing(self) -> Iterator[None]:
        """Pass over a file that is missing or damaged."""
        try:
            yield
        except (FileNotFoundError, _OtherRunError):
            pass
        except DamagedFileError as error:
            if str(error) not in self._damaged:
                self._damaged.add(str(error))
                self._warn(f"{error}; it is left out, and `tams run` does any lost work again")


def _matching(folder: Path, pattern: str) -> list[Path]:
    """`Path.glob` would take a listing that fails for an empty one."""
    return [folder / name for name in retries.names(folder) if re.fullmatch(pattern, name)]


def _write_summary(group: h5py.Group, result: Statistics) -> None:
    """Write the summary for readers in other languages. `load` computes all of it anew."""
    group["estimates"] = result.estimates
    group["indices"] = np.array([each.index for each in result.realizations], np.int64)
    group.attrs["parameters"] = to_json(result.parameters)
    group.attrs["warnings"] = to_json(warnings_of(result))
    statistics = "mean", "standard_error", "variance", "relative_error", "sigma0", "interval"
    for name in *statistics, "requested", "extinct":
        group.attrs[name] = getattr(result, name)
