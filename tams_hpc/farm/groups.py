"""Groups of ranks, which take tasks as they become free. No rank is set aside as a manager."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..bindings import MPI, Comm
from .counter import Counter

_MOST_ARRIVING = 256
"""How many reports the first rank makes room for at a time."""


class Farm:
    """`world` cut into groups of `group_size` ranks; the last has fewer if ranks are left over.

    Attributes:
        group: This rank's group.
        number: Which of the `count` groups that is.
    """

    def __init__(self, world: Comm, group_size: int) -> None:
        self.world, self.group_size = world, group_size
        self.number, self.count = world.rank // group_size, -(-world.size // group_size)
        self.group = world.Split(self.number, world.rank)
        self._leaders = world.Split(0 if self.group.rank == 0 else MPI.UNDEFINED, world.rank)
        self._sending: list[MPI.Request] = []
        self._arriving: list[MPI.Request] = []
        self._working = 0
        self._receive: Callable[[Any], None] = lambda _: None

    def hand_out(
        self, tasks: int, work: Callable[[int], bool], receive: Callable[[Any], None]
    ) -> None:
        """Call `work(task)` on a free group for each task, until it returns False there.

        Collective over the world. What groups `report` is passed to `receive` on the first rank.
        """
        self._receive, self._working = receive, self.count - 1
        counter = Counter(self._leaders) if self._leaders else None
        while (task := self.group.bcast(next(counter) if counter else None)) < tasks:
            if not work(task):
                break
        if counter is None:
            return
        if self.number > 0:
            self._send(None)
        while self._sending or self._arriving or (self.number == 0 and self._working):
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
        while self.world.rank == 0 and self._take_in():
            pass

    def free(self) -> None:
        self.group.Free()
        if self._leaders:
            self._leaders.Free()

    def _take_in(self) -> bool:
        """Receive the reports that have come, and say whether there were any."""
        while self._working and len(self._arriving) < _MOST_ARRIVING:
            # A probe that finds nothing makes MPI fetch what has come, for the next one to find.
            if not (found := self._leaders.improbe() or self._leaders.improbe()):
                break
            self._arriving.append(found.irecv())
        # The rest of a long message may come only when its busy sender next calls MPI.
        requests, self._arriving = self._arriving, []
        for request in requests:
            arrived, message = request.test()
            if not arrived:
                self._arriving.append(request)
            elif message is None:
                self._working -= 1
            else:
                self._receive(message)
        return len(self._arriving) < len(requests)

    def _send(self, message: Any) -> None:
        self._sending.append(self._leaders.isend(message, dest=0))


class Team(NamedTuple):
    """A team of whole groups of one size.

    Attributes:
        ranks: All of their ranks.
        across: One rank of each group: those that have the same place in theirs as this one.
        number: Which of the `teams` it is.
    """

    ranks: Comm
    across: Comm
    number: int
    teams: int

    @property
    def leads(self) -> bool:
        """Whether this rank is in the first group."""
        return bool(self.across.rank == 0)


@contextmanager
def team_of(farm: Farm, points: int) -> Iterator[Team | None]:
    """This rank's team, if the groups share out so many `points`. Collective over the world.

    A last group that is smaller than the others would cut a grid differently, and gets none.
    """
    full = farm.world.size // farm.group_size
    count, is_idle = min(points, full), farm.number >= full
    ranks = farm.world.Split(count if is_idle else farm.number % count, farm.world.rank)
    across = ranks.Split(farm.group.rank, ranks.rank)
    yield None if is_idle else Team(ranks, across, farm.number % count, count)
    across.Free()
    ranks.Free()
