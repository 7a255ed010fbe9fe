"""Running a job: set up its points, then farm all their realizations as one pool of work."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..config.choice import Choice
from ..config.sweep import Sweep
from ..errors import ModelError, TamsError
from ..farm.collective import on_root, wait_for_all
from ..farm.groups import Crew, Farm, crew_of
from ..farm.interrupt import exit_at_once
from ..farm.memory import memory_per_rank
from ..farm.mpi import MPI
from ..farm.stop import Stop
from ..problem.plan import Decision
from ..problem.problem import PointContext, Site, Status
from ..report.labels import method_in_words, swept_text
from ..results.advice import refusal_of
from ..results.realization import Realization
from ..results.statistics import Statistics
from ..sampling.methods import SAMPLERS
from ..storage.cache import SetupCache, share_setup
from ..storage.files import StorageError
from ..storage.folder import Folder
from ..storage.header import Fingerprint
from .claim import Backlog, Claim
from .kinds import tools_for
from .progress import Progress
from .tasks import Task, TaskTracker

_POINTS_WITH_PICTURES = 8

Report = tuple[int, Realization, bytes | None]
"""A point's number, a finished realization, and the bytes of its file if they are few."""

_SETTLED = "choice", "estimator", "learned"
"""The parts of a status that a launch leaves as they are if it does not get as far."""

News = tuple[
    dict[int, TamsError], dict[int, Status], dict[int, Fingerprint], dict[int, Decision], bool
]
"""The points' failures, status, models and decisions, and whether a group has stopped."""


@dataclass(frozen=True)
class Launch:
    """How one launch of a job goes. None of it changes a result.

    Attributes:
        folder: Where the run is stored. With none, it cannot be stopped or resumed.
        share: (i, n) to do only every n-th realization, from the i-th on, as an array task does.
    """

    progress: Progress
    folder: Folder | None = None
    overwrite: bool = False
    share: tuple[int, int] = (0, 1)
    stop: Stop = field(default_factory=Stop)


