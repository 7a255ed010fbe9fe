"""Getting signals to a launcher that may hide behind a script, as Intel's `mpirun` does.

A script that does not `exec` dies of a signal, and leaves the launcher and its ranks running.
`farm/slurm.py` does the same as `send` in the batch script's own language.
"""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def send(leader: int, number: int) -> None:
    """Signal the first programs from `leader` down that listen, or else its whole process group."""
    # Without /proc, or while the launcher is still starting, none is found.
    for process in list(_listeners(leader, number, _statuses())) or [-leader]:
        with suppress(ProcessLookupError):
            os.kill(process, number)


def end_with_parent() -> None:
    """So that killing the command leaves no ranks behind."""
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


@contextmanager
def group_ends_with_us(leader: int) -> Iterator[None]:
    """If this process is killed within the block, so is the process group of `leader`."""
    watch = ["/bin/sh", "-c", f"read -r line || kill -s KILL -- -{leader}"]
    with subprocess.Popen(
        watch,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watcher:
        yield
        watcher.communicate(b"\n")


def _listeners(process: int, number: int, statuses: dict[int, dict[str, str]]) -> Iterator[int]:
    try:
        is_shell = os.readlink(f"/proc/{process}/exe").endswith("sh")
        heeded = int(statuses[process]["SigCgt"], 16) | int(statuses[process]["SigBlk"], 16)
    except (OSError, KeyError):
        return
    if not is_shell and heeded >> (number - 1) & 1:
        yield process
        return
    for child, status in statuses.items():
        if int(status["PPid"]) == process:
            yield from _listeners(child, number, statuses)


def _statuses() -> dict[int, dict[str, str]]:
    """The fields of /proc/PID/status, for each process."""
    statuses = {}
    with suppress(OSError):
        for name in filter(str.isdecimal, os.listdir("/proc")):
            with suppress(OSError):
                lines = Path("/proc", name, "status").read_text(errors="replace").splitlines()
                statuses[int(name)] = dict(line.partition(":")[::2] for line in lines)
    return statuses
