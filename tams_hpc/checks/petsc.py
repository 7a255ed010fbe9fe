"""Checks of PETSc, which only models with equations need."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import TamsError
from ..linalg.ksp import LinearSolver
from ..linalg.linear import largest
from ..model.grid import Grid, Term
from .check import Check


def check_petsc(world: MPI.Comm) -> list[Check]:
    """Collective."""
    return [_scalars(), _solver(world)]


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
