"""Ways to run the product as a user does."""

import io
import json
import os
import signal
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest.mock import patch

import pytest

from tams_hpc.cli.main import main
from tams_hpc.farm.stop import SIGNALS, Interrupted
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.stepping.engine import drive

ROOT = Path(__file__).parents[1]
JOBS = ROOT / "jobs"
TAMS = [sys.executable, "-m", "tams_hpc"]


def expecting(*beginnings):
    """A mark that lets the warnings pass which begin so. Any other fails its test."""
    return pytest.mark.filterwarnings(*(f"ignore:{each}" for each in beginnings))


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


def tams(*arguments, report=False, cwd=".", **options):
    """Run a command. It gets a process of its own only if it needs one, which takes seconds.

    Drawing takes longer than most of the tests' runs, so only those that ask get a report.
    """
    words = [str(word) for word in arguments]
    if words[0] == "run" and not report:
        words.insert(1, "--no-report")
    ranks = words[words.index("-n") + 1] if "-n" in words else None
    is_alone = ranks == "1" if ranks else words[0] not in ("run", "doctor")
    if options or "--" in words or not is_alone:
        # After an error, Open MPI would wait a second for ranks that have already ended.
        options.setdefault("env", os.environ | {"OMPI_MCA_odls_base_sigkill_timeout": "0"})
        return finish(start([*TAMS, *words], cwd=cwd, **options))
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as end:
        _main_in_this_process(words, cwd)
    return subprocess.CompletedProcess(words, end.value.code, out.getvalue(), err.getvalue())


def _main_in_this_process(words, cwd):
    """Afterwards, undo what a command does to its process."""
    handlers, output = {number: signal.getsignal(number) for number in SIGNALS}, os.dup(1)
    try:
        with chdir(cwd), warnings.catch_warnings(), patch.object(sys, "argv", ["tams", *words]):
            main()
    finally:
        os.dup2(output, 1)
        os.close(output)
        for number, handler in handlers.items():
            signal.signal(number, handler)


def tams_json(command, *arguments, **options):
    done = tams(command, "--json", *arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def until_paused(sampler):
    """Run a sampler to its next pause, and return None; or to its end, and return its outcome."""

    def pause():
        raise Interrupted

    with suppress(Interrupted):
        return drive(sampler.run(), pause)
