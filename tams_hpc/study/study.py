"""Running a job: set up its points, then farm all their realizations as one pool of work."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..bindings import MPI, Comm
from ..config.sweep import Sweep
from ..errors import ModelError, TamsError
from ..farm.collective import on_root, wait_for_all
from ..farm.groups import Farm, Team, team_of
from ..farm.interrupt import exit_at_once
from ..farm.memory import memory_per_rank
from ..farm.stop import Stop
from ..messages import say, saying
from ..problem.plan import Plan
from ..problem.problem import Problem, Site, Status
from ..report.labels import method_in_words, swept_text
from ..results.advice import refusal_of
from ..results.realization import Realization
from ..results.statistics import Statistics
from ..stepping.checkpoint import Slot
from ..storage.cache import CacheDir
from ..storage.folder import Folder
from ..storage.header import Fingerprint
from ..storage.retries import StorageError
from . import planning
from .claim import Backlog, Claim
from .progress import Progress
from .realize import SAMPLE_PATHS, Prepared
from .tasks import Task, TaskTracker

_POINTS_WITH_PICTURES = 8

Report = tuple[int, Realization, bytes | None]
"""A point's number, a finished realization, and the bytes of its file if they are few."""

_SETTLED = "choice", "estimator", "learned"
"""The parts of a status that a launch leaves as they are if it does not get as far."""

News = tuple[dict[int, TamsError], dict[int, Status], dict[int, Fingerprint], dict[int, Plan], bool]
"""The points' failures, status, models and plans, and whether a group has stopped."""


@dataclass(frozen=True)
class Launch:
    """How one launch of a job goes. None of it changes a result.

    Attributes:
        folder: Where the run is stored. With none, it cannot be stopped or resumed.
        share: (i, n) to do only every n-th realization, from the i-th on, as an array task does.
        report: Whether to end by writing the report, if there is a folder.
        bar: Whether a terminal shows a progress bar.
    """

    folder: Folder | None = None
    overwrite: bool = False
    share: tuple[int, int] = (0, 1)
    stop: Stop = field(default_factory=Stop)
    report: bool = False
    bar: bool = False


