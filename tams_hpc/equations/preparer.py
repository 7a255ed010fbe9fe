"""Preparing the points of a model with equations."""

import gc
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..checks.level import settle_level
from ..config.settings import Settings
from ..farm.collective import on_root
from ..guidance.routes import stored_instanton
from ..model.contract import release
from ..problem.equations import Setup
from ..problem.plan import Decision
from ..problem.problem import DEFAULT_GROUP, Preparer, Site, Status
from ..results.realization import Realization
from ..stepping.kinds import ENGINES
from ..storage.header import Fingerprint
from .findings import findings
from .old_runs import recheck
from .problem import SamplingContext, build_context
from .resources import (
    check_fit,
    check_floor,
    group_for_setup,
    group_for_whole_models,
    is_small,
    is_spread,
)


class EquationsPreparer(Preparer):
    def __init__(self, world: MPI.Comm, memory: float, given: int | None) -> None:
        super().__init__(world, memory, given)
        self.largest, self._are_small = min(given or DEFAULT_GROUP, world.size), False

    def check_floor(self, settings: Settings) -> None:
        check_floor(settings, self.largest, self._memory)

    def group_for_setup(self, points: Sequence[Settings], group: MPI.Comm) -> int:
        self._are_small = self._world.bcast(all(is_small(s, group, self._memory) for s in points))
        choose = partial(group_for_setup, points, self._memory)
        return 1 if self._are_small else on_root(self._world, choose)

    def group_for_sampling(
        self, points: Sequence[tuple[Settings, Mapping[str, Any]]], realizations: int, fewest: int
    ) -> int:
        if any(is_spread(settings, status) for settings, status in points):
            return fewest if self._are_small else DEFAULT_GROUP
        return group_for_whole_models(self._world.size, realizations, fewest)

    def context(
        self, settings: Settings, site: Site, status: Status, decision: Decision | None
    ) -> SamplingContext:
        if "level" in status:
            settings = settings.with_level(status["level"])
        return build_context(
            settings, site.group, site.setup_folder, site.say, status.get("engine"), decision
        )

    def check_fit(self, context: SamplingContext) -> int:
        return check_fit(context, self.largest, self._memory)

    def revisit(
        self, settings: Settings, site: Site, engine: str, stored: Fingerprint, with_pictures: bool
    ) -> tuple[Fingerprint, Status]:
        """Its instanton may have been found since."""
        where = site.group, site.setup_folder, site.say
        setup = Setup(settings, *where, ENGINES[engine].needs_kernel)
        fingerprint = setup.fingerprint(stored)
        if setup.own.coordinate is None:
            settle_level(setup)
        has_news = with_pictures and stored_instanton(setup)
        news = findings(setup, with_pictures) if has_news else {}
        return fingerprint, news | {"level": setup.settings.event.level}

    def recheck(self, context: SamplingContext, old: Realization) -> None:
        recheck(context, old)

    def may_fail_alone(self, context: SamplingContext | None) -> bool:
        return context is None or context.setup.model.comm.size > 1

    def clean_up(self, group: MPI.Comm) -> None:
        """Its callbacks form cycles, which only `gc` breaks."""
        gc.collect()
        PETSc.garbage_cleanup(group)

    def disband(self, group: MPI.Comm) -> None:
        release(group)
