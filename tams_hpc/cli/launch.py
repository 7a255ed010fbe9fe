"""Starting a command under mpirun. A process that has started MPI cannot safely do this."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys

from ..errors import InputError
from ..farm.stop import SIGNALS, STOPPED

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PALS_RANKID")


def limit_threads() -> None:
    """One thread for each rank, unless the user chose otherwise. Call before importing NumPy."""
    for library in _THREAD_LIMITS:
        os.environ.setdefault(f"{library}_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))


def is_launched() -> bool:
    """Whether mpirun or srun started this process as one of its ranks."""
    in_step = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1
    return in_step or any(name in os.environ for name in _RANK_VARIABLES)


def local_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def mpirun(ranks: int) -> tuple[list[str], dict[str, str]]:
    """The start of a command that runs a program on `ranks` local ranks, and its environment."""
    program = shutil.which("mpiexec") or shutil.which("mpirun")
    if program is None:
        raise InputError(
            f"found no mpiexec or mpirun to start {ranks} ranks; pass -n 1, or use srun"
        )
    # Open MPI's settings go in the environment, which other MPIs ignore.
    settings = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_orte_execute_quiet": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
    }
    if ranks > local_cores():
        settings["OMPI_MCA_mpi_yield_when_idle"] = "1"
    if os.geteuid() == 0:
        settings |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    return [program, "-n", str(ranks)], settings | dict(os.environ)


def relaunch(ranks: int, argv: list[str], resumable: bool) -> int:
    """Run this command on `ranks` ranks, and return its exit status.

    mpirun kills its ranks a second after SIGTERM or Ctrl-C, but passes SIGUSR1 on. So it gets a
    session of its own, and a `resumable` command's first stop signal reaches it as SIGUSR1.
    """
    prefix, environment = mpirun(ranks)
    environment["TAMS_LAUNCHED_FROM"] = "terminal" if sys.stderr.isatty() else "script"
    child = subprocess.Popen(
        [*prefix, sys.executable, "-P", "-m", "tams_hpc", *argv],
        env=environment,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=end_with_parent,
    )
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        gently = resumable and not (received and number == signal.SIGINT)
        if gently and not received:
            os.write(2, b"\ntams: saving and stopping; Ctrl-C again stops at once\n")
        received.append(number)
        child.send_signal(signal.SIGUSR1 if gently else signal.SIGTERM)

    for number in SIGNALS:
        signal.signal(number, forward)
    status = child.wait()
    # Ranks that a signal caught while they were starting have lost nothing either.
    if received and resumable and status not in (0, 2) and (status != 1 or len(received) > 1):
        return STOPPED
    return status if status >= 0 else 128 - status


def end_with_parent() -> None:
    """So that killing the command leaves no ranks behind."""
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)
