"""Groups of ranks, which take tasks as they become free. No rank is set aside as a manager."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI


class Farm:
    """`world` cut into groups of `group_size` ranks; the last has fewer if ranks are left over.

    Attributes:
        group: This rank's group.
        number: Which of the `count` groups that is.
    """

    def __init__(self, world: MPI.Comm, group_size: int) -> None:
        self.world, self.group_size = world, group_size
        self.number, self.count = world.rank // group_size, -(-world.size // group_size)
        self.group = world.Split(self.number, world.rank)
        self._leaders = world.Split(0 if self.group.rank == 0 else MPI.UNDEFINED, world.rank)
        self._sending: list[MPI.Request] = []
        self._working = 0
        self._receive: Callable[[Any], None] = lambda _: None

    def hand_out(
        self, tasks: int, work: Callable[[int], bool], receive: Callable[[Any], None]
    ) -> None:
        """Call `work(task)` on a free group for each task, until it returns False there.

        Collective over the world. What groups `report` is passed to `receive` on the first rank.
        """
        self._receive, self._working = receive, self.count - 1
        counter = _Counter(self._leaders) if self._leaders else None
        while (task := self.group.bcast(next(counter) if counter else None)) < tasks:
            if not work(task):
                break
        if counter is None:
            return
        if self.number > 0:
            self._send(None)
        while self._sending or (self.number == 0 and self._working):
            time.sleep(0.002)
            self.poll()
        counter.free()

    def report(self, message: Any) -> None:
        """Send the group's message to the world's first rank, without waiting for it."""
        if self.world.rank == 0:
            self._receive(message)
        elif self._leaders:
            self._send(message)

    def poll(self) -> None:
        """Move messages along. Call this often while working."""
        self._sending = [request for request in self._sending if not request.Test()]
        while self.world.rank == 0 and self._working and self._leaders.iprobe():
            message = self._leaders.recv()
            if message is None:
                self._working -= 1
            else:
                self._receive(message)

    def free(self) -> None:
        self.group.Free()
        if self._leaders:
            self._leaders.Free()

    def _send(self, message: Any) -> None:
        self._sending.append(self._leaders.isend(message, dest=0))


class _Counter(Iterator[int]):
    """Gives each number to one rank, by an atomic addition that needs no answer from a busy rank.

    Where MPI has no one-sided operations between the nodes, the ranks take turns instead.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._turns = itertools.count(comm.rank, comm.size)
        self._window = _window(comm) if comm.size > 1 else None

    def __next__(self) -> int:
        if self._window is None:
            return next(self._turns)
        taken = np.zeros(1, np.int64)
        self._window.Lock(0, MPI.LOCK_SHARED)
        self._window.Fetch_and_op(np.ones(1, np.int64), taken, 0)
        self._window.Unlock(0)
        return int(taken[0])

    def free(self) -> None:
        if self._window is not None:
            self._window.Free()


def _window(comm: MPI.Comm) -> MPI.Win | None:
    """A window on one integer of the first rank, set to zero."""
    try:
        window = MPI.Win.Allocate(8 if comm.rank == 0 else 0, 8, comm=comm)
    except MPI.Exception:
        window = None
    if window is not None and comm.rank == 0:
        window.Lock(0)
        window.Put(np.zeros(1, np.int64), 0)
        window.Unlock(0)
    return window if comm.allreduce(window is not None, op=MPI.LAND) else None
