"""Requests to save and stop: signals, and a limit on wall time. Importing this starts no MPI."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

SIGNALS = tuple(getattr(signal, n) for n in ("SIGTERM", "SIGUSR1", "SIGINT") if hasattr(signal, n))

STOPPED = 75
"""The exit status of a run that stopped early and can be resumed (EX_TEMPFAIL)."""

_SECONDS_BETWEEN_LOOKS = 2.0


class Interrupted(Exception):
    """Work was left off on request, at a point from which it can be resumed."""


@cache
def _let_sigterm_end_forks() -> None:
    """Keep our handler from a model's pool of workers, which would be waited for in vain.

    The signal is held back during a fork, since it may come before the child has run at all.
    """
    before = threading.local()

    def hold() -> None:
        before.mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})

    def release() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, before.mask)

    def release_in_child() -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        release()

    os.register_at_fork(before=hold, after_in_parent=release, after_in_child=release_in_child)


class Stop:
    """Says when this rank wants the run to stop. Time counts from construction."""

    def __init__(self, walltime: float | None = None) -> None:
        self._deadline = time.monotonic() + (float("inf") if walltime is None else walltime)
        self._signalled = self.is_listening = False
        self._reason: Callable[[], bool] = bool
        self._looked = 0.0

    def heed(self, reason: Callable[[], bool]) -> None:
        """Stop too once `reason` holds. It is asked only now and then."""
        self._reason, self._looked = reason, time.monotonic()

    def listen(self) -> None:
        """Catch the stop signals from now on. A second Ctrl-C interrupts at once."""
        for number in SIGNALS:
            signal.signal(number, self._note)
        self.is_listening = True
        _let_sigterm_end_forks()

    def seconds_left(self) -> float:
        """The seconds until the limit on wall time."""
        return self._deadline - time.monotonic()

    def wanted(self, next_chance: float = 0.0) -> bool:
        """Whether to stop now, if the next chance to do so comes in `next_chance` seconds."""
        if (now := time.monotonic()) > self._looked + _SECONDS_BETWEEN_LOOKS:
            self._looked = now
            if self._reason():
                self._deadline = now
        return self._signalled or next_chance > self.seconds_left()

    def _note(self, number: int, _: object) -> None:
        if self._signalled and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signalled = True


@contextmanager
def if_killed(script: str, argument: str | os.PathLike[str] = "sh") -> Iterator[None]:
    """Have a shell run `script`, with `argument` as $0, if this process dies within the block."""
    watch = f'trap "" HUP INT TERM USR1; read -r line || {{ {script}; }}'
    watcher = watchdog(["/bin/sh", "-c", watch, argument])
    try:
        yield
    finally:
        watcher.communicate(b"\n")


def watchdog(command: Sequence[str | os.PathLike[str]]) -> subprocess.Popen[bytes]:
    """Start a silent process that outlives this one, and sees its input close when this ends."""
    quiet, pipe = subprocess.DEVNULL, subprocess.PIPE
    return subprocess.Popen(
        command, bufsize=0, stdin=pipe, stdout=quiet, stderr=quiet, start_new_session=True
    )
