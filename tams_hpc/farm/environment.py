"""The environment that the user had before MPI started, for the programs that a black box starts.

A launcher adds variables that make a process one of its ranks, and MPI adds more as it starts. A
child that inherited them would try to join our ranks, and its mpiexec would refuse to run.
"""

import ctypes
import json
import os
import re
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from itertools import count, takewhile

_RECORD = "TAMS_USER_HAD"
"""The variables that we have changed, with their earlier values, as JSON."""

_OF_A_RANK = re.compile(
    r"OMPI_(COMM_WORLD_.*|UNIVERSE_SIZE|NUM_APP_CTX|APP_CTX_NUM_PROCS|FIRST_RANKS|COMMAND|ARGV)"
    r"|OMPI_(FILE_LOCATION|VERSION|TOOL_NAME|WORLD_.*|LIBDIR_LOC)"
    r"|(OMPI|PRTE)_MCA_(ess.*|pmix|initial_wdir|num_procs|cpu_type|mpi_oversubscribe|plm|schizo.*)"
    r"|(OMPI|PRTE)_MCA_((orte|prte)_(?!keep_fqdn|launch_agent|default_hostfile).*|shmem_RUNTIME.*)"
    r"|PMIX_(?!MCA_|.*PREFIX).*|PMIX_MCA_mca_base_component_show_load_errors|PMI_.*"
    r"|(ORTE|HYDI|PALS|I_MPI_INFO|I_MPI_HYDRA_UUID|MPI_LOCAL|TAMS_LAUNCHED).*|PRTE_(?!MCA_).*"
    r"|HYDRA_(?!LAUNCHER|BOOTSTRAP|IFACE|HOST_FILE).*|MPIR_CVAR_CH3_INTERFACE_HOSTNAME"
    r"|SLURM_(PROCID|LOCALID|NODEID|GTIDS|TASK_PID|(STEP|SRUN|PMI|CPU_BIND|PTY).*)"
)
"""The variables by which a launcher tells a process that it is a rank."""


def change(environment: MutableMapping[str, str], values: Mapping[str, str | None]) -> None:
    """Set variables for our own MPI, or with None remove them, and record what the user had."""
    had = {name: environment.get(name) for name in values} | _recorded(environment)
    _assign(environment, {**values, _RECORD: json.dumps(had)})


def users_environment() -> dict[str, str]:
    """This process's variables, without our changes and without those of a rank."""
    had = dict(os.environ)
    _assign(had, {**_recorded(had), _RECORD: None})
    own = {name: value for name, value in had.items() if not _OF_A_RANK.fullmatch(name)}
    # This rank's step holds the job's cores, so a step that a child asked for would wait.
    return {"SLURM_OVERLAP": "1"} | own if "SLURM_STEP_NUM_TASKS" in had else own


@contextmanager
def as_the_user_had_it() -> Iterator[None]:
    """Give the process, and whatever it starts, the `users_environment` in this block."""
    ours, users = dict(os.environ), users_environment()
    changed = [name for name in ours | users if ours.get(name) != users.get(name)]
    hidden = {name: value for name, value in _set_in_c().items() if ours.get(name) != value}
    for name in hidden:
        os.putenv(name, ours[name]) if name in ours else os.unsetenv(name)
    _assign(os.environ, {name: users.get(name) for name in changed})
    try:
        yield
    finally:
        _assign(os.environ, {name: ours.get(name) for name in changed})
        for name, value in hidden.items():
            os.putenv(name, value)


def _recorded(environment: Mapping[str, str]) -> dict[str, str | None]:
    return dict(json.loads(environment.get(_RECORD, "{}")))


def _assign(environment: MutableMapping[str, str], values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            environment.pop(name, None)
        else:
            environment[name] = value


def _set_in_c() -> dict[str, str]:
    """The variables of a rank as C sees them. `os.environ` misses those that MPI has set."""
    if os.name != "posix":
        return {}
    table = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    entries = takewhile(lambda each: each is not None, (table[n] for n in count()))
    pairs = (os.fsdecode(each).partition("=")[::2] for each in entries)
    return {name: value for name, value in pairs if re.match("OMPI|ORTE|PRTE|PMI", name)}
