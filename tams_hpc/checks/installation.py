"""The checks of an installation: its libraries, MPI, PETSc and Numba."""

import numpy as np

from ..bindings import is_installed, library_versions, missing_bindings
from ..farm.launcher import launcher
from ..farm.mpi import MPI
from ..stepping.noise import Stream
from .check import Check


def check_installation(world: MPI.Comm, with_petsc: bool = True) -> list[Check]:
    """Whether the libraries, MPI, Numba and, if asked, PETSc's solver work. Collective."""
    checks = [_libraries(with_petsc), _launch(world)]
    if with_petsc and checks[0].passed:
        from .model import check_petsc  # here, since it imports PETSc

        checks += check_petsc(world)
    return [*checks, _compiler()]


def _libraries(with_petsc: bool) -> Check:
    if with_petsc and (lack := missing_bindings()):
        return Check("libraries", False, lack)
    try:
        versions = library_versions()
        if with_petsc:
            __import__("slepc4py.SLEPc")
    except ImportError as error:
        return Check("libraries", False, f"{error}; see docs/install.md")
    return Check("libraries", True, ", ".join(f"{name} {v}" for name, v in versions.items()))


def _launch(world: MPI.Comm) -> Check:
    """A rank that sees no other gets here only if the user asked for one rank."""
    started = launcher()
    if started is not None and world.size > 1 and (started.size or 0) > world.size:
        cause = "the launcher belongs to another MPI than mpi4py, or srun needs another --mpi"
        seen = f"{started.size} ranks started, but each sees {world.size}"
        return Check("MPI", False, f"{seen}: {cause}")
    if not is_installed("mpi4py"):
        return Check("MPI", True, "there is no mpi4py, so a run has one core")
    return Check("MPI", True, f"{world.size} ranks see each other")


def _compiler() -> Check:
    """Compiled noise against NumPy's generator, which starts one block further on."""
    bits = np.random.Philox(key=np.array([1, 2], np.uint64)).random_raw(2)
    first, second = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
    expected = np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)
    error = abs(Stream(1, 2, 0).normals(0, 4, 1)[0] - expected)
    return Check("Numba", bool(error < 1e-12), f"compiled noise is within {error:.0e} of NumPy's")
