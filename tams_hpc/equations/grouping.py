"""How many ranks a realization gets when the job does not say.

Ranks that each hold a whole model can only share the few clones of a splitting iteration, and wait
for the longest. They do more as groups of one, as long as each has a realization and room for it.
Ranks that share a small grid spend their time waiting for each other's messages.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

from ..config.settings import Settings
from ..errors import TamsError
from ..linalg.layout import MOST_WHOLE
from ..problem.problem import DEFAULT_GROUP
from ..stepping.kinds import ENGINES
from .memory import LARGEST_COMPILED, least_solver_bytes

FEWEST_SPREAD = 20_000
"""A model with fewer unknowns is not spread over ranks unasked."""


def is_spread(settings: Settings, status: Mapping[str, Any]) -> bool:
    """Whether the ranks of a group are to share the grid, given what the set-up has found.

    Ranks that step alone in a basis still share the vectors of a large one, and any full lines.
    """
    model = settings.model.family.describe()
    if not model.distributed or ENGINES[status["engine"]].needs_kernel:
        return False
    is_light = (model.unknowns() or math.inf) <= MOST_WHOLE and not settings.is_corrected
    return not (status.get("steps_alone") and settings.in_basis and is_light)


def is_small(settings: Settings, group: MPI.Comm, memory: float) -> bool:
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


def group_for_setup(points: Sequence[Settings], memory: float) -> int:
    """One if every model promises to be whole on each rank, which has `memory` bytes."""
    return 1 if all(_looks_whole(settings, memory) for settings in points) else DEFAULT_GROUP


def group_for_whole_models(ranks: int, realizations: int, fewest: int) -> int:
    """The largest group that leaves one for each realization, but of `fewest` ranks at least."""
    return min(max(ranks // max(realizations, 1), fewest, 1), DEFAULT_GROUP)


def _looks_whole(settings: Settings, memory: float) -> bool:
    """Only the set-up can tell for sure, since `auto` drops a kernel that does not converge."""
    model, stepping = settings.model.family.describe(), settings.stepping
    unknowns = model.unknowns() or 0
    if least_solver_bytes(settings, unknowns) > memory:
        return False
    if not model.distributed:
        return True
    if settings.engine is not None:
        return settings.engine.needs_kernel
    if unknowns > LARGEST_COMPILED:
        return False
    try:
        return model.kernel(stepping.step, stepping.theta, stepping.solver_tolerance) is not None
    except TamsError:
        return False  # the set-up meets it again, and reports it as the failure of its point
