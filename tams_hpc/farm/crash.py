"""Ends all ranks when a user's script fails on one of them, outside any call of ours."""

import sys
from types import TracebackType


def end_job_on_crash() -> None:
    """Make an exception that nobody catches end the whole MPI job.

    Otherwise that rank would wait for the others as it exits, and they for it in their next
    collective call. This does not start MPI.
    """
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi is None or hasattr(sys, "ps1") or sys.flags.inspect:
            return
        if mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
            from .collective import abort_unless_all_crashed

            abort_unless_all_crashed(mpi.COMM_WORLD)

    sys.excepthook = hook
