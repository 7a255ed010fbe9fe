"""Which libraries are installed, and in which versions."""

import platform
import signal
from importlib.metadata import version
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


def library_versions() -> dict[str, str]:
    """A black box may run without some of them."""
    packages = ("tams_hpc", "numpy", "scipy", "numba", "h5py")
    versions = {
        "python": platform.python_version(),
        **{name: version(name) for name in packages},
        **{name: __import__(name).__version__ for name in BINDINGS if is_installed(name)},
    }
    if "petsc4py" in versions:
        from petsc4py import PETSc

        versions["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    if "mpi4py" in versions:
        from mpi4py import MPI

        versions["mpi"] = MPI.Get_library_version().split("\n")[0].split(",")[0].strip("\0 ")
    return versions
