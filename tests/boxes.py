"""Black boxes for the tests."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
import tomli_w
from exact import Chain
from support import JOBS

import tams_hpc as tams
from tams_hpc.blackbox import logbook
from tams_hpc.storage.step_log import LogWriter

CHAIN = Chain(noise=0.6, level=0.5, step=0.1)
KEYS = {"horizon": 2.0, "level": 0.5, "step": 0.1}


@dataclass
class Well(tams.Simulator):
    """That of `CHAIN`."""

    noise: float = 0.6
    push: float = 0.0

    def start(self, rng):
        return -1.0

    def advance(self, x, time, step, rng):
        return x + step * (x - x**3 + self.push) + self.noise * step**0.5 * rng.standard_normal()

    def coordinate(self, x, time):
        return x


WALK = """
read x < "$1"
x=$((x + $3 / 7 % 3 - 1))
echo $x > "$2"
"""
"""A lazy random walk on the integers, in the shell's own arithmetic. $3 is the seed."""

WALK_JOB = {
    "event": {"horizon": 5.0, "level": 2.5},
    "stepping": {"step": 1.0},
    "sampling": {"trajectories": 8, "discard": 2, "realizations": 2},
}


def shell_job(folder, before="", after="", last="echo $x", **sections):
    """A job file whose program is `WALK`, between other lines. Each call adds a line to "calls"."""
    folder.mkdir(parents=True, exist_ok=True)
    script = f"echo $3 >> calls\n{before}\n{WALK}\n{after}\n{last}\n"
    (folder / "walk.sh").write_text(script)
    (folder / "start.txt").write_text("0\n")
    command = ["sh", "walk.sh", "{restart_in}", "{restart_out}", "{seed}"]
    tables = {"model": {"name": "program", "command": command, "start": ["start.txt"]}} | WALK_JOB
    tables = {name: tables.get(name, {}) | sections.get(name, {}) for name in tables | sections}
    (folder / "job.toml").write_text(tomli_w.dumps(tables))
    return folder / "job.toml"


PROBE = 2
"""The calls by which a later launch sees that a program with no {time} is still the same."""


def calls(folder):
    """The seed of each call so far."""
    return (folder / "calls").read_text().split() if (folder / "calls").exists() else []


def compiled_box(folder):
    """The job file of the example in C, in a copy of its folder."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in "box.toml", "start.txt":
        (folder / name).write_bytes((JOBS / "box" / name).read_bytes())
    subprocess.run(["cc", "-O2", "-o", folder / "box", JOBS / "box/box.c", "-lm"], check=True)
    return folder / "box.toml"


def strays(folder):
    """What a run's folder holds besides its results, its set-up and the output of failed calls."""
    return [
        path
        for path in folder.rglob("*")
        if "failed" not in path.relative_to(folder).parts
        and (
            path.name.startswith(("checkpoint", "unfinished"))
            or (path.is_file() and path.suffix not in (".h5", ".tmp"))
        )
    ]


def processes_in(folder):
    """Those that run in this folder, as a job's program does."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        try:
            found += [int(link.parent.name)] if link.readlink() == folder.resolve() else []
        except OSError:
            continue
    return found


class Killed(BaseException):
    pass


def run_until(job, out, writes, monkeypatch):
    """Kill the run after so many entries of its logs."""
    append, left = LogWriter.append, iter(range(writes))

    def fragile(self, entry, to_disk):
        append(self, entry, to_disk)
        if next(left, None) is None:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):  # noqa: PT012
        patch.setattr(LogWriter, "append", fragile)
        patch.setattr(logbook.Logbook, "is_due", lambda self, *_: self._writer is not None)
        job.run(out, report=False)


def result_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["results"][0]
