"""Making a folder that of a job: which model its run belongs to, and what `--overwrite` discards.

For the first rank alone.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ..bindings import library_versions
from ..config.sweep import Sweep
from ..errors import InputError
from ..problem.plan import Plan
from ..report.filenames import discard_report
from ..results.realization import Realization
from ..storage import retries
from ..storage.folder import Folder
from ..storage.header import Fingerprint, Header
from ..storage.migration import migrated_choice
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
        plans: The plan of each point whose sampling has begun.
    """

    left: dict[int, int]
    engines: dict[int, str] = field(default_factory=dict)
    fingerprints: dict[int, Fingerprint] = field(default_factory=dict)
    unverified: dict[int, Realization] = field(default_factory=dict)
    plans: dict[int, Plan] = field(default_factory=dict)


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
        stored = self.folder.check(self._header({}), self.sweep.points[0].model.free)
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
            if has_begun and (plan := self._plan(self.folder, point_index)):
                backlog.plans[point_index] = plan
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
        self.folder.claim(self._header(fingerprints), self.sweep.points[0].model.free)

    def abandon(self) -> None:
        """Remove the set-up of an `overwrite` that did not come about, or its empty folder."""
        if self.folder is not None and self.overwrite:
            with suppress(OSError, InputError):
                require_within(self.folder.path, _STAGE, f"{_STAGE}/setup")
                Folder(stage := self.folder.path / _STAGE).discard_setup()
                with suppress(FileNotFoundError):
                    (stage / "setup").rmdir()
                stage.rmdir()

    def _plan(self, folder: Folder, point_index: int) -> Plan | None:
        """The plan of a point that has begun, unless its pilots have yet to give that."""
        sampling, stored = self.sweep.points[point_index].sampling, folder.status(point_index)
        if "choice" not in stored and sampling.needs_pilots:
            return None
        asked = {"method": (plan := Plan.asked_by(sampling)).method, "score": plan.score}
        return Plan(**migrated_choice(stored, asked))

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
