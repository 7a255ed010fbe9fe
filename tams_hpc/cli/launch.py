"""Starting a command under mpirun. A process that has started MPI cannot safely do this."""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ..errors import InputError
from ..farm.environment import change
from ..farm.launcher import NO_NETWORK, YIELDING, has_own_cores, in_step, launcher, step_variables
from ..farm.stop import SIGNALS, STOPPED, if_killed
from . import pipes

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")


def limit_threads() -> None:
    """Give each rank one thread, unless the user chose otherwise. Call before importing NumPy."""
    for library in _THREAD_LIMITS:
        os.environ.setdefault(f"{library}_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))


def ranks_to_start(asked: int | None, default: int) -> int:
    """How many ranks this process is to start; 1 if it is to do the work itself."""
    started = launcher()
    if started is None:
        return asked or default
    # `srun -n 1 -c 8 tams run -n 8` uses the cores of its one task.
    return asked if asked and (started.name, started.size) == ("srun", 1) else 1


def local_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = os.environ.get("SLURM_CPUS_ON_NODE", "")  # not every site binds a job to them
    return min(cores or 1, int(granted)) if granted.isdecimal() else cores or 1


def mpirun_program() -> str | None:
    return shutil.which("mpiexec") or shutil.which("mpirun")


def mpirun(ranks: int) -> tuple[list[str], dict[str, str]]:
    """The start of a command that runs a program on `ranks` local ranks, and its environment."""
    if (program := mpirun_program()) is None:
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
    if ranks > local_cores() or not has_own_cores():
        settings |= YIELDING
    if not has_own_cores():
        settings |= NO_NETWORK
    environment = dict(os.environ)
    if os.geteuid() == 0:
        environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    if in_step():
        # The step holds the job's cores, so a step that mpiexec asked for would wait for ever.
        spreads = ranks > local_cores() and environment.get("SLURM_JOB_NUM_NODES", "1") != "1"
        change(environment, dict.fromkeys(step_variables(keep_allocation=spreads)))
        settings["SLURM_OVERLAP"] = "1"
    change(environment, {name: each for name, each in settings.items() if name not in environment})
    return [program, "-n", str(ranks)], environment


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
        stdout=subprocess.PIPE if pipes.is_pipe(1) else None,
        stderr=subprocess.PIPE if pipes.is_pipe(2) else None,
        start_new_session=True,
        preexec_fn=end_with_parent,
    )
    outputs = (child.stdout, 1), (child.stderr, 2)
    relays = [pipes.relay(source, descriptor) for source, descriptor in outputs if source]
    received: list[int] = []

    def forward(number: int, _: object) -> None:
        gently = resumable and not (received and number == signal.SIGINT)
        if gently and not received:
            with suppress(OSError):
                os.write(2, b"\ntams: saving and stopping; Ctrl-C again stops at once\n")
        received.append(number)
        if child.returncode is None:
            send(child.pid, signal.SIGUSR1 if gently else signal.SIGTERM)

    for number in SIGNALS:
        signal.signal(number, forward)
    with if_killed(f"kill -s KILL -- -{child.pid}"):
        status = child.wait()
        for relay in relays:
            relay.join()
    # Ranks that a signal caught while they were starting have lost nothing either.
    if received and resumable and status not in (0, 2) and (status != 1 or len(received) > 1):
        return STOPPED
    return status if status >= 0 else 128 - status


def send(leader: int, number: int) -> None:
    """Signal the first programs from `leader` down that listen, or else its whole process group.

    A launcher may hide behind a script, as Intel's `mpirun` does, which would die of the signal and
    leave the ranks running. `study/slurm.py` does the same in the batch script's own language.
    """
    # Without /proc, or while the launcher is still starting, none is found.
    for process in list(_listeners(leader, number)) or [-leader]:
        with suppress(ProcessLookupError):
            os.kill(process, number)


def end_with_parent() -> None:
    """End this process with its parent, so that killing the command leaves no ranks behind."""
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


def _listeners(process: int, number: int) -> Iterator[int]:
    """The first programs from `process` down that catch or block a signal, and are no shell."""
    with suppress(OSError, psutil.Error):
        status, own = Path(f"/proc/{process}/status").read_bytes(), psutil.Process(process)
        masks = re.findall(rb"Sig(?:Cgt|Blk):\s*(\w+)", status)  # which psutil does not give
        if not own.exe().endswith("sh") and any(int(m, 16) >> (number - 1) & 1 for m in masks):
            yield process
        else:
            for child in own.children():
                yield from _listeners(child.pid, number)
