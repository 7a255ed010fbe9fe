"""Whether the default launch of the example jobs copes with another process on its cores.

Each job that gives no group size is cut to some seconds, and runs beside one busy process: on one
rank, and as `tams run` launches it. With one realization the ranks may have to share it, which is
the hard case. The times are from the start of the sampling to the summary.
"""

import shutil
import sys
import tempfile
import tomllib
from pathlib import Path
from subprocess import PIPE, STDOUT, Popen

from ..harness import JOBS, LAUNCHER, print_table, verdict, wait_for

TARGET = 3.0


def seconds_sampling(job: Path, out: Path, realizations: int, *flags: str) -> float:
    tables = tomllib.loads(job.read_text())
    keys = {"sampling.realizations": realizations, "sampling.trajectories": 40}
    keys |= {"sampling.max_iterations": 30} | {
        key: values[0] for key, values in tables.get("sweep", {}).items()
    }
    shutil.rmtree(out / "parts", ignore_errors=True)  # the set-up stays
    (out / "results.h5").unlink(missing_ok=True)
    command = [LAUNCHER, "run", str(job), "--no-report", "--out", str(out), *flags]
    command += [f"--set={key}={value}" for key, value in keys.items()]
    with Popen(command, stdout=PIPE, stderr=STDOUT, text=True) as process:
        begun = wait_for("sampling", process.stdout)
        return wait_for("results:", process.stdout) - begun


def main() -> None:
    jobs = [j for j in sorted(JOBS.glob("*.toml")) if "ranks_per_realization" not in j.read_text()]
    jobs = [job for job in jobs if "global" not in job.name]  # `global_cost` times those
    rows, busy = [], Popen([sys.executable, "-c", "while True: pass"])
    try:
        for job in jobs:
            with tempfile.TemporaryDirectory() as scratch:
                for count in 1, 4:
                    alone = seconds_sampling(job, Path(scratch), count, "-n", "1")
                    default = seconds_sampling(job, Path(scratch), count)
                    rows.append((job.name, count, alone, default))
    finally:
        busy.kill()
    print_table(
        ["Job", "Realizations", "One rank, s", "Default, s", "Ratio"],
        ((job, count, f"{a:.2f}", f"{b:.2f}", f"{b / a:.2f}") for job, count, a, b in rows),
    )
    verdict(all(b <= TARGET * a for *_, a, b in rows), f"at most {TARGET:g} times one rank's time")
