"""Keeping PETSc's private copy of a communicator alive on all ranks alike.

PETSc frees that copy with the last object on it, and makes a new one collectively for the next.
But Python collects garbage at other moments on each rank, so an object may outlive its twins. Its
rank would then keep the old copy, and the others would wait for ever for it to join in a new one.
"""

from mpi4py import MPI
from petsc4py import PETSc

_KEY = MPI.Comm.Create_keyval()


def anchor(comm: MPI.Comm) -> None:
    """Give `comm` an empty object that stays, unless it has one. Collective."""
    if comm.size > 1 and comm.Get_attr(_KEY) is None:
        comm.Set_attr(_KEY, PETSc.Vec().create(comm))


def release(comm: MPI.Comm) -> None:
    """Take that object away, from a `comm` that is about to be freed. Collective."""
    if (held := comm.Get_attr(_KEY)) is not None:
        held.destroy()
        comm.Delete_attr(_KEY)
