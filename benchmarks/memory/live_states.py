"""A black box's memory and disk must follow its live states. About three minutes; Linux only.

Each job has states of 1 MB, and is run again with ten times shorter steps. Memory is the peak of
the whole process. The disk is looked at 50 times a second. GPA has the same live states at any
step. A path of TAMS sets more records in shorter steps, and so holds more live states.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..harness import Keys, add_parts, print_row, print_table, verdict

MODEL = f"{Path(__file__).parents[1]}/speed/_black_boxes.py:Heavy"
COMMON: Keys = {"horizon": 2.0, "level": 2.0, "trajectories": 40, "realizations": 1}
JOBS: dict[str, tuple[Keys, Keys]] = {
    "gpa": (
        {"method": "gpa", "level": 3.5, "step": 0.02, "selections": 50},
        {"step": 0.002, "selections": 500},
    ),
    "tams": ({"step": 0.04, "level": 1.8, "discard": 8}, {"step": 0.004}),
    "training": ({"score": "learned", "step": 0.1, "trajectories": 16}, {"step": 0.01}),
}
"""The keys of each job, and those that make it longer."""

RUN = """
import ast, sys, tams_hpc
job = tams_hpc.Job(sys.argv[1], **ast.literal_eval(sys.argv[2]))
(result,) = job.run(sys.argv[3] or None, report=False)
print(result.steps + result.pilot_steps, result.peak_bytes)
"""


class Peaks(NamedTuple):
    steps: int
    live: float
    memory: float
    disk: float


def megabytes_in(folder: str) -> float:
    total = 0
    for place, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += os.stat(os.path.join(place, name)).st_size
    return total / 1e6


def measure(keys: Keys, is_stored: bool) -> Peaks:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", RUN, MODEL, repr(keys), folder if is_stored else ""]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            disk = 0.0
            while not (ended := os.wait4(run.pid, os.WNOHANG))[0]:
                disk = max(disk, megabytes_in(folder))
                time.sleep(0.02)
            steps, live = map(int, run.communicate()[0].split())
            return Peaks(steps, live / 1e6, 1024e-6 * ended[2].ru_maxrss, disk)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_parts(parser, JOBS)


def main(arguments: argparse.Namespace) -> None:
    sizes = "Live states, MB", "Memory, MB", "Disk, MB"
    print_table(("Job", "Steps", *sizes, "Growth of memory, disk", "Memory against no folder"))
    met = True
    for name in arguments.parts or JOBS:
        keys, longer = JOBS[name]
        short, long = (measure(COMMON | keys | more, True) for more in ({}, longer))
        stored = long.memory / measure(COMMON | keys | longer, False).memory
        growth = long.memory / short.memory, long.disk / short.disk
        pairs = (f"{a:,.0f} and {b:,.0f}" for a, b in zip(short, long, strict=True))
        print_row(name, *pairs, "{:.2f}, {:.2f}".format(*growth), f"{stored:.2f}")
        met &= max(growth) <= 1.3 and stored <= 1.5
    verdict(met, "at most 1.3 times as much for ten times the steps, and 1.5 times with a folder")
