"""What started this process, and the environment that MPI then needs. Nothing here starts MPI."""

import ctypes
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec

import psutil

from ..bindings import is_installed
from ..errors import InputError
from .environment import change

_LONGEST_VERSION = 2**16


def may_speak(offered: set[str]) -> bool:
    """Whether the library may speak one of the protocols that a launcher offers."""
    if "pmix" in offered and _version().startswith("Open MPI"):
        return True  # the usual case, in which no rank should have to run ompi_info
    spoken = _protocols()
    return spoken is None or not offered.isdisjoint(spoken)


def likely_protocols() -> tuple[str, ...]:
    """The protocols that are worth asking srun for. With none, the site's choice is best."""
    return _protocols() or (("pmix", "pmi2") if _version().startswith("Open MPI") else ())


@cache
def _protocols() -> tuple[str, ...] | None:
    """The protocols in which the library talks to a launcher, the best first; None if unknown.

    They have the names of srun's `--mpi`.
    """
    version = _version()
    if found := re.match(r"Open MPI v((\d+)[.\d]*)", version):
        return ("pmix",) if int(found[2]) >= 5 or _has_only_pmix(found[1]) else None
    if version.startswith("MPICH Version") and "MPICH configure" in version:
        if re.search(r"--with-pmix(?!=no)|--with-pmi(lib)?=pmix", version):
            return ("pmix", "pmi2")
        return None if "--with-pmi" in version else ("pmi2",)
    return None


@cache
def _version() -> str:
    """What MPI_Get_library_version says. Importing `mpi4py.MPI` to ask would start MPI."""
    text = ctypes.create_string_buffer(_LONGEST_VERSION)
    try:
        module = find_spec("mpi4py.MPI")
        if module is not None:
            ctypes.CDLL(module.origin).MPI_Get_library_version(text, ctypes.byref(ctypes.c_int()))
    except (AttributeError, ImportError, OSError, RuntimeError):
        return ""
    return text.value.decode(errors="replace")


def _has_only_pmix(release: str) -> bool:
    """Whether Open MPI has only PMIx. Up to version 4, it may speak SLURM's or Cray's too."""
    try:
        listing = subprocess.run(
            ["ompi_info", "--parsable"], capture_output=True, text=True, timeout=60
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False
    is_ours = f"ompi:version:full:{release}" in listing
    return is_ours and not re.search(r"^mca:pmix:(s1|s2|cray):", listing, re.MULTILINE)


_STEP_VARIABLES = re.compile(r"SLURM_(STEP_?ID|STEP_NUM_TASKS)|PMI_.*|PMIX_(?!MCA_|.*PREFIX).*")
"""The variables that tell MPI that it is a task of a step, and where to find the others."""

_ALLOCATION_VARIABLES = ("SLURM_JOBID", "SLURM_NODELIST", "SLURM_JOB_NODELIST")
"""The variables that make an MPI library or its mpiexec turn to SLURM."""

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
    """Whether the MPI library may speak a protocol that the launcher offers.

    Some libraries then abort as they start, so this cannot be left until they have.
    """
    variables = {"pmix": ("PMIX_RANK",), "pmi2": ("PMI_RANK", "PMI_ID")}
    offered = {protocol for protocol, names in variables.items() if _number(*names) is not None}
    if "FLUX_JOB_ID" in os.environ or not (in_step() or "pmix" in offered):
        return True  # if the launcher is foreign, the library will start alone
    return may_speak(offered)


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
        protocol = (*likely_protocols(), "pmix")[0]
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
    words = []
    with suppress(KeyError, ValueError, psutil.Error):
        words = psutil.Process(int(os.environ["SLURM_TASK_PID"])).cmdline()[1:]
    operands = [word for word in words if word and not word.startswith("-")]
    if any(word.endswith("/slurm_script") for word in operands):
        return True
    return "SLURM_PTY_PORT" in os.environ and not operands and not _number("SLURM_PROCID")


def _number(*names: str) -> int | None:
    """The value of the first of these variables that holds a whole number."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


YIELDING = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}
"""The variables with which a waiting rank of Open MPI or MPICH gives its core away.

Otherwise it polls for all of its time slice. Where another process is busy too, the rank that it
waits for may need that very core, and then every message takes milliseconds.
"""

NO_NETWORK = {"OMPI_MCA_pml": "ob1"}
"""The variable that spares ranks on one machine Open MPI's search for fast networks, of 0.2 s."""

_SCHEDULER_VARIABLES = (
    "SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE", "FLUX_JOB_ID", "OAR_JOB_ID",
)  # fmt: skip


def has_own_cores() -> bool:
    """Whether a batch system has set cores aside for this process."""
    return any(name in os.environ for name in _SCHEDULER_VARIABLES)


def prepare_mpi(apart: bool = False) -> None:
    """Fit the environment to the way in which this process was started, unless MPI has started.

    Args:
        apart: Whether the user has asked for one rank, however many the launcher started.
    """
    if "mpi4py.MPI" in sys.modules or "petsc4py.PETSc" in sys.modules:
        return
    started = launcher()
    if started is None:
        if in_step():
            start_alone()
        return
    if {"PMI_RANK", "PMIX_RANK"} <= os.environ.keys() and not may_speak({"pmix"}):
        # MPICH's mpiexec ran within srun --mpi=pmix, and MPICH aborts if it is offered both.
        change(os.environ, {name: None for name in os.environ if name.startswith("PMIX_")})
    is_lone_task = started.name == "srun" and started.size == 1
    # SLURM's PMIx lets a task start MPI once, but a task that is a script may run many commands.
    if (is_lone_task and "PMIX_RANK" in os.environ) or (
        (apart or started.size == 1) and not can_connect()
    ):
        start_alone()
    elif not has_own_cores() and _is_on_one_machine(started.size):
        change(os.environ, {n: value for n, value in YIELDING.items() if n not in os.environ})


@contextmanager
def no_network_if_alone() -> Iterator[None]:
    """A block in which to start MPI. A process that no launcher started needs no network."""
    added = {} if launcher() else {n: each for n, each in NO_NETWORK.items() if n not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _is_on_one_machine(ranks: int | None) -> bool:
    here = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS")
    return here in (None, str(ranks))
