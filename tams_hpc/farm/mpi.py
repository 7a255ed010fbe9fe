"""MPI, or a stand-in for one process where there is none. Importing this starts MPI."""

try:
    from mpi4py import MPI
except (ImportError, RuntimeError):  # a wheel of mpi4py may find no MPI library
    from . import one_process as MPI  # type: ignore[no-redef]

__all__ = ["MPI"]
