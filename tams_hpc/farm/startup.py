"""What must be in the environment before MPI starts."""

import os
import sys

from . import library
from .environment import change
from .launcher import can_connect, in_step, launcher, start_alone

YIELDING = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}
"""With these, a rank of Open MPI or MPICH that waits for another gives its core away.

Otherwise it polls for all of its time slice. Where another process is busy too, the rank that it
waits for may need that very core, and then every message takes milliseconds.
"""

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
    if {"PMI_RANK", "PMIX_RANK"} <= os.environ.keys() and not library.may_speak({"pmix"}):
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


def _is_on_one_machine(ranks: int | None) -> bool:
    here = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS")
    return here in (None, str(ranks))
