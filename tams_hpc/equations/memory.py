"""Refusing a job that cannot fit in memory, before it has used any."""

from dataclasses import replace

import numpy as np

from ..config.sections import Sampling
from ..config.settings import Settings
from ..errors import InputError
from ..farm.memory import in_bytes
from ..linalg.choice import Size, solver_bytes
from ..problem.room import require_room
from ..stepping.noise import PILOT_STREAM
from ..stepping.segments import SegmentOptions
from .problem import SamplingContext

LARGEST_COMPILED = 100_000
"""With more unknowns, `auto` is expected to come to the `petsc` engine."""

_PILOT_PATHS = 8
_POOL_SLACK = 1.25
"""The pool of states grows by a quarter at a time."""


def least_solver_bytes(settings: Settings, unknowns: int) -> float:
    """Before the model is set up, its grid is taken to have two axes and one field."""
    return solver_bytes(settings.solver.kind, Size(unknowns))


def check_floor(settings: Settings, group: int, memory: float) -> None:
    """Refuse at once what cannot fit on `group` ranks even in the best case. Not collective."""
    unknowns = settings.model.family.describe().unknowns()
    if unknowns is None:
        return
    solver = least_solver_bytes(settings, unknowns)
    require_room(solver, unknowns, settings.solver.kind, group, memory)
    sampling, kind = settings.sampling, settings.engine
    if kind is None:
        is_sure_to_use_petsc = unknowns > LARGEST_COMPILED
    else:
        is_sure_to_use_petsc = not (kind.needs_kernel or kind.needs_basis)
    if is_sure_to_use_petsc:
        # Even a random walk sets about as many records as the square root of its steps.
        records = np.sqrt(settings.last_step) if sampling.storage == "records" else 1.0
        _require_pool(sampling, records, 8 * unknowns, memory * group - solver)


def check_fit(context: SamplingContext, group: int, memory: float) -> int:
    """How many ranks it takes to hold a realization's states; an error if over `group`.

    This counts the records of a few paths, unless one at every step would fit. Collective.
    """
    engine, options, settings = context.engine, context.options, context.setup.settings
    sampling, records = settings.sampling, options.last_step + 1.0
    keeps_records = settings.sampler.splits and sampling.storage in ("records", "intervals")
    at_hand = memory * context.setup.model.comm.size
    if keeps_records and _needed(sampling, records, engine.state_bytes) > at_hand:
        resolution = options.score_interval if sampling.storage == "intervals" else None
        pilot = SegmentOptions(options.last_step, resolution=resolution or 0.0)
        records = engine.pilot(context.stream(PILOT_STREAM), _PILOT_PATHS, pilot).counts.mean()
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
