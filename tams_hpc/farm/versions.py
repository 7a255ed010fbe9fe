"""The versions of the libraries with which a run is computed."""

import platform
from importlib.metadata import version

from mpi4py import MPI
from petsc4py import PETSc


def library_versions() -> dict[str, str]:
    packages = ("tams_hpc", "numpy", "scipy", "numba", "h5py")
    modules = ("mpi4py", "petsc4py", "slepc4py")
    return {
        "python": platform.python_version(),
        **{name: version(name) for name in packages},
        **{name: __import__(name).__version__ for name in modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().split("\n")[0].split(",")[0].strip("\0 "),
    }
