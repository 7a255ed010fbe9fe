"""What the SLURM of this site allows, as far as its commands tell."""

import re
import subprocess

DEFAULT_ARRAY_SIZE = 1001
"""SLURM's own MaxArraySize."""

LONGEST_SIGNAL_SECONDS = 65_535
"""SLURM keeps the time of `--signal` in 16 bits."""

_ASSUMED_CORES = 32


def largest_array() -> int | None:
    """How many tasks an array may have. None if SLURM does not answer here."""
    configuration = _ask("scontrol", "show", "config")
    sizes = re.findall(r"(?:^MaxArraySize *= *|\bmax_array_tasks=)(\d+)", configuration, re.M)
    return min(map(int, sizes), default=None)


def cores_per_node(partition: str | None) -> int:
    """Those of the largest nodes in `partition`, or in the default one; a guess with no SLURM."""
    listing = _ask("sinfo", "--noheader", "--exact", "--format=%P %X %Y")
    cores = [
        int(sockets) * int(each)
        for name, is_default, sockets, each in re.findall(
            r"^(\S+?)(\*?) (\d+) (\d+)", listing, re.M
        )
        if (name in partition.split(",") if partition else is_default)
    ]
    return max(cores, default=_ASSUMED_CORES)


def _ask(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
