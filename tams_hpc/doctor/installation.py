"""Checks of the installation."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import TamsError
from ..farm.launcher import launcher
from ..farm.versions import library_versions
from ..linalg.ksp import LinearSolver
from ..linalg.linear import largest
from ..model.grid import Grid, Term
from ..stepping.noise import Stream


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    detail: str


def check_installation(world: MPI.Comm) -> list[Check]:
    """Whether the libraries, MPI, PETSc's solver and Numba work. Collective."""
    return [_libraries(), _launch(world), _scalars(), _solver(world), _compiler()]


def _libraries() -> Check:
    try:
        versions = library_versions()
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
    return Check("MPI", True, f"{world.size} ranks see each other")


def _scalars() -> Check:
    kind = np.dtype(PETSc.ScalarType)
    return Check("PETSc's numbers", kind == np.float64, f"{kind}; float64 is needed")


def _solver(world: MPI.Comm) -> Check:
    """Solve a small system on all ranks, and compare with the solution that it was made from."""
    grid = Grid(world, (8 * world.size,), ("u",))
    matrix = grid.matrix(
        Term("u", "u", (shift,), weight) for shift, weight in ((-1, -1), (0, 2), (1, -1))
    )
    exact, found = grid.vector(u=np.cos(grid.index("u"))), grid.vector()
    solver = LinearSolver(world, "")
    try:
        solver.factor(matrix)
        solver.solve(matrix * exact, found, 1e-12)
    except (TamsError, PETSc.Error) as error:
        return Check("linear solver", False, str(error))
    error_size = largest(found - exact)
    mumps = (
        "with MUMPS"
        if PETSc.Sys.hasExternalPackage("mumps")
        else "no MUMPS, so LU is not distributed"
    )
    return Check("linear solver", error_size < 1e-6, f"error {error_size:.0e}; {mumps}")


def _compiler() -> Check:
    """Compiled noise against NumPy's generator, which starts one block further on."""
    bits = np.random.Philox(key=np.array([1, 2], np.uint64)).random_raw(2)
    first, second = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
    expected = np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)
    error = abs(Stream(1, 2, 0).normals(0, 4, 1)[0] - expected)
    return Check("Numba", bool(error < 1e-12), f"compiled noise is within {error:.0e} of NumPy's")
