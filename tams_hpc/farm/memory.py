"""How much memory the machine and its batch system give each rank."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from ..bindings import MPI, Comm

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_USUAL_MOUNTS = (("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory"))


def memory_limits() -> dict[str, float]:
    """The limits in bytes, each by a name that is the same for the processes that share it."""
    limits = {"machine": float(psutil.virtual_memory().total)}
    for path in _control_group_files():
        with suppress(OSError, ValueError):  # a group with no limit has no file, or says "max"
            limits[str(path)] = float(path.read_text())
    with suppress(KeyError, ValueError):
        limits["SLURM, by node"] = 2**20 * float(os.environ["SLURM_MEM_PER_NODE"])
    with suppress(KeyError, ValueError):
        cpus = float(os.environ["SLURM_CPUS_ON_NODE"])
        limits["SLURM, by CPU"] = 2**20 * float(os.environ["SLURM_MEM_PER_CPU"]) * cpus
    return {name: limit for name, limit in limits.items() if limit > 0}


def _control_group_files() -> Iterator[Path]:
    """Where the limits of this process's control groups, and of all groups above them, may be."""
    groups = dict.fromkeys(_LIMIT_FILES, "/")
    for line in _lines("cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = group
        elif "memory" in controllers.split(","):
            groups["cgroup"] = group
    for version, top, mount_point in {*_mounts(), *_USUAL_MOUNTS}:
        # A container may see only the part of the hierarchy from `top` down.
        own = PurePosixPath(groups[version])
        below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        for folder in below, *below.parents:
            yield Path(mount_point, folder, _LIMIT_FILES[version])


def _mounts() -> Iterator[tuple[str, str, str]]:
    """The version, top group and mount point of each hierarchy that may limit memory."""
    for line in _lines("mountinfo"):
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2" or (system[0] == "cgroup" and "memory" in system[-1].split(",")):
            yield system[0], _unescaped(mount[3]), _unescaped(mount[4])


def _unescaped(path: str) -> str:
    """The kernel writes a space or a backslash in a mount's path as an octal number."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)


def _lines(name: str) -> list[str]:
    try:
        return (_PROCESS / name).read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


_GIGABYTE = 1e9


def memory_per_rank(gigabytes: float | None, world: Comm) -> float:
    """The bytes of the worst placed rank, unless the job gives the `gigabytes`. Collective."""
    if gigabytes is not None:
        return gigabytes * _GIGABYTE
    node = world.Split_type(MPI.COMM_TYPE_SHARED)
    limits = memory_limits()
    sharers = Counter(name for names in node.allgather(list(limits)) for name in names)
    share = min(limit / sharers[name] for name, limit in limits.items())
    node.Free()
    return float(world.allreduce(share, MPI.MIN))


def in_bytes(count: float) -> str:
    return f"{count / _GIGABYTE:.3g} GB" if count >= _GIGABYTE else f"{count / 1e6:.3g} MB"
