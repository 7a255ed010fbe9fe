"""Starting a command under mpirun. A process that has started MPI cannot safely do this."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

from ..errors import InputError
from ..farm.environment import change
from ..farm.launcher import in_step, launcher, step_variables
from ..farm.startup import YIELDING, has_own_cores
from ..farm.stop import SIGNALS, STOPPED
from . import pipes, signalling

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")


def limit_threads() -> None:
    """One thread for each rank, unless the user chose otherwise. Call before importing NumPy."""
    for library in _THREAD_LIMITS:
        os.environ.setdefault(f"{library}_NUM_THREADS", os.environ.get("OMP_NUM_THREADS", "1"))


def is_launched() -> bool:
    """Whether mpirun or srun started this process as one of its ranks."""
    return launcher() is not None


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
        preexec_fn=signalling.end_with_parent,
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
            signalling.send(child.pid, signal.SIGUSR1 if gently else signal.SIGTERM)

    for number in SIGNALS:
        signal.signal(number, forward)
    with signalling.group_ends_with_us(child.pid):
        status = child.wait()
        for relay in relays:
            relay.join()
    # Ranks that a signal caught while they were starting have lost nothing either.
    if received and resumable and status not in (0, 2) and (status != 1 or len(received) > 1):
        return STOPPED
    return status if status >= 0 else 128 - status
