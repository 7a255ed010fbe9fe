"""How long `tams --help` takes, and how long a repeated job takes until it samples.

The job runs once to store its set-up and compiled code. Each repeat resumes it, and is stopped
as soon as it samples. These are wall times, so the machine must be quiet.
"""

import argparse
import signal
import tempfile
import time
from pathlib import Path
from statistics import median
from subprocess import DEVNULL, PIPE, Popen, run

from tams_hpc.checks.model import checked_job
from tams_hpc.cli.launch import local_cores

from ..harness import JOBS, LAUNCHER, print_table, verdict, wait_for
from ..harness.problems import on_engine

HELP_TARGET, JOB_TARGET, CHECKS_TARGET = 0.5, 5.0, 1.0


def help_seconds() -> float:
    begun = time.perf_counter()
    run([LAUNCHER, "--help"], stdout=DEVNULL, check=True)
    return time.perf_counter() - begun


def seconds_until_sampling(job: Path, out: Path, ranks: int) -> float:
    command = [LAUNCHER, "run", str(job), "--no-report", "--out", str(out), "-n", str(ranks)]
    begun = time.perf_counter()
    with Popen(command, stdout=DEVNULL, stderr=PIPE, text=True) as process:
        seconds = wait_for("sampling", process.stderr) - begun
        process.send_signal(signal.SIGUSR1)
        process.communicate()
    return seconds


def seconds_of_checks(job: Path, out: Path) -> float:
    """What the safeguards take in a repeated job, once the engine's own code is loaded.

    This starts MPI, so no launch may follow it.
    """
    from mpi4py import MPI

    from tams_hpc.loading.jobfile import JobFile

    settings = JobFile.read(job).expand(sweep=False).points[0]
    for _ in range(2):
        begun = time.perf_counter()
        setup = on_engine(settings, MPI.COMM_SELF, out)
        checked_job(setup, setup.full_stepper())
        setup.fingerprint()
    return time.perf_counter() - begun


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", type=Path, default=JOBS / "amoc.toml")
    parser.add_argument("--out", type=Path, help="an unfinished run of the job, to use its set-up")
    parser.add_argument("--repeats", type=int, default=3)


def main(arguments: argparse.Namespace) -> None:
    job, repeats = arguments.job, range(arguments.repeats)
    with tempfile.TemporaryDirectory() as scratch:
        out = arguments.out or Path(scratch)
        first = seconds_until_sampling(job, out, 1)
        rows = [("`tams --help`", median(help_seconds() for _ in repeats), HELP_TARGET)]
        for ranks in sorted({1, local_cores()}):
            seconds = median(seconds_until_sampling(job, out, ranks) for _ in repeats)
            rows.append((f"`{job.name}` again, `-n {ranks}`", seconds, JOB_TARGET))
        rows.append(("Of that, the checks", seconds_of_checks(job, out), CHECKS_TARGET))
    print(f"The first launch began to sample after {first:.1f} s.\n")
    print_table(
        ["Start", "Seconds", "Target"],
        ((name, f"{seconds:.2f}", target) for name, seconds, target in rows),
    )
    verdict(all(seconds < target for _, seconds, target in rows), "every start within its target")
