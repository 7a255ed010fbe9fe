"""MPI and PETSc, which start at their first use, and what is installed of them."""

import platform
import signal
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from .errors import TamsError

if TYPE_CHECKING:
    from mpi4py.MPI import Comm
    from petsc4py.PETSc import DMDA, Mat, Vec
else:
    Comm = DMDA = Mat = Vec = Any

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
    """The versions of Python and of the libraries in use. A black box may run without some."""
    packages = ("tams_hpc", "numpy", "scipy", "numba", "h5py")
    versions = {
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in packages},
        **{name: __import__(name).__version__ for name in BINDINGS if is_installed(name)},
    }
    if "petsc4py.PETSc" in sys.modules:
        versions["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    if "mpi4py" in versions:
        versions["mpi"] = MPI.Get_library_version().split("\n")[0].split(",")[0].strip("\0 ")
    return versions


class _OneProcess:
    """A stand-in for `mpi4py.MPI` and its communicators, for a job on a single process."""

    COMM_TYPE_SHARED = LOR = MAX = MIN = None
    rank, size = 0, 1

    def __init__(self) -> None:
        self.COMM_WORLD = self.COMM_SELF = self

    def bcast(self, value: Any, op: Any = None) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def Split(self, *_: Any) -> Self:
        return self

    def Test(self) -> bool:
        return True

    allreduce = bcast
    Split_type = Ibarrier = Barrier = Free = Split


class _OnDemand:
    """A module that is imported when one of its names is first used."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self._load = load

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as when `inspect` or Numba looks at a module's globals
            raise AttributeError(name)
        vars(self)[name] = value = getattr(self._load(), name)
        return value


@cache
def _start_mpi() -> Any:
    try:
        return import_module("mpi4py.MPI")
    except (ImportError, RuntimeError):  # a wheel of mpi4py may find no MPI library
        return _OneProcess()


@cache
def start_petsc() -> Any:
    """PETSc's module. The first call is collective over all ranks."""
    if lack := missing_bindings():
        raise TamsError(lack)
    _start_mpi()
    petsc = import_module("petsc4py.PETSc")
    import_module("slepc4py.SLEPc")  # by all ranks: if only some import it, they hang at exit
    return petsc


MPI: Any = _OnDemand(_start_mpi)
# Once PETSc runs, one rank may use it alone without starting SLEPc.
PETSc: Any = _OnDemand(lambda: sys.modules.get("petsc4py.PETSc") or start_petsc())
SLEPc: Any = _OnDemand(lambda: start_petsc() and sys.modules["slepc4py.SLEPc"])
