"""Whether the bindings that pip does not bring are there. Importing them would start MPI."""

import signal
from importlib.util import find_spec
from pathlib import Path

from .errors import TamsError

BINDINGS = ("mpi4py", "petsc4py", "slepc4py")


def is_installed(name: str) -> bool:
    return find_spec(name) is not None


def require_posix() -> None:
    """Refuse to run a job on a system without the signals and processes that it needs."""
    if not hasattr(signal, "SIGUSR1"):
        raise TamsError(
            "jobs run on Linux and macOS, and on Windows only within WSL. Here, tams_hpc can load "
            "stored results and report on them"
        )


def missing_bindings() -> str | None:
    """What is missing and how to get it, if anything is."""
    if missing := [name for name in BINDINGS if not is_installed(name)]:
        advice = Path(__file__).with_name("get_petsc.txt").read_text("utf-8").rstrip()
        return (
            f"this Python has no {', '.join(missing)}. As it is, tams_hpc can report stored runs "
            "and run black boxes (try `tams new my_model --kind simulator`). Models with equations "
            f"need MPI, PETSc and SLEPc, and several ranks need MPI.\n{advice}"
        )
    return None
