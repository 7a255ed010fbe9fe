"""Numbering the tasks of free ranks, with no answer needed from a busy one."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator

import numpy as np

from ..bindings import MPI, Comm
from .collective import wait_for_all

_NAP_SECONDS = 0.1
"""How long the first rank keeps out of MPI, to see whether others reach its memory meanwhile."""
_BEYOND_ALL = 2**40


class Counter(Iterator[int]):
    """Gives each number to one rank of `comm`, by an atomic addition to a shared integer.

    Between nodes, many an MPI makes that addition only when the integer's owner next calls MPI, or
    not at all. The nodes then take the numbers in turn, one for each of their ranks, and the ranks
    of a node share those through its memory.

    Construction and `free` are collective.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm, self._node = comm, _node(comm)
        self._alone = itertools.count()
        self._window = _across_nodes(comm, self._node) if self._node.size < comm.size else None
        self._sharers = list(range(comm.size))
        if self._window is None:
            self._window = _window(self._node, shared=True) if self._node.size > 1 else None
            self._sharers = [comm.rank] if self._window is None else self._node.allgather(comm.rank)

    def __next__(self) -> int:
        count = next(self._alone) if self._window is None else _add(self._window, 1)
        lap, seat = divmod(count, len(self._sharers))
        return lap * self._comm.size + self._sharers[seat]

    def restart(self) -> None:
        """Begin at zero again. All ranks call this, and meet before and after; none draws."""
        self._alone = itertools.count()
        if self._window is not None and self._sharers[0] == self._comm.rank:
            _add(self._window, -_add(self._window, 0))

    def exhaust(self) -> None:
        """Use all numbers up, for the ranks that share this one's integer."""
        if self._window is not None:
            _add(self._window, _BEYOND_ALL)

    @property
    def is_exhausted(self) -> bool:
        return self._window is not None and _add(self._window, 0) >= _BEYOND_ALL

    def free(self) -> None:
        wait_for_all(self._comm)  # freeing a window spins until all have come
        if self._window is not None:
            self._window.Free()
        self._node.Free()


def _node(comm: Comm) -> Comm:
    return comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)


def _across_nodes(comm: Comm, node: Comm) -> MPI.Win | None:
    """A window for all of `comm`, if every node reaches it while its owner sleeps."""
    window = _window(comm, shared=False)
    if window is None:
        return None
    tries = node.rank == 0 and comm.rank > 0
    if tries:
        _add(window, 0)  # the first contact may have to make a connection
    comm.Barrier()
    waited = 0.0
    if comm.rank == 0:
        time.sleep(_NAP_SECONDS)
    elif tries:
        time.sleep(_NAP_SECONDS / 4)
        begun = time.monotonic()
        _add(window, 0)
        waited = time.monotonic() - begun
    if comm.allreduce(waited, MPI.MAX) < _NAP_SECONDS / 4:
        return window
    window.Free()
    return None


def _window(comm: Comm, shared: bool) -> MPI.Win | None:
    """A window on one integer of the first rank, set to zero; None if MPI cannot make one."""
    allocate = MPI.Win.Allocate_shared if shared else MPI.Win.Allocate
    try:
        window = allocate(8 if comm.rank == 0 else 0, 8, comm=comm)
    except MPI.Exception:
        window = None
    if window is not None and comm.rank == 0:
        window.Lock(0)
        window.Put(np.zeros(1, np.int64), 0)
        window.Unlock(0)
    return window if comm.allreduce(window is not None, op=MPI.LAND) else None


def _add(window: MPI.Win, amount: int) -> int:
    """The integer as it was before."""
    change, before = np.full(1, amount, np.int64), np.zeros(1, np.int64)
    # No rank holds an exclusive lock by now. Unless told so, MPICH would ask the busy owner.
    window.Lock(0, MPI.LOCK_SHARED, MPI.MODE_NOCHECK)
    window.Fetch_and_op(change, before, 0)
    window.Unlock(0)
    return int(before[0])
