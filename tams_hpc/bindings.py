"""Whether the bindings that pip does not bring are there. Importing them would start MPI."""

from importlib.util import find_spec
from pathlib import Path

BINDINGS = ("mpi4py", "petsc4py", "slepc4py")


def missing_bindings() -> str | None:
    """What is missing and how to get it, if anything is."""
    if missing := [name for name in BINDINGS if find_spec(name) is None]:
        advice = Path(__file__).with_name("get_petsc.txt").read_text("utf-8").rstrip()
        return (
            f"this Python has no {', '.join(missing)}. tams_hpc can read and report stored runs "
            f"as it is, but needs MPI, PETSc and SLEPc to compute.\n{advice}"
        )
    return None