class Study:
    """One launch of a job. Every call is collective over `world`.

    Attributes:
        failures: After `run`, why each point that failed did so.
        stopped: After `run`, whether this launch left some of its work undone on request.
    """

    def __init__(self, sweep: Sweep, world: Comm, launch: Launch) -> None:
        self._sweep, self._world, self._launch = sweep, world, launch
        self._folder, self._progress = launch.folder, Progress(launch.bar and world.rank == 0)
        self._tracker = TaskTracker(sweep, launch.folder)
        self._memory = memory_per_rank(sweep.points[0].parallel.gigabytes_per_rank, world)
        self._given = sweep.points[0].parallel.ranks_per_realization
        self._kind: type[Problem] = sweep.points[0].model.kind
        self._resources = self._kind.resources(world, self._memory, self._given)
        self._farm = Farm(world, self._resources.largest)
        self._claim = Claim(sweep, self._tracker, launch.folder, launch.overwrite)
        self._claimed, self._shelf = False, CacheDir(self._claim.setup_folder)
        self._fingerprints: dict[int, Fingerprint] = {}
        self._current: tuple[int, Prepared] | None = None
        self._status: dict[int, Status] = {}
        self._plans: dict[int, Plan] = {}
        self._resumable: set[Task] = set()
        self._fewest = 1  # ranks that hold the states of a realization
        self.failures: dict[int, TamsError] = {}
        self.stopped = False

    def run(self) -> list[Statistics]:
        """Do what is missing.

        With a folder, only the first rank gets the results, and they come without their paths.
        """
        try:
            with self._kind.environment():
                self._prepare()
                if self._farm.count > 1:
                    self._shelf.share(self._world, self._memory)
                self._sample_all()
            results = self._collect()
        finally:
            if self._folder is not None:
                self._folder.drop_merge()
            if self._world.rank == 0:
                self._claim.abandon()
        self._disband()
        return results

    def _sample_all(self) -> None:
        has_pilots = any(settings.sampling.relative_error for settings in self._sweep.points)
        if has_pilots and not self.stopped:
            self._sample(lambda: self._tracker.missing_pilots(self.failures))
        may_grow = any(settings.may_grow for settings in self._sweep.points)
        while not self.stopped:
            had_work = self._sample(
                lambda: self._tracker.missing(self.failures, self._launch.share)
            )
            if not (had_work and may_grow):
                break
        if self._folder is not None:
            on_root(self._world, self._folder.require_run)
        self._refuse()

    def _refuse(self) -> None:
        """Make the points fail whose realizations show that their estimate would be wrong."""

        status = self._full_status

        def find() -> dict[int, TamsError]:
            points = (n for n in range(len(self._sweep.points)) if n not in self.failures)
            found = {n: e for n in points if (e := refusal_of(self._tracker.result(n, status(n))))}
            for n, error in found.items() if self._folder else ():
                assert self._folder is not None
                self._folder.save_status(n, self._folder.status(n) | {"error": str(error)})
            return dict(found)

        self.failures |= (refused := on_root(self._world, find))
        if refused and len(self._sweep.points) == 1:
            raise refused[0]

    def _prepare(self) -> None:
        """Set the points up, and only then claim the folder."""
        with exit_at_once(self._launch.stop, speaks=self._world.rank == 0):
            backlog = on_root(self._world, self._claim.open)
            self._set_up(backlog)
        if len(self.failures) == len(self._sweep.points):
            raise self.failures[0]
        # The estimate of a finished point is shown only if its model is known to be the same.
        if unknown := self.failures.keys() - backlog.left.keys():
            raise self.failures[min(unknown)]
        for n, tables in enumerate(self._tracker.tables):
            event = tables["event"]
            event["level"] = self._status.get(n, {}).get("level", event["level"])
            tables["parallel"]["ranks_per_realization"] = self._given or self._farm.group_size
        for n, each in (backlog.plans | self._plans).items():
            self._tracker.estimators[n] = each.estimator
        on_root(self._world, self._take_folder)
        self._claimed = True
        if self._folder is not None:
            self._shelf = replace(self._shelf, folder=self._folder.path)
            self._folder.claimed = self._world.bcast(self._folder.claimed)
            self._launch.stop.heed(self._folder.is_taken_over)

    def _set_up(self, backlog: Backlog) -> None:
        """Deal the points' set-up out over the groups, so that each is done once."""
        settings, resources = self._sweep.points, self._resources
        for n in backlog.left:
            self._guarded(n, resources.check_floor, settings[n])
        points = [n for n in range(len(settings)) if n not in self.failures]
        self._plans = {
            n: p for n, p in backlog.plans.items() if not settings[n].sampling.needs_pilots
        }
        may_choose = self._given is None and resources.largest > 1
        if may_choose:
            self._regroup(
                resources.group_for_setup([settings[n] for n in points], self._farm.group)
            )
        for point_index in points[self._farm.number :: self._farm.count]:
            if not self._wants_stop():
                self._guarded(point_index, self._inspect, point_index, backlog)
        self._agree()
        self._run_pilots(backlog)
        if may_choose:
            self._regroup(self._group_for_sampling(backlog.left))
        if len(self._sweep.points) > 1:
            self._leave()  # its model may share globals with those that were made since

    def _group_for_sampling(self, left: dict[int, int]) -> int:
        found = [n for n in self._status if n in left]
        methods = {n: self._plans[n].method if n in self._plans else "tams" for n in found}
        points = [
            (self._sweep.points[n].changed(method=methods[n]), self._status[n]) for n in found
        ]
        mine = -(-sum(left[n] for n in found) // self._launch.share[1])
        fewest = self._world.allreduce(self._fewest, MPI.MAX)
        return self._resources.group_for_sampling(points, mine, fewest)

    def _regroup(self, size: int) -> None:
        size = min(size, self._world.size)
        if size != self._farm.group_size:
            self._disband()
            self._farm = Farm(self._world, size)

    def _inspect(self, point_index: int, backlog: Backlog) -> None:
        """Take a point's fingerprint and, unless it has finished, set it up."""
        settings, stored = self._sweep.points[point_index], backlog.fingerprints.get(point_index)
        if point_index not in backlog.left and stored is not None:
            self._leave()
            name = backlog.engines[point_index]
            found = self._kind.revisit(
                settings, self._site, name, stored, self._has_pictures(point_index)
            )
            self._fingerprints[point_index], news = found
            if self._folder:
                before = on_root(self._farm.group, partial(self._folder.status, point_index))
                self._status[point_index] = before | news
            return
        problem, plan, engine = prepared = self._prepared(point_index)
        if point_index in backlog.left:
            self._fewest = max(self._fewest, problem.ranks_needed(plan, engine, self._resources))
        if (old := backlog.unverified.get(point_index)) is not None:
            problem.adopt(plan, engine, old)
        if self._folder is not None:
            self._fingerprints[point_index] = problem.fingerprint(stored)
        say(f"engine: {engine.name}")
        self._enter(point_index, prepared)

    def _run_pilots(self, backlog: Backlog) -> None:
        """Let all groups help to choose the points' methods and to learn their scores."""
        points = [
            n
            for n in sorted(self._status.keys() - self._plans.keys() - self.failures.keys())
            if n in backlog.left or n not in backlog.fingerprints
        ]
        if not points or self.stopped:
            return
        with team_of(self._farm, len(points)) as team:
            for n in points[team.number :: team.teams] if team else ():
                self._guarded(n, self._decide, n, team, backlog.plans.get(n))
        self._agree()

    def _decide(self, point_index: int, team: Team, earlier: Plan | None) -> None:
        self._guarded(point_index, self._prepared, point_index, is_labelled=False)
        wait_for_all(team.ranks)
        if failures := [*filter(None, team.ranks.allgather(self.failures.get(point_index)))]:
            raise failures[0]
        problem = self._prepared(point_index).problem
        plan = planning.plan(problem, team, earlier)
        if not team.leads:
            self._leave()
            return
        self._current = point_index, (prepared := Prepared(problem, *problem.prepared(plan)))
        self._fewest = max(self._fewest, problem.ranks_needed(*prepared[1:], self._resources))
        self._enter(point_index, prepared)

    def _enter(self, point_index: int, prepared: Prepared) -> None:
        """Note a point's status, and say what is new in it."""
        known = self._status.get(point_index, {}).get("notes", [])
        (problem, plan, engine) = prepared
        status = problem.status(plan, engine, self._has_pictures(point_index))
        if plan.standing == "provisional":
            status = {key: value for key, value in status.items() if key not in _SETTLED}
        else:
            self._plans[point_index] = replace(plan, guide=None)
            if plan.reason:
                say(f"method: {method_in_words(plan.estimator, plan.score)}. {plan.reason}")
        news = [note for note in status["notes"] if note not in known]
        self._status[point_index] = status | {"notes": known + news}
        for note in news:
            say(f"warning: {note}")

    def _has_pictures(self, point_index: int) -> bool:
        return self._folder is not None and point_index < _POINTS_WITH_PICTURES

    def _take_folder(self) -> None:
        self._claim.take(self._fingerprints)
        if self._folder is not None:
            for point_index in self._status.keys() | self.failures.keys():
                # Realizations that earlier launches finished may have had other options.
                status = self._status.setdefault(point_index, {})
                both = self._folder.status(point_index), status
                status |= {k: v for k, v in both[0].items() if k in _SETTLED and k not in status}
                options = (each for known in both for each in known.get("petsc_options", ()))
                status["petsc_options"] = list(dict.fromkeys(options))
                self._folder.save_status(point_index, self._full_status(point_index))

    def _sample(self, find: Callable[[], tuple[list[Task], int]]) -> bool:
        """Farm out the tasks that `find` gives, beside the number that had finished; if any."""
        tasks, done = on_root(self._world, find)
        self._resumable = on_root(self._world, self._tracker.begun)
        if tasks:
            self._progress.start(len(tasks) + done, done)
            try:
                self._farm.hand_out(len(tasks), lambda n: self._work(*tasks[n]), self._receive)
                self._agree()
            finally:
                self._progress.finish()
        return bool(tasks)

    def _work(self, point_index: int, index: int) -> bool:
        if point_index not in self.failures and not self._wants_stop():
            self._guarded(point_index, self._realize, point_index, index, is_labelled=False)
        return not self.stopped

    def _realize(self, point_index: int, index: int) -> None:
        with saying(self._label(point_index)):
            prepared, farm, folder = self._prepared(point_index), self._farm, self._folder
        is_begun = (point_index, index) in self._resumable
        seconds = prepared.problem.settings.parallel.checkpoint_seconds
        stride = prepared.stride(has_sample=index < SAMPLE_PATHS and folder is not None)
        where = farm.group, folder, point_index, index
        realization = prepared.realize(
            Slot(*where, is_begun, seconds, stride, self._launch.stop, self._pulse)
        )
        if realization is None:
            self.stopped = True
        elif folder is None:
            farm.report((point_index, realization, None))
        elif farm.group.rank == 0:
            image = folder.image(point_index, index)
            farm.report((point_index, replace(realization, paths=()), image))

    def _guarded(
        self,
        point_index: int,
        action: Callable[..., object],
        *arguments: Any,
        is_labelled: bool = True,
    ) -> None:
        """Do some work on a point, whose lines get its label. In a sweep, go on if it fails."""
        try:
            with saying(self._label(point_index) if is_labelled else ""):
                action(*arguments)
        except TamsError as error:
            if self._folder is not None and self._folder.is_taken_over():
                self.stopped = True  # whatever failed, that is why; all ranks will be told
                return
            if isinstance(error, StorageError):
                raise  # no fault of the point, and the next would fare no better
            self.failures[point_index] = error
            # A spread model's exception may have struck one rank while the others wait for it.
            spread = (
                self._current[1].problem.may_fail_alone if self._current else self._kind.needs_petsc
            )
            alone = isinstance(error, ModelError) and spread and self._farm.group.size > 1
            if self._claimed and self._folder and (alone or self._farm.group.rank == 0):
                with suppress(TamsError):
                    self._folder.save_status(point_index, self._full_status(point_index))
            if alone or (self._claimed and len(self._sweep.points) == 1):
                raise

    def _agree(self) -> None:
        """Tell all ranks of every group's failures, set-up and stop."""
        wait_for_all(self._world)
        mine: News = self.failures, self._status, self._fingerprints, self._plans, self.stopped
        # Joined pair by pair: gathered, the news would grow with the number of ranks on each.
        agreed = self._world.allreduce(
            mine if self._farm.group.rank == 0 else ({}, {}, {}, {}, False), _join
        )
        news = _join(mine, agreed)
        self.failures, self._status, self._fingerprints, self._plans, self.stopped = news

    def _wants_stop(self) -> bool:
        self.stopped = self._farm.group.allreduce(self._launch.stop.wanted(), MPI.LOR)
        return self.stopped

    def _prepared(self, point_index: int) -> Prepared:
        """The point on this rank's group. A provisional plan stands in until its pilots are run."""
        if self._current is None or self._current[0] != point_index:
            self._leave()
            settings, status = self._sweep.points[point_index], self._status.get(point_index, {})
            problem = self._kind.set_up(settings, self._site, status)
            plan = Plan.asked_by(settings.sampling)
            if settings.sampling.needs_pilots:
                plan = replace(plan, standing="provisional")
            plan, engine = problem.prepared(self._plans.get(point_index, plan))
            self._current = point_index, Prepared(problem, plan, engine)
        return self._current[1]

    @property
    def _site(self) -> Site:
        return Site(self._farm.group, self._shelf, self._folder.path if self._folder else None)

    def _leave(self) -> None:
        """Free the last point's objects."""
        if self._current is not None:
            self._current = None
            self._resources.clean_up(self._farm.group, is_last=False)

    def _disband(self) -> None:
        self._current = None
        self._resources.clean_up(self._farm.group, is_last=True)
        self._farm.free()

    def _collect(self) -> list[Statistics]:
        folder, points = self._folder, range(len(self._sweep.points))
        if folder is None:
            held = (self._tracker.result(n, self._full_status(n)) for n in points)
            return on_root(self._world, lambda: list(held))
        merged: list[Statistics] = []
        on_root(self._world, lambda: merged.extend(folder.merge()))
        return merged

    def _full_status(self, point_index: int) -> dict[str, Any]:
        message = str(self.failures[point_index]) if point_index in self.failures else None
        may_grow = self._sweep.points[point_index].may_grow
        return self._status.get(point_index, {}) | {"error": message, "may_grow": may_grow}

    def _pulse(self, steps: int) -> None:
        self._farm.poll()
        self._progress.pulse(steps)

    def _receive(self, report: Report) -> None:
        point_index, mean = report[0], self._tracker.enter(*report)
        is_rate = self._sweep.points[point_index].sampler.estimator.is_rate
        what = "excursions reach B with" if is_rate else "so far"
        self._progress.advance(f"{self._label(point_index)}{what} p ≈ {mean:.3g}")

    def _label(self, point_index: int) -> str:
        swept = swept_text(self._sweep.swept[point_index])
        return f"{swept}: " if swept else ""


def _join(first: News, second: News) -> News:
    """Join two statuses of a point, of which that from after its pilots is the newer."""
    settled = {n: status for n, status in first[1].items() if n in first[3] and n not in second[3]}
    status = first[1] | second[1] | settled
    failures, stopped = second[0] | first[0], first[4] or second[4]
    return failures, status, first[2] | second[2], first[3] | second[3], stopped
