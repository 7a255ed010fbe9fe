"""Ends a rank's child processes when the rank ends, even if that was killed outright.

This file is also run as a script, which waits for its standard input to close.
Each line before that names the process group of the call under way, or none if empty.
"""

import os
import signal
import sys
import time
from contextlib import suppress

import psutil

MARK = "TAMS_CALLER"
"""A variable that each child inherits. It finds those too that have left their process group."""

_GRACE_SECONDS = 2.0
"""The time for a child that is an mpiexec or an srun to end its ranks on other nodes."""


def end_children(mark: str, group: int | None) -> None:
    """Ask the processes with this mark, and this process group, to end; then make them."""
    deadline = time.monotonic() + _GRACE_SECONDS
    _send(signal.SIGTERM, mark, group)
    while _marked(mark) and time.monotonic() < deadline:
        time.sleep(0.01)
    while _send(signal.SIGKILL, mark, group) and time.monotonic() < deadline + _GRACE_SECONDS:
        time.sleep(0.01)  # one may have forked meanwhile


def _send(number: int, mark: str, group: int | None) -> bool:
    marked = _marked(mark)
    for process in [*marked, -group] if group else marked:
        with suppress(OSError):
            os.kill(process, number)
    return bool(marked)


def _marked(mark: str) -> list[int]:
    processes = psutil.process_iter(["environ"], ad_value={})
    return [each.pid for each in processes if (each.info["environ"] or {}).get(MARK) == mark]


def _watch(mark: str) -> None:
    # A batch system sends these to all of a job's processes, and this one has to be the last.
    for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1:
        signal.signal(number, signal.SIG_IGN)
    last = b""
    while news := os.read(0, 65536):
        last = (last + news)[-64:]
        time.sleep(0.02)  # or each line would cost a quick program a switch of processes
    group = last.splitlines()[-1] if last else b""
    end_children(mark, int(group) if group else None)


if __name__ == "__main__":
    _watch(sys.argv[1])