class Study:
    """One launch of a job. Every call is collective over `world`.

    Attributes:
        failures: After `run`, why each point that failed did so.
        stopped: After `run`, whether this launch left some of its work undone on request.
    """

    def __init__(self, sweep: Sweep, world: MPI.Comm, launch: Launch) -> None:
        self._sweep, self._world, self._launch = sweep, world, launch
        self._folder, self._progress = launch.folder, launch.progress
        self._tracker = TaskTracker(sweep, launch.folder)
        self._memory = memory_per_rank(sweep.points[0].parallel, world)
        self._given = sweep.points[0].parallel.ranks_per_realization
        preparer, self._realizer = tools_for(sweep.points[0])
        self._preparer = preparer(world, self._memory, self._given)
        self._farm = Farm(world, self._preparer.largest)
        self._claim = Claim(sweep, self._tracker, launch.folder, launch.overwrite)
        self._claimed = False
        self._fingerprints: dict[int, Fingerprint] = {}
        self._current: tuple[int, PointContext] | None = None
        self._status: dict[int, Status] = {}
        self._decisions: dict[int, Decision] = {}
        self._resumable: set[Task] = set()
        self._fewest = 1  # ranks that hold the states of a realization
        self.failures: dict[int, TamsError] = {}
        self.stopped = False

    def run(self) -> list[Statistics]:
        """Do what is missing.

        With a folder, only the first rank gets the results, and they come without their paths.
        """
        cache = SetupCache()
        try:
            with cache.in_use():
                self._prepare()
                if self._farm.count > 1:
                    share_setup(cache, self._world, self._memory)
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
        decided = {n: each.choice for n, each in self._decisions.items()}
        for n, choice in (backlog.choices | decided).items():
            self._tracker.estimators[n] = SAMPLERS[choice.method].estimator
        on_root(self._world, self._take_folder)
        self._claimed = True
        if self._folder is not None:
            self._folder.claimed = self._world.bcast(self._folder.claimed)
            self._launch.stop.heed(self._folder.is_taken_over)

    def _set_up(self, backlog: Backlog) -> None:
        """Deal the points' set-up out over the groups, so that each is done once."""
        settings, preparer = self._sweep.points, self._preparer
        for n in backlog.left:
            self._guarded(n, preparer.check_floor, settings[n])
        points = [n for n in range(len(settings)) if n not in self.failures]
        for n, choice in backlog.choices.items():
            if not settings[n].sampling.needs_pilots:
                self._decisions[n] = Decision(choice)
        may_choose = self._given is None and preparer.largest > 1
        if may_choose:
            self._regroup(preparer.group_for_setup([settings[n] for n in points], self._farm.group))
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
        choices = {n: Choice.stored_in(self._status[n]) for n in found}
        points = [(self._sweep.points[n].with_choice(choices[n]), self._status[n]) for n in found]
        mine = -(-sum(left[n] for n in found) // self._launch.share[1])
        fewest = self._world.allreduce(self._fewest, MPI.MAX)
        return self._preparer.group_for_sampling(points, mine, fewest)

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
            site, engine = self._site(point_index), backlog.engines[point_index]
            found = self._preparer.revisit(
                settings, site, engine, stored, self._has_pictures(point_index)
            )
            self._fingerprints[point_index], news = found
            if self._folder:
                before = on_root(self._farm.group, partial(self._folder.status, point_index))
                self._status[point_index] = before | news
            return
        context = self._context(point_index)
        if point_index in backlog.left:
            self._fewest = max(self._fewest, self._preparer.check_fit(context))
        if (old := backlog.unverified.get(point_index)) is not None:
            self._preparer.recheck(context, old)
        if self._folder is not None:
            self._fingerprints[point_index] = context.fingerprint(stored)
        self._say(point_index, f"engine: {context.engine.name}")
        self._enter(point_index, context, not settings.sampling.needs_pilots)

    def _run_pilots(self, backlog: Backlog) -> None:
        """Let all groups help to choose the points' methods and to learn their scores."""
        points = [
            n
            for n in sorted(self._status.keys() - self._decisions.keys() - self.failures.keys())
            if n in backlog.left or n not in backlog.fingerprints
        ]
        if not points or self.stopped:
            return
        with crew_of(self._farm, len(points)) as crew:
            for n in points[crew.number :: crew.crews] if crew else ():
                self._guarded(n, self._decide, n, crew, backlog.choices.get(n))
        self._agree()

    def _decide(self, point_index: int, crew: Crew, earlier: Choice | None) -> None:
        settings = self._sweep.points[point_index]
        self._guarded(point_index, self._context, point_index)
        wait_for_all(crew.ranks)
        if failures := [*filter(None, crew.ranks.allgather(self.failures.get(point_index)))]:
            raise failures[0]
        decision = (context := self._context(point_index)).decide(settings, crew, earlier)
        decision = replace(decision, choice=earlier or decision.choice)
        if not crew.leads:
            self._leave()
            return
        self._current = point_index, (context := context.following(decision))
        self._fewest = max(self._fewest, self._preparer.check_fit(context))
        self._enter(point_index, context, True)

    def _enter(self, point_index: int, context: PointContext, is_settled: bool) -> None:
        """Note a point's status, and say what is new in it."""
        known = self._status.get(point_index, {}).get("notes", [])
        status = context.status(self._has_pictures(point_index))
        if is_settled:
            self._decisions[point_index] = context.decision
            if (choice := context.decision.choice).reason:
                words = method_in_words(SAMPLERS[choice.method].estimator, choice.score)
                self._say(point_index, f"method: {words}. {choice.reason}")
        else:
            status = {key: value for key, value in status.items() if key not in _SETTLED}
        news = [note for note in status["notes"] if note not in known]
        self._status[point_index] = status | {"notes": known + news}
        for note in news:
            self._say(point_index, f"warning: {note}")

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
            self._guarded(point_index, self._realize, point_index, index)
        return not self.stopped

    def _realize(self, point_index: int, index: int) -> None:
        context, farm, folder = self._context(point_index), self._farm, self._folder
        realizer = self._realizer(
            context, point_index, farm.group, folder, self._launch.stop, self._pulse
        )
        realization = realizer.run(index, resume=(point_index, index) in self._resumable)
        if realization is None:
            self.stopped = True
        elif folder is None:
            farm.report((point_index, realization, None))
        elif farm.group.rank == 0:
            image = folder.image(point_index, index)
            farm.report((point_index, replace(realization, paths=()), image))

    def _guarded(self, point_index: int, action: Callable[..., object], *arguments: Any) -> None:
        """In a sweep, note that a point has failed and go on."""
        try:
            action(*arguments)
        except TamsError as error:
            if self._folder is not None and self._folder.is_taken_over():
                self.stopped = True  # whatever failed, that is why; all ranks will be told
                return
            if isinstance(error, StorageError):
                raise  # no fault of the point, and the next would fare no better
            self.failures[point_index] = error
            # A spread model's exception may have struck one rank while the others wait for it.
            spread = self._preparer.may_fail_alone(self._current and self._current[1])
            alone = isinstance(error, ModelError) and spread and self._farm.group.size > 1
            if self._claimed and self._folder and (alone or self._farm.group.rank == 0):
                with suppress(TamsError):
                    self._folder.save_status(point_index, self._full_status(point_index))
            if alone or (self._claimed and len(self._sweep.points) == 1):
                raise

    def _agree(self) -> None:
        """Tell all ranks of every group's failures, set-up and stop."""
        wait_for_all(self._world)
        mine: News = self.failures, self._status, self._fingerprints, self._decisions, self.stopped
        # Joined pair by pair: gathered, the news would grow with the number of ranks on each.
        agreed = self._world.allreduce(
            mine if self._farm.group.rank == 0 else ({}, {}, {}, {}, False), _join
        )
        news = _join(mine, agreed)
        self.failures, self._status, self._fingerprints, self._decisions, self.stopped = news

    def _wants_stop(self) -> bool:
        self.stopped = self._farm.group.allreduce(self._launch.stop.wanted(), MPI.LOR)
        return self.stopped

    def _context(self, point_index: int) -> PointContext:
        if self._current is None or self._current[0] != point_index:
            self._leave()
            settings, status = self._sweep.points[point_index], self._status.get(point_index, {})
            site, decision = self._site(point_index), self._decisions.get(point_index)
            context = self._preparer.context(settings, site, status, decision)
            self._current = point_index, context
        return self._current[1]

    def _site(self, point_index: int) -> Site:
        run = self._folder.path if self._folder else None
        setup = run if self._claimed else self._claim.setup_folder
        return Site(self._farm.group, setup, run, partial(self._say, point_index))

    def _leave(self) -> None:
        """Free the last point's objects."""
        if self._current is not None:
            self._current = None
            self._preparer.clean_up(self._farm.group)

    def _disband(self) -> None:
        self._leave()
        self._preparer.disband(self._farm.group)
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

    def _say(self, point_index: int, line: str) -> None:
        self._progress.say(self._label(point_index) + line)

    def _label(self, point_index: int) -> str:
        swept = swept_text(self._sweep.swept[point_index])
        return f"{swept}: " if swept else ""


def _join(first: News, second: News) -> News:
    """Of two statuses of a point, that from after its pilots is the newer."""
    settled = {n: status for n, status in first[1].items() if n in first[3] and n not in second[3]}
    status = first[1] | second[1] | settled
    failures, stopped = second[0] | first[0], first[4] or second[4]
    return failures, status, first[2] | second[2], first[3] | second[3], stopped
