"""The memory and the ranks that a model with equations needs."""

import gc
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..bindings import Comm, PETSc
from ..config.sections import Sampling
from ..config.settings import Settings
from ..errors import InputError, TamsError
from ..farm.collective import on_root
from ..farm.memory import in_bytes
from ..linalg.choice import Size, require_room, solver_bytes
from ..linalg.layout import MOST_WHOLE
from ..model.contract import release
from ..problem.equations import Equations
from ..problem.plan import Plan
from ..problem.problem import DEFAULT_GROUP, Resources, Status
from ..stepping.engine import Engine
from ..stepping.noise import PILOT_STREAM
from ..stepping.segments import SegmentOptions

LARGEST_COMPILED = 100_000
"""The most unknowns for which `auto` is expected to come to the `compiled` engine."""

_PILOT_PATHS = 8
_POOL_SLACK = 1.25
"""The pool of states grows by a quarter at a time."""


def least_solver_bytes(settings: Settings, unknowns: int) -> float:
    """A lower bound on the solver's memory, for a grid with two axes and one field."""
    return solver_bytes(settings.solver.kind, Size(unknowns))


def check_fit(problem: Equations, plan: Plan, engine: Engine, group: int, memory: float) -> int:
    """How many ranks it takes to hold a realization's states; an error if over `group`.

    This counts the records of a few paths, unless one at every step would fit. Collective.
    """
    settings, options = problem.settings.changed(method=plan.method), plan.guide
    assert options is not None
    sampling, records = settings.sampling, options.last_step + 1.0
    keeps_records = settings.sampler.splits and sampling.storage in ("records", "intervals")
    at_hand = memory * problem.system.comm.size
    if keeps_records and _needed(sampling, records, engine.state_bytes) > at_hand:
        resolution = options.score_interval if sampling.storage == "intervals" else None
        pilot = SegmentOptions(options.last_step, resolution=resolution or 0.0)
        records = engine.pilot(problem.noise(PILOT_STREAM), _PILOT_PATHS, pilot).counts.mean()
    _require_pool(sampling, records, engine.state_bytes, memory * group)
    return int(np.ceil(_needed(sampling, records, engine.state_bytes) / memory))


def _needed(sampling: Sampling, records: float, state_bytes: int) -> float:
    """The bytes of a realization's stored states, if a path sets `records` records."""
    per_path = sampling.sampler.states_held(sampling.storage, records)
    return _POOL_SLACK * per_path * sampling.trajectories * state_bytes


def _require_pool(sampling: Sampling, records: float, state_bytes: int, room: float) -> None:
    needed = _needed(sampling, records, state_bytes)
    if needed <= room:
        return
    remedy = (
        'use [stepping] engine = "projected", fewer trajectories, or more ranks_per_realization'
    )
    for storage in "ancestors", "replay":
        if (less := _needed(replace(sampling, storage=storage), records, state_bytes)) <= room:
            remedy = (
                f'storage = "{storage}" gives the estimates of "records" in about {in_bytes(less)}'
            )
    raise InputError(
        f"[sampling] storage: the stored states of a realization need about {in_bytes(needed)}, "
        f"but its ranks have {in_bytes(room)}; {remedy}",
        key="sampling.storage",
    )


# How many ranks a realization gets when the job does not say.
#
# Ranks that each hold a whole model can only share the few clones of a splitting iteration, and
# wait for the longest. They do more as groups of one, as long as each has a realization and room
# for it. Ranks that share a small grid spend their time waiting for each other's messages.

FEWEST_SPREAD = 20_000
"""A model with fewer unknowns is not spread over ranks unasked."""


class EquationsResources(Resources):
    """The groups of a model with equations: four ranks at most, unless the job says so."""

    def __init__(self, world: Comm, memory: float, given: int | None) -> None:
        super().__init__(world, memory, given or DEFAULT_GROUP)
        self._are_small = False

    def check_floor(self, settings: Settings) -> None:
        """Refuse at once what cannot fit even in the best case. Not collective."""
        group, memory = self.largest, self.memory
        unknowns = settings.model.family.describe().unknowns()
        if unknowns is None:
            return
        solver = least_solver_bytes(settings, unknowns)
        require_room(solver, unknowns, settings.solver.kind, group, memory)
        sampling, engine = settings.sampling, settings.stepping.engine
        if engine == "petsc" or (engine == "auto" and unknowns > LARGEST_COMPILED):
            # Even a random walk sets about as many records as the square root of its steps.
            records = np.sqrt(settings.last_step) if sampling.storage == "records" else 1.0
            _require_pool(sampling, records, 8 * unknowns, memory * group - solver)

    def group_for_setup(self, points: Sequence[Settings], group: Comm) -> int:
        world, memory = self.world, self.memory
        self._are_small = world.bcast(all(is_small(each, group, memory) for each in points))
        if self._are_small or on_root(world, lambda: all(looks_whole(s, memory) for s in points)):
            return 1
        return DEFAULT_GROUP

    def group_for_sampling(
        self, points: Sequence[tuple[Settings, Status]], realizations: int, fewest: int
    ) -> int:
        if any(is_spread(settings, status) for settings, status in points):
            return fewest if self._are_small else DEFAULT_GROUP
        return min(super().group_for_sampling(points, realizations, fewest), DEFAULT_GROUP)

    def clean_up(self, group: Comm, is_last: bool) -> None:
        gc.collect()  # the callbacks of a problem form cycles
        PETSc.garbage_cleanup(group)
        if is_last:
            release(group)


def is_spread(settings: Settings, status: Mapping[str, Any]) -> bool:
    """Whether the ranks of a group are to share the grid, given what the set-up has found.

    Ranks that step alone in a basis still share the vectors of a large one, and any full lines.
    """
    model = settings.model.family.describe()
    if not model.distributed or status["engine"] == "compiled":
        return False
    is_light = (model.unknowns() or math.inf) <= MOST_WHOLE and not settings.is_corrected
    return not (status.get("steps_alone") and settings.in_basis and is_light)


def is_small(settings: Settings, group: Comm, memory: float) -> bool:
    """Whether a model is best kept on one rank, which has `memory` bytes. Collective."""
    model = settings.model.family.describe()
    unknowns = model.unknowns()
    if unknowns is None and model.distributed:
        try:
            unknowns = settings.model.family.on(group).dm.createGlobalVec().getSize()
        except TamsError:
            return True  # too few cells for the group, or a fault that the set-up will report
    unknowns = unknowns or 0
    return unknowns < FEWEST_SPREAD and least_solver_bytes(settings, unknowns) <= memory


def looks_whole(settings: Settings, memory: float) -> bool:
    """Whether the model promises to be whole on each rank. `auto` may yet drop its kernel."""
    model, stepping = settings.model.family.describe(), settings.stepping
    unknowns = model.unknowns() or 0
    if least_solver_bytes(settings, unknowns) > memory:
        return False
    if not model.distributed:
        return True
    if stepping.engine != "auto":
        return stepping.engine == "compiled"
    if unknowns > LARGEST_COMPILED:
        return False
    try:
        return model.kernel(stepping.step, stepping.theta, stepping.solver_tolerance) is not None
    except TamsError:
        return False  # the set-up meets it again, and reports it as the failure of its point
