"""How much memory the ranks have."""

from collections import Counter

from ..config.sections import Parallel
from .memory_limits import memory_limits
from .mpi import MPI

_GIGABYTE = 1e9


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


def in_bytes(count: float) -> str:
    return f"{count / _GIGABYTE:.3g} GB" if count >= _GIGABYTE else f"{count / 1e6:.3g} MB"
