"""Output whose reader may go away, as `head` does. What it leaves unread is dropped."""

import io
import os
import signal
import stat
import sys
import threading
from typing import IO, Any


def is_pipe(descriptor: int) -> bool:
    try:
        mode = os.fstat(descriptor).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


def outlast_readers() -> None:
    """Let no `print` fail for want of a reader, so that a run still stores its results."""
    for name, descriptor in ("stdout", 1), ("stderr", 2):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__") and is_pipe(descriptor):
            stream.flush()
            tolerant = io.TextIOWrapper(
                io.BufferedWriter(_Outlet(descriptor)),
                stream.encoding,
                stream.errors,
                line_buffering=stream.line_buffering or stream.write_through,
            )
            setattr(sys, name, tolerant)


def relay(source: IO[bytes], descriptor: int) -> threading.Thread:
    """Start a thread that copies a child's output to ours, so that the child keeps a reader."""

    def copy() -> None:
        # A signal that this thread took would not wake the main one, which runs the handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        with source, io.BufferedWriter(_Outlet(descriptor)) as target:
            while data := os.read(source.fileno(), 2**16):
                target.write(data)
                target.flush()

    thread = threading.Thread(target=copy, daemon=True)
    thread.start()
    return thread


class _Outlet(io.FileIO):
    """A descriptor that leads to the null device once its reader has gone."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except (BrokenPipeError, ConnectionResetError):
            with open(os.devnull, "wb") as null:
                os.dup2(null.fileno(), self.fileno())
            return len(data)
