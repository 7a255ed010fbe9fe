"""Which realizations of a job have finished, and which are left. For the first rank alone."""

from collections.abc import Container, Mapping
from typing import Any

from ..config.sweep import Sweep
from ..results.realization import Realization
from ..results.sizing import PILOT, assemble
from ..results.statistics import Statistics
from ..storage.folder import Folder

Task = tuple[int, int]
"""The numbers of a point and of one of its realizations."""


class TaskTracker:
    """The finished realizations of a job, looked up in `folder` or, with none, held here.

    Attributes:
        tables: The settings of each point, as they are to be stored.
        estimators: That of each point, which follows the set-up's choice of a method.
    """

    def __init__(self, sweep: Sweep, folder: Folder | None) -> None:
        self._sweep, self._folder, self._points = sweep, folder, range(len(sweep.points))
        self.tables = [settings.as_tables() for settings in sweep.points]
        self.estimators = [settings.sampler.estimator for settings in sweep.points]
        self._held: list[dict[int, Realization]] = [{} for _ in sweep.points]
        self._tally: dict[int, tuple[int, float]] = {}

    def left(self, afresh: bool) -> dict[int, int]:
        """How many realizations are left at each point that has any."""
        left = {}
        for point_index in self._points:
            finished = {} if afresh else self._finished(point_index)
            pilot = set(PILOT) - finished.keys() if self._has_pilot(point_index) else ()
            if count := len(self._assemble(point_index, finished, {}).missing) + len(pilot):
                left[point_index] = count
        return left

    def missing(self, failed: Container[int], share: tuple[int, int]) -> tuple[list[Task], int]:
        """The tasks of this `share` that are left, and the number that have finished."""
        results = {p: self.result(p, {}) for p in self._points if p not in failed}
        self._tally = {
            p: (len(r.realizations), sum(each.estimate for each in r.realizations))
            for p, r in results.items()
        }
        first, stride = share
        mine = [
            (p, i)
            for p, r in results.items()
            for i in range(r.requested)
            # A task that finds that the run has to grow sees to it, since the others may be over.
            if (i + p) % stride == first or i >= self._first_count(p, r)
        ]
        missing = {(p, i) for p, r in results.items() for i in r.missing}
        tasks = [task for task in mine if task in missing]
        return tasks, len(mine) - len(tasks)

    def missing_pilots(self, failed: Container[int]) -> tuple[list[Task], int]:
        """The pilots that are missing. Array tasks do not share them: each needs a whole one."""
        wanted = [p for p in self._points if self._has_pilot(p) and p not in failed]
        tasks = [(p, i) for p in wanted for i in sorted(set(PILOT) - self._finished(p).keys())]
        return tasks, len(wanted) * len(PILOT) - len(tasks)

    def begun(self) -> set[Task]:
        """The realizations with a checkpoint. One listing spares the groups a look for each."""
        folder = self._folder
        return {(p, i) for p in self._points for i in folder.checkpointed(p)} if folder else set()

    def enter(self, point_index: int, realization: Realization, image: bytes | None) -> float:
        """Note a finished realization, and return its point's mean so far."""
        if self._folder is None:
            self._held[point_index][realization.index] = realization
        else:
            self._folder.note(point_index, realization, image)
        count, total = self._tally.get(point_index, (0, 0.0))
        self._tally[point_index] = count + 1, total + realization.estimate
        return (total + realization.estimate) / (count + 1)

    def result(self, point_index: int, status: Mapping[str, Any]) -> Statistics:
        return self._assemble(point_index, self._finished(point_index), status)

    def _assemble(
        self, point_index: int, finished: dict[int, Realization], status: Mapping[str, Any]
    ) -> Statistics:
        swept, estimator = self._sweep.swept[point_index], self.estimators[point_index]
        status = {**status, "may_grow": self._sweep.points[point_index].may_grow}
        return assemble(self.tables[point_index], finished, swept, estimator, status)

    def _first_count(self, point_index: int, result: Statistics) -> int:
        settings = self._sweep.points[point_index]
        return settings.sampling.realizations if settings.may_grow else result.requested

    def _finished(self, point_index: int) -> dict[int, Realization]:
        return self._folder.finished(point_index) if self._folder else self._held[point_index]

    def _has_pilot(self, point_index: int) -> bool:
        return bool(self._sweep.points[point_index].sampling.relative_error)
