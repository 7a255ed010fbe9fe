"""Kill a run with SIGKILL 20 times, resume it on varying rank counts, and compare the estimates.

Every other kill waits for a scratch file, so that it comes during a write. Linux only.
"""

import json
import os
import random
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from ..harness import JOBS, run_command, verdict, wait_for

KILLS = 20
KEYS = "sampling.realizations=80 sampling.trajectories=300 parallel.checkpoint_seconds=0.02"


def launch(folder: Path, ranks: int, group: int) -> subprocess.Popen[str]:
    keys = *KEYS.split(), f"parallel.ranks_per_realization={group}"
    command = [*run_command(JOBS / "double_well.toml", folder, keys), "--json", "-n", str(ranks)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def family(pid: int) -> list[int]:
    """A process and all that it started, the youngest first."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(word) for path in lists for word in path.read_text().split()]
    return [member for child in children for member in family(child)] + [pid]


def scratch_files(folder: Path) -> set[Path]:
    return set(folder.glob("parts/point-0/.*.tmp"))


def last_write(folder: Path) -> int:
    return (folder / "parts/point-0").stat().st_mtime_ns


def kill_at_random(folder: Path, chance: random.Random, in_write: bool) -> bool:
    """Launch and kill; say whether a file was left half written."""
    before = scratch_files(folder)
    process = launch(folder, chance.randint(1, 4), chance.choice([1, 2, 4]))
    wait_for("sampling", process.stderr)
    members = family(process.pid)
    # Counted in writes, not seconds, so that a busy machine gets as far as a quiet one.
    for _ in range(chance.randint(1, 20)):
        stamp = last_write(folder)
        while process.poll() is None and last_write(folder) == stamp:
            time.sleep(0.01)
    time.sleep(chance.uniform(0.0, 0.02))
    while in_write and process.poll() is None and scratch_files(folder) == before:
        pass
    for pid in members:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()
    return scratch_files(folder) != before


def estimates(folder: Path, ranks: int) -> list[float]:
    return list(json.loads(launch(folder, ranks, 4).communicate()[0])["results"][0]["estimates"])


def main() -> None:
    chance = random.Random(1)
    with tempfile.TemporaryDirectory() as scratch:
        killed, whole = Path(scratch, "killed"), Path(scratch, "whole")
        torn = sum(kill_at_random(killed, chance, number % 2 == 1) for number in range(KILLS))
        finished = len(list(killed.glob("parts/point-0/realization-*")))
        print(f"{KILLS} kills, {torn} during a write; {finished} realizations finished among them")
        same = estimates(killed, 2) == estimates(whole, 1)
    verdict(same and torn > 0, "the estimates of an uninterrupted run, exactly")
