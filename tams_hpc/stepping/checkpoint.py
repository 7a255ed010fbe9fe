"""Saving and resuming an unfinished realization. Each engine says in which way."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..bindings import MPI, Comm
from ..errors import ReplayError
from ..farm.collective import on_root
from ..farm.stop import Interrupted, Stop
from ..messages import logger
from ..results.realization import Realization
from ..storage.folder import Folder

_SECONDS_BETWEEN_PULSES = 0.05
_MOST_RESTARTS = 2


class Slot(NamedTuple):
    """The place of one realization in a run.

    Attributes:
        folder: Where it is stored. With none, it cannot be stopped or resumed.
        point, number: The numbers of its parameter point, and its own.
        is_begun: Whether the folder had a checkpoint of it when this launch looked.
        seconds: The time between checkpoints.
        stride: Its paths will be asked for at the steps that this divides; with zero, never.
        pulse: Called now and then with the number of steps taken since the last call.
    """

    group: Comm
    folder: Folder | None
    point: int
    number: int
    is_begun: bool
    seconds: float
    stride: int
    stop: Stop
    pulse: Callable[[int], None]


class Checkpoint:
    """Saves snapshots of a sampler, which hold no states. Every call is collective over the group.

    A resumed sampler replays the states that it needs from their noise.

    Attributes:
        begun: When the realization would have begun, had no launch been cut short.
    """

    def __init__(self, slot: Slot) -> None:
        self.slot, self.begun = slot, time.monotonic()
        self._snapshot: dict[str, Any] | None = None
        self._restarts = 0

    def kept(self, realize: Callable[[], Realization]) -> Realization:
        """Store and return what `realize` gives. That calls `resume` once, and `pause` often."""
        group, folder, point, number = self.slot[:4]
        if folder is not None and self.slot.is_begun:
            self._snapshot = on_root(group, lambda: folder.load_checkpoint(point, number))
        try:
            realization = realize()
        except ReplayError:
            if self._snapshot is None:
                raise
            self._restart()
            realization = realize()
        if folder is not None:
            on_root(group, lambda: folder.save(point, realization))
        return realization

    def resume(self, sampler: Any) -> None:
        """Put a new sampler where the last launch has left it."""
        self.begun = self._saved = self._pulsed = self._paused = time.monotonic()
        if (snapshot := self._snapshot) is not None:
            sampler.restore(snapshot)
            self.begun -= float(snapshot["seconds"])
            self._restarts = int(snapshot.get("restarts", 0))
            sampler.engine.steps = int(snapshot["steps_taken"])
        self._reported = sampler.engine.steps

    def pause(self, sampler: Any, is_last: bool = False) -> None:
        """Save the sampler if that is due, and raise `Interrupted` if it is to stop."""
        slot, now, steps = self.slot, time.monotonic(), sampler.engine.steps
        if is_last or now - self._pulsed > _SECONDS_BETWEEN_PULSES:
            slot.pulse(steps - self._reported)
            self._pulsed, self._reported = now, steps
        if is_last or (folder := slot.folder) is None:
            return
        is_due = now - self._saved > slot.seconds
        wishes, self._paused = np.array([slot.stop.wanted(2 * (now - self._paused)), is_due]), now
        if slot.group.size > 1:
            slot.group.Allreduce(MPI.IN_PLACE, wishes, MPI.LOR)
        if wishes.any():
            progress = {"seconds": now - self.begun, "restarts": self._restarts}
            snapshot, self._saved = sampler.snapshot() | progress | {"steps_taken": steps}, now
            on_root(slot.group, lambda: folder.save_checkpoint(slot.point, slot.number, snapshot))
        if wishes[0]:
            raise Interrupted

    def _restart(self) -> None:
        """Drop the snapshot of a chaotic model, which another processor does not retrace."""
        group, _, point, number = self.slot[:4]
        cause = f"realization {number} does not retrace the paths of its checkpoint"
        if self._restarts >= _MOST_RESTARTS:
            raise ReplayError(
                f"{cause}, and has started again {self._restarts} times, so it might never finish. "
                "The model must not draw random numbers or keep state of its own. If it has to, "
                f"delete parts/point-{point}/checkpoint-{number}.h5, and allow the time for a "
                "whole realization"
            )
        if group.rank == 0:
            logger.warning(f"{cause}, so it starts again")
        self._snapshot, self._restarts = None, self._restarts + 1
