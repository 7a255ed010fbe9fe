"""Which MPI library mpi4py uses, and how it can be reached. Nothing here starts MPI."""

import ctypes
import re
import subprocess
from functools import cache
from importlib.util import find_spec

_LONGEST_VERSION = 2**16


def may_speak(offered: set[str]) -> bool:
    """False if the library is known to speak none of the protocols that a launcher offers."""
    if "pmix" in offered and _version().startswith("Open MPI"):
        return True  # the usual case, in which no rank should have to run ompi_info
    spoken = _protocols()
    return spoken is None or not offered.isdisjoint(spoken)


def likely_protocols() -> tuple[str, ...]:
    """The protocols that are worth asking srun for. With none, the site's choice is best."""
    return _protocols() or (("pmix", "pmi2") if _version().startswith("Open MPI") else ())


@cache
def _protocols() -> tuple[str, ...] | None:
    """The protocols in which the library talks to a launcher, the best first; None if unknown.

    They have the names of srun's `--mpi`.
    """
    version = _version()
    if found := re.match(r"Open MPI v((\d+)[.\d]*)", version):
        return ("pmix",) if int(found[2]) >= 5 or _has_only_pmix(found[1]) else None
    if version.startswith("MPICH Version") and "MPICH configure" in version:
        if re.search(r"--with-pmix(?!=no)|--with-pmi(lib)?=pmix", version):
            return ("pmix", "pmi2")
        return None if "--with-pmi" in version else ("pmi2",)
    return None


@cache
def _version() -> str:
    """What MPI_Get_library_version says. Importing `mpi4py.MPI` to ask would start MPI."""
    text = ctypes.create_string_buffer(_LONGEST_VERSION)
    try:
        module = find_spec("mpi4py.MPI")
        if module is not None:
            ctypes.CDLL(module.origin).MPI_Get_library_version(text, ctypes.byref(ctypes.c_int()))
    except (AttributeError, ImportError, OSError, RuntimeError):
        return ""
    return text.value.decode(errors="replace")


def _has_only_pmix(release: str) -> bool:
    """Up to version 4, Open MPI may have been built with SLURM's or Cray's own protocols too."""
    try:
        listing = subprocess.run(
            ["ompi_info", "--parsable"], capture_output=True, text=True, timeout=60
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False
    is_ours = f"ompi:version:full:{release}" in listing
    return is_ours and not re.search(r"^mca:pmix:(s1|s2|cray):", listing, re.MULTILINE)
