"""Calling a program from a rank: with no shell, within a time limit, and leaving no process."""

import os
import select
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from ..farm.environment import users_environment
from ..farm.stop import watchdog
from . import reaper

MOST_OUTPUT = 2**24
"""The bytes at the end of a call's output that are sure to be kept."""

_POLL_SECONDS = 0.05
_LATE_SECONDS = 2.0
"""How long output may take to come after its program has ended, as it does through `tee`."""


class Output:
    """The end of what a call has written to one of its streams.

    Attributes:
        is_cut: Whether there was more before.
    """

    def __init__(self) -> None:
        self.tail, self.is_cut = bytearray(), False

    def add(self, data: bytes) -> None:
        self.tail += data
        if len(self.tail) > 2 * MOST_OUTPUT:
            del self.tail[:-MOST_OUTPUT]
            self.is_cut = True

    def last_lines(self, count: int) -> list[str]:
        """The last lines of the output that are not blank."""
        lines = self.tail.decode(errors="replace").splitlines()
        return [line.strip() for line in lines if line.strip()][-count:]


class Caller:
    """Runs one command at a time in `folder`. Whatever it started ends at `close`, or with us.

    The output comes through pipes. A file could fill its disk, and a program that opened
    /dev/stdout would write over the start of it.

    Attributes:
        output, errors: What the last command wrote to its standard output and its standard error.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._mark = os.fspath(folder), uuid.uuid4().hex
        variables = users_environment() | {reaper.MARK: self._mark, "PWD": self._folder}
        self._environment = {os.fsencode(n): os.fsencode(v) for n, v in variables.items()}
        self.output, self.errors = Output(), Output()
        self._patience = _LATE_SECONDS
        self._reaper = watchdog([sys.executable, "-P", reaper.__file__, self._mark])

    def call(
        self, words: Sequence[str], timeout: float | None, meanwhile: Callable[[], None]
    ) -> int | None:
        """The exit status, which is minus the signal that ended it, or None after a time-out.

        `meanwhile` is called now and then, and may raise to end the command.
        """
        self.output, self.errors = Output(), Output()
        with ExitStack() as stack:
            (output, outlet), (errors, error_outlet) = os.pipe(), os.pipe()
            stack.callback(os.close, output)
            stack.callback(os.close, errors)
            try:
                child = subprocess.Popen(
                    words,
                    cwd=self._folder,
                    env=self._environment,
                    stdin=subprocess.DEVNULL,
                    stdout=outlet,
                    stderr=error_outlet,
                    start_new_session=True,
                )
            finally:
                os.close(outlet)
                os.close(error_outlet)
            stack.callback(self._end, child)
            self._tell_reaper(b"%d\n" % child.pid)
            streams = _Streams({output: self.output, errors: self.errors})
            if (status := _wait(child, streams, timeout, meanwhile)) is not None:
                self._drain(streams, output)
            return status

    def close(self) -> None:
        reaper.end_children(self._mark, None)
        self._reaper.kill()
        self._reaper.communicate()

    def _drain(self, streams: "_Streams", output: int) -> None:
        """Read to the end. A helper that stays in the background may hold the pipe for ever."""
        deadline = time.monotonic() + self._patience
        while streams.read(0.0) and time.monotonic() < deadline:
            pass
        length = len(self.output.tail)
        while output in streams.open and (left := deadline - time.monotonic()) > 0:
            streams.read(left)
        if output in streams.open:
            is_idle = len(self.output.tail) == length and self.output.tail.endswith(b"\n")
            self._patience = _POLL_SECONDS if is_idle else _LATE_SECONDS

    def _end(self, child: subprocess.Popen[bytes]) -> None:
        if child.returncode != 0:
            reaper.end_children(self._mark, child.pid)
        with suppress(OSError):  # it may have left something running in the background
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        self._tell_reaper(b"\n")

    def _tell_reaper(self, line: bytes) -> None:
        assert self._reaper.stdin is not None
        with suppress(BrokenPipeError):  # a batch system has begun to kill the job
            self._reaper.stdin.write(line)


class _Streams:
    """The pipes of a call that are still `open`, each with the `Output` that it fills."""

    def __init__(self, pipes: dict[int, Output]) -> None:
        self.open, self.poller = pipes, select.poll()
        for descriptor in pipes:
            self.poller.register(descriptor, select.POLLIN)

    def read(self, seconds: float) -> bool:
        """Wait for the `poller` so long, and take what has come. False if nothing happened."""
        events = self.poller.poll(1000 * seconds)
        for descriptor in (each for each, _ in events if each in self.open):
            if data := os.read(descriptor, 2**16):
                self.open[descriptor].add(data)
            else:
                self.poller.unregister(descriptor)
                del self.open[descriptor]
        return bool(events)


def _wait(
    child: subprocess.Popen[bytes],
    streams: _Streams,
    timeout: float | None,
    meanwhile: Callable[[], None],
) -> int | None:
    """`Popen.wait` with a time limit sleeps in steps, which would double a quick call's time."""
    looked, handle = time.monotonic(), None
    deadline = looked + (timeout or float("inf"))
    with suppress(AttributeError, OSError):  # only Linux has it, from 5.3 on
        streams.poller.register(handle := os.pidfd_open(child.pid), select.POLLIN)
    try:
        while child.poll() is None and (now := time.monotonic()) < deadline:
            if now - looked >= _POLL_SECONDS:
                meanwhile()
                looked = now
            if handle is None and not streams.open:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_SECONDS)
            else:
                streams.read(min(deadline - now, _POLL_SECONDS))
        return child.returncode
    finally:
        if handle is not None:
            streams.poller.unregister(handle)
            os.close(handle)
