"""Whether a model's solver fits in memory."""

import numpy as np

from ..config.sections import Parallel
from ..errors import InputError
from ..farm.memory import in_bytes, memory_per_rank
from ..linalg.choice import Size, kind_of, size_of, solver_bytes
from ..model.contract import Model

_NO_CONCERN = 1e8
"""Python itself takes more bytes than this."""


def require_room_for_solver(model: Model, parallel: Parallel) -> None:
    """Refuse a model that is set up, if its solver cannot fit on its ranks. Collective."""
    kind, size = kind_of(model), size_of(model)
    if (needed := solver_bytes(kind, size)) > _NO_CONCERN:
        memory = memory_per_rank(parallel, model.comm)
        require_room(needed, size.unknowns, kind, model.comm.size, memory)


def require_room(needed: float, unknowns: int, kind: str, ranks: int, memory: float) -> None:
    """`needed` are the bytes of a solver of this `kind`, and `memory` those of one rank."""
    room = ranks * memory
    if needed <= room:
        return
    facts = (
        f"for {unknowns:,} unknowns needs about {in_bytes(needed)}, and "
        f"{ranks} ranks have {in_bytes(room)}"
    )
    if (less := solver_bytes("iterative", Size(unknowns))) <= room:
        raise InputError(
            f'[solver] kind = "{kind}": LU {facts}; "iterative" needs about {in_bytes(less)}',
            key="solver.kind",
        )
    raise InputError(
        f"[parallel] ranks_per_realization is too small: the solver {facts}; "
        f"use {int(np.ceil(needed / memory))} ranks or more, on more nodes, or a coarser grid",
        key="parallel.ranks_per_realization",
    )
