"""What started this process, as its environment tells. Nothing here starts MPI."""

import os
import re
import time
from dataclasses import dataclass
from pathlib import Path

from ..bindings import is_installed
from ..errors import InputError
from . import library
from .environment import change

_STEP_VARIABLES = re.compile(r"SLURM_(STEP_?ID|STEP_NUM_TASKS)|PMI_.*|PMIX_(?!MCA_|.*PREFIX).*")
"""They tell an MPI library that it is a task of a step, and where to find the others."""

_ALLOCATION_VARIABLES = ("SLURM_JOBID", "SLURM_NODELIST", "SLURM_JOB_NODELIST")
"""They make an MPI library or its mpiexec turn to SLURM."""

_SECONDS_FOR_FIRST_RANK = 3.0


@dataclass(frozen=True)
class Launcher:
    """The program that started this process as one of its ranks.

    Attributes:
        name: "srun", or "mpiexec" for any other.
        size: How many ranks it started, if it tells.
    """

    name: str
    rank: int
    size: int | None


def launcher() -> Launcher | None:
    """The innermost launcher. An mpiexec within a SLURM job leaves SLURM's variables in place."""
    if (size := _number("OMPI_COMM_WORLD_SIZE")) is not None:
        return Launcher("mpiexec", _number("OMPI_COMM_WORLD_RANK") or 0, size)
    rank = _number("PMI_RANK", "PMI_ID", "PALS_RANKID", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    if "MPI_LOCALNRANKS" in os.environ:  # the mpiexec of MPICH and of Intel MPI
        return Launcher("mpiexec", rank or 0, _number("PMI_SIZE", "MPI_LOCALNRANKS"))
    tasks, size = _number("SLURM_STEP_NUM_TASKS"), _number("PMI_SIZE")
    if tasks is not None and size in (None, tasks):
        return None if _is_inherited() else Launcher("srun", _number("SLURM_PROCID") or 0, tasks)
    if rank is None and size is None:
        return None
    return Launcher("mpiexec", rank or 0, size or _number("PALS_LOCAL_SIZE"))


def in_step() -> bool:
    """Whether this process has the variables of a SLURM step, as a task or by inheritance."""
    return "SLURM_STEP_NUM_TASKS" in os.environ


def can_connect() -> bool:
    """False if the MPI library is known to speak no protocol that the launcher offers.

    Some libraries then abort as they start, so this cannot be left until they have.
    """
    variables = {"pmix": ("PMIX_RANK",), "pmi2": ("PMI_RANK", "PMI_ID")}
    offered = {protocol for protocol, names in variables.items() if _number(*names) is not None}
    if "FLUX_JOB_ID" in os.environ or not (in_step() or "pmix" in offered):
        return True  # if the launcher is foreign, the library will start alone
    return library.may_speak(offered)


def step_variables(keep_allocation: bool = False) -> list[str]:
    """The variables without which MPI starts as it does outside any launcher."""
    return [
        name
        for name in os.environ
        if _STEP_VARIABLES.fullmatch(name)
        or (name in _ALLOCATION_VARIABLES and not keep_allocation)
    ]


def start_alone() -> None:
    """Make MPI, which has not started yet, start with this process as its only rank."""
    change(os.environ, dict.fromkeys(step_variables()))


class UnconnectedError(InputError, SystemExit):
    """The ranks do not see each other, so each would do the whole job.

    Uncaught, it ends Python with status 2 and no traceback, which every rank would print.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.code = self.exit_status


def refuse_unconnected(started: Launcher, if_meant: str) -> None:
    """Print the cause and the remedy on the launcher's first rank, and raise on each.

    Args:
        if_meant: How a user says that the ranks are to work apart.
    """
    if not is_installed("mpi4py"):
        remedy = "This Python has no mpi4py; install it, or start one rank"
    elif started.name == "srun":
        protocol = (*library.likely_protocols(), "pmix")[0]
        remedy = (
            f"Pass --mpi={protocol} to srun (`srun --mpi=list` shows the choices), or use mpiexec; "
            "for `tams slurm`, put either in [slurm] launcher"
        )
    else:
        remedy = "Use the mpiexec of the MPI that mpi4py was built with, not that of another"
    message = (
        f"{started.name} started {started.size or 'several'} ranks, but they do not see each "
        f"other, so each would do the whole job. {remedy}. If they are meant to work apart, "
        f"{if_meant}"
    )
    # Where the launcher does not tell its size, rank 0 cannot know that there are others.
    if started.rank == (0 if started.size else 1):
        os.write(2, f"tams: error: {message}\n".encode())
    else:
        # A launcher may end all ranks as soon as one fails, and the first has yet to speak.
        time.sleep(_SECONDS_FOR_FIRST_RANK)
    raise UnconnectedError(message)


def require_connected(world_size: int, if_meant: str) -> None:
    """Refuse if MPI has started with one rank, while the launcher started more."""
    started = launcher()
    if world_size == 1 and started is not None and (started.size or started.rank + 1) > 1:
        refuse_unconnected(started, if_meant)


def _is_inherited() -> bool:
    """Whether the step's variables are those of an interactive shell, such as `srun --pty bash`.

    They reach the commands that are typed there, and the batch scripts that are submitted from
    there. Neither is one of the step's tasks.
    """
    try:
        command = Path(f"/proc/{os.environ['SLURM_TASK_PID']}/cmdline").read_bytes()
    except (KeyError, OSError):
        command = b""
    operands = [word for word in command.split(b"\0")[1:] if word and not word.startswith(b"-")]
    if any(word.endswith(b"/slurm_script") for word in operands):
        return True
    return "SLURM_PTY_PORT" in os.environ and not operands and not _number("SLURM_PROCID")


def _number(*names: str) -> int | None:
    """The value of the first of these variables that holds a whole number."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
