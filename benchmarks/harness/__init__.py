"""What the benchmarks share: events, arguments, tables and verdicts. It does not start MPI."""

import csv
import re
import sys
import time
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import IO, Any, NoReturn

JOBS = Path(__file__).parents[2] / "jobs"
LAUNCHER = str(JOBS.parent / "tams")

Keys = dict[str, Any]
"""Keywords of `tams.estimate`."""

OCEAN: Keys = {"horizon": 2000.0, "step": 2.0}
WELL: Keys = {"horizon": 2.0, "level": 0.95, "step": 0.01, "theta": 0.0}
GUIDED: Keys = {"score": "adjoint", "thinning": True}


def count(text: str) -> int:
    """The type of an argument that is at least one."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def add_out(parser: ArgumentParser, name: str) -> None:
    parser.add_argument("--out", type=Path, default=Path("results", name), help="a folder")


def add_job(parser: ArgumentParser) -> None:
    parser.add_argument("--job", type=Path, default=JOBS / "amoc.toml")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")


def add_parts(parser: ArgumentParser, names: Collection[str]) -> None:
    def part(text: str) -> str:  # with `choices`, Python 3.11 refuses an empty list
        if text not in names:
            raise ArgumentTypeError(f"there is no {text!r}; choose from {', '.join(names)}")
        return text

    parser.add_argument("parts", nargs="*", type=part, help=", ".join(names))


def run_command(job: Path, out: Path, keys: Iterable[str] = ()) -> list[str]:
    """`tams run`, with overrides of the form SECTION.KEY=VALUE."""
    sets = (f"--set={key}" for key in keys)
    return [sys.executable, "-m", "tams_hpc", "run", str(job), "--out", str(out), *sets]


def wait_for(start: str, output: IO[str] | None) -> float:
    """Read a run's output up to a line with this start, and return `time.perf_counter`."""
    said = ""
    for line in output or ():
        if line.startswith(start):
            return time.perf_counter()
        said += line
    sys.exit(f"the run ended without saying {start!r}:\n{said}")


def kibibytes(entry: str) -> int:
    """This process's memory on Linux: VmRSS is what is resident, and VmHWM the peak of that."""
    return int(re.findall(rf"{entry}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(heading: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> None:
    """A table in Markdown, printed a row at a time."""
    print("| " + " | ".join(heading) + " |\n|" + "---|" * len(heading))
    for row in rows:
        print_row(*row)


def write_csv(path: Path, heading: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([heading, *rows])


def verdict(met: bool, target: str) -> NoReturn:
    print(f"\n{'met' if met else 'MISSED'}: {target}")
    sys.exit(not met)
