"""Ways to run the product as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tams_hpc.config.jobfile import JobFile

ROOT = Path(__file__).parents[1]
JOBS = ROOT / "jobs"
TAMS = [sys.executable, "-m", "tams_hpc"]


def settings_of(job, *overrides):
    return JobFile.read(JOBS / f"{job}.toml", overrides).expand(sweep=False).points[0]


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def start(command, env=None, **options):
    """MPI changes the environment behind `os.environ`; children get the clean one."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    words = [str(word) for word in command]
    return subprocess.Popen(words, env=env or dict(os.environ), text=True, **pipes | options)


def finish(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.kill()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def tams(*arguments, report=False, **options):
    """Drawing takes longer than most of the tests' runs, so only those that ask get a report."""
    if arguments[0] == "run" and not report:
        arguments = "run", "--no-report", *arguments[1:]
    return finish(start([*TAMS, *arguments], **options))


def tams_json(command, *arguments, **options):
    done = tams(command, "--json", *arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
