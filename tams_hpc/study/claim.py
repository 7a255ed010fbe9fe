"""Making a folder that of a job: which model its run belongs to, and what `--overwrite` discards.

For the first rank alone.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ..bindings import library_versions
from ..config.choice import Choice
from ..config.sweep import Sweep
from ..errors import InputError
from ..report.filenames import discard_report
from ..results.realization import Realization
from ..storage import retries
from ..storage.folder import Folder
from ..storage.header import Fingerprint, Header
from ..storage.ownership import require_within
from .tasks import TaskTracker

_STAGE = ".overwrite"


@dataclass(frozen=True)
class Backlog:
    """What a launch finds in its folder. All is by the number of a point.

    Attributes:
        left: How many realizations are left at each point that has any.
        engines: The engine of each point that has finished.
        fingerprints: Those that are stored with values.
        unverified: A finished realization of each point that has no such fingerprint.
        choices: That of each point whose sampling has begun.
    """

    left: dict[int, int]
    engines: dict[int, str] = field(default_factory=dict)
    fingerprints: dict[int, Fingerprint] = field(default_factory=dict)
    unverified: dict[int, Realization] = field(default_factory=dict)
    choices: dict[int, Choice] = field(default_factory=dict)


@dataclass(frozen=True)
class Claim:
    """A job's hold on `folder`, if it has one. Nothing is discarded before `take`."""

    sweep: Sweep
    tracker: TaskTracker
    folder: Folder | None
    overwrite: bool

    @property
    def setup_folder(self) -> Path | None:
        """The folder for the set-up before `take`. With `overwrite` it is an empty one."""
        if self.folder is None:
            return None
        return self.folder.path / _STAGE if self.overwrite else self.folder.path

    def open(self) -> Backlog:
        """Check the folder as far as the job's settings and files allow."""
        if self.folder is not None:
            self.folder.require_writable()
            self.folder.require_room()
            if self.overwrite:
                require_within(self.folder.path, _STAGE, f"{_STAGE}/setup")
        self.abandon()
        if self.folder is None or self.overwrite:
            return Backlog(self.tracker.left(afresh=True))
        if (stored := self.folder.header()) is not None:
            # A level that the job leaves open is compared by `take`, once it has been chosen.
            points = self.sweep.points, self.tracker.tables, stored.settings
            for settings, tables, before in zip(*points, strict=False):
                if not settings.has_level:
                    tables["event"]["level"] = before["event"]["level"]
        stored = self.folder.check(self._header({}))
        backlog = Backlog(self.tracker.left(afresh=False))
        for point_index, fingerprint in enumerate(stored.fingerprints if stored else ()):
            if fingerprint.values:
                backlog.fingerprints[point_index] = fingerprint
        for point_index in range(len(self.sweep.points)):
            if finished := self.folder.finished(point_index):
                first = finished[min(finished)]
                if point_index not in backlog.left:
                    backlog.engines[point_index] = first.engine
                if point_index not in backlog.fingerprints:
                    backlog.unverified[point_index] = first
            has_begun = finished or self.folder.checkpointed(point_index)
            if has_begun and (choice := self._choice(self.folder, point_index)):
                backlog.choices[point_index] = choice
        return backlog

    def take(self, fingerprints: Mapping[int, Fingerprint]) -> None:
        """Begin or continue the run, now that the job is known to be able to."""
        if self.folder is None:
            return
        if self.overwrite:
            retries.patiently(self.folder.path, partial(discard_report, self.folder.path))
            self.folder.discard_run()
            self.folder.discard_setup()
            for path in self.folder.path.glob(f"{_STAGE}/setup/*-{'[0-9a-f]' * 16}.h5"):
                (self.folder.path / "setup").mkdir(exist_ok=True)
                path.replace(self.folder.path / "setup" / path.name)
        self.folder.claim(self._header(fingerprints))

    def abandon(self) -> None:
        """Remove the set-up of an `overwrite` that did not come about, or its empty folder."""
        if self.folder is not None and self.overwrite:
            with suppress(OSError, InputError):
                require_within(self.folder.path, _STAGE, f"{_STAGE}/setup")
                Folder(stage := self.folder.path / _STAGE).discard_setup()
                with suppress(FileNotFoundError):
                    (stage / "setup").rmdir()
                stage.rmdir()

    def _choice(self, folder: Folder, point_index: int) -> Choice | None:
        """That of a point which has begun. An earlier release stored none, and had no pilots."""
        settings, stored = self.sweep.points[point_index], folder.status(point_index)
        if "choice" in stored or settings.sampling.needs_pilots:
            return Choice.stored_in(stored)
        return replace(settings.choice, follows_one_path=True, standing="begun")

    def _header(self, fingerprints: Mapping[int, Fingerprint]) -> Header:
        models = [settings.model for settings in self.sweep.points]
        return Header(
            self.tracker.tables,
            [dict(each) for each in self.sweep.swept],
            [model.source for model in models],
            library_versions(),
            [fingerprints.get(n, model.fingerprint) for n, model in enumerate(models)],
            list(self.tracker.estimators),
        )
