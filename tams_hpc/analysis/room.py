"""How much memory the ranks have, and whether a model's solver fits in it."""

from collections import Counter

import numpy as np
from mpi4py import MPI

from ..config.sections import Parallel
from ..errors import InputError
from ..farm.memory_limits import memory_limits
from ..linalg.choice import Size, kind_of, size_of, solver_bytes
from ..model.contract import Model

_GIGABYTE = 1e9
_NO_CONCERN = 1e8
"""Python itself takes more bytes than this."""


def memory_per_rank(parallel: Parallel, world: MPI.Comm) -> float:
    """The bytes that the worst placed rank can count on. Collective."""
    if parallel.gigabytes_per_rank is not None:
        return parallel.gigabytes_per_rank * _GIGABYTE
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    limits = memory_limits()
    sharers = Counter(name for names in node.allgather(list(limits)) for name in names)
    share = min(limit / sharers[name] for name, limit in limits.items())
    node.Free()
    return float(world.allreduce(share, MPI.MIN))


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


def in_bytes(count: float) -> str:
    return f"{count / _GIGABYTE:.3g} GB" if count >= _GIGABYTE else f"{count / 1e6:.3g} MB"
