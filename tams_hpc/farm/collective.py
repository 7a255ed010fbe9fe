"""Patterns that keep all ranks in step when something goes wrong on one."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import TracebackType
from typing import Any, TypeVar

from ..bindings import MPI, Comm
from ..errors import TamsError

T = TypeVar("T")

_GRACE_SECONDS = 4.0
"""How long a rank that has failed waits for the others to fail too."""

_CRASH_TAG = 32767
"""The highest tag that every MPI allows."""


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on the first rank; all ranks return its result or raise its TamsError."""
    result: T | TamsError | None = None
    if comm.rank == 0:
        try:
            result = action()
        except TamsError as error:
            result = error
    wait_for_all(comm)
    shared: T | TamsError = comm.bcast(result)
    if isinstance(shared, TamsError):
        raise result if isinstance(result, TamsError) else shared
    return shared


def wait_for_all(
    comm: Comm, seconds: float = float("inf"), meanwhile: Callable[[], None] | None = None
) -> bool:
    """A barrier that leaves the core to others. False if not all ranks came in time."""
    return _completes(comm.Ibarrier(), seconds, meanwhile)


def _completes(request: Any, seconds: float, meanwhile: Callable[[], None] | None = None) -> bool:
    begun = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - begun
        if waited > seconds:
            return False
        if meanwhile is not None:
            meanwhile()
        time.sleep(min(waited / 10, 0.01))
    return True


@contextmanager
def first_rank_first(comm: Comm) -> Iterator[None]:
    """Run a block on the first rank, then on the others, which find what it stored or compiled.

    The block must make no collective call over `comm`. A TamsError on the first rank reaches all.
    """
    if comm.rank > 0:
        on_root(comm, lambda: None)
        yield
        return
    try:
        yield
    except TamsError as error:
        on_root(comm, partial(lambda failure: failure, error))  # which raises it on all ranks
    on_root(comm, lambda: None)


def errors_of_all(comm: Comm, action: Callable[[], object]) -> list[tuple[type, str]]:
    """Run `action` on all ranks, and give each the kinds and texts of what any of them raised.

    If the others still wait inside `action` for a rank that has failed, that rank raises its error,
    since the job has to end.
    """
    apart, failure = comm.Dup(), None
    try:
        action()
    except Exception as error:
        failure = error
    if not wait_for_all(apart, float("inf") if failure is None else _GRACE_SECONDS):
        assert failure is not None
        raise failure
    # The user's own kind of error may be one that cannot be sent.
    kind = type(failure) if isinstance(failure, TamsError) else Exception
    text = str(failure) if kind is not Exception else f"{type(failure).__name__}: {failure}"
    errors = apart.allgather(None if failure is None else (kind, text))
    apart.Free()
    return [each for each in errors if each is not None]


def describe(error: BaseException) -> str:
    """The message of a TamsError, and the traceback of anything else."""
    if isinstance(error, TamsError):
        return f"tams: error: {error}"
    return "".join(traceback.format_exception(error)).rstrip()


@contextmanager
def all_or_abort(comm: Comm) -> Iterator[None]:
    """Let an exception through if every rank raises one; else report it and end the whole job.

    Without this, the other ranks would wait for ever in their next collective call.
    """
    end_job_on_crash()
    if comm.size == 1:
        yield
        return
    failed = comm.Dup()
    try:
        yield
    except BaseException as error:
        # Ranks wait for different times, so that the first to abort is the only one to speak.
        if not wait_for_all(failed, _GRACE_SECONDS + 0.3 * min(comm.rank, 30)):
            print(
                f"{describe(error)}\n(on rank {comm.rank} of {comm.size})",
                file=sys.stderr,
                flush=True,
            )
            comm.Abort(getattr(error, "exit_status", 1))
        failed.Free()
        raise
    failed.Free()


def abort_unless_all_crashed(comm: Comm) -> None:
    """End the job from a rank that is about to exit, unless the others are exiting too.

    The others may be in any collective call, so none can be used here. Each rank that has crashed
    tells the next in a ring instead. If only some have, one of them hears nothing.
    """
    comm.Isend(b"", (comm.rank + 1) % comm.size, _CRASH_TAG).Free()
    word = comm.Irecv(bytearray(), (comm.rank - 1) % comm.size, _CRASH_TAG)
    sys.stdout.flush()
    if not _completes(word, _GRACE_SECONDS):
        print(f"(on rank {comm.rank} of {comm.size})", file=sys.stderr, flush=True)
        comm.Abort(1)


@cache
def end_job_on_crash() -> None:
    """Have an exception that the user's script does not catch end the whole job, from now on.

    Otherwise that rank would wait for the others as it exits, and they for it in their next
    collective call.
    """
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        if not (hasattr(sys, "ps1") or sys.flags.inspect or MPI.Is_finalized()):
            abort_unless_all_crashed(MPI.COMM_WORLD)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook
