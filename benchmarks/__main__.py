"""Runs benchmarks one after another, and says which targets were met.

    python -m benchmarks                  # speed and scaling, on a quiet machine
    python -m benchmarks accuracy         # one or more groups
    python -m benchmarks kernel steps     # one or more benchmarks
    python -m benchmarks folds 16 32      # one, with arguments of its own; see NAME --help
    mpirun -n 64 python -m benchmarks farm_scaling

The exit status is not 0 if one fails or misses a target. Each one's output is also kept in
results/benchmarks/NAME.md, unless mpirun or srun started it.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from tams_hpc.cli.launch import local_cores, mpirun
from tams_hpc.farm.launcher import launcher

from .harness import print_table
from .harness.catalog import GROUPS, PROGRAM, Benchmark, catalog

DEFAULT = "speed", "scaling"
LOGS = Path("results/benchmarks")


def make_parser() -> argparse.ArgumentParser:
    listing = ""
    for group, summary in GROUPS.items():
        members = (f"  {b.name:<19}{b.summary}\n" for b in catalog().values() if b.group == group)
        listing += f"{group}: {summary}\n" + "".join(members)
    usage, layout = "%(prog)s [GROUP | NAME [its arguments]]", argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(PROGRAM, usage, __doc__, listing, formatter_class=layout)
    parser.add_argument("names", nargs="*", default=DEFAULT, help=argparse.SUPPRESS)
    return parser


def run(benchmark: Benchmark, arguments: Sequence[str]) -> tuple[str, int]:
    """Run it in a process of its own, with a log. Return the outcome and the exit status."""
    if lack := benchmark.lack():
        print(f"skipped: {lack}")
        return f"skipped: {lack}", 0
    is_spread = benchmark.on_all_cores and local_cores() > 1
    prefix, environment = mpirun(local_cores()) if is_spread else ([], None)
    command, last = [*prefix, *benchmark.command(*arguments)], "done"
    LOGS.mkdir(parents=True, exist_ok=True)
    with (
        (LOGS / f"{benchmark.name}.md").open("w", encoding="utf-8") as log,
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process,
    ):
        for line in process.stdout or ():
            print(line, end="", flush=True)
            log.write(line)
            last = line.strip() if line.startswith(("met:", "MISSED:")) else last
    status = process.returncode if process.returncode >= 0 else 128 - process.returncode
    has_failed = status != 0 and not last.startswith("MISSED")
    return f"FAILED with status {status}" if has_failed else last, status


def main() -> int:
    parser, known, words = make_parser(), catalog(), sys.argv[1:]
    has_arguments = bool(words) and words[0] in known and not set(words) <= known.keys()
    names, arguments = (words[:1], words[1:]) if has_arguments else (parser.parse_args().names, ())
    if unknown := set(names) - {*GROUPS, *known}:
        choices = ", ".join([*GROUPS, *known])
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {choices}")
    chosen = [b for name in names for b in known.values() if name in (b.group, b.name)]
    if launcher() and len(chosen) > 1:
        parser.error("under mpirun or srun, name one benchmark")
    if launcher() or {"-h", "--help"} & set(arguments):
        chosen[0].run_here(arguments)
        return 0
    if len(chosen) == 1:
        return run(chosen[0], arguments)[1]
    rows, statuses = [], []
    for benchmark in chosen:
        print(f"\n## {benchmark.name}\n", flush=True)
        begun = time.monotonic()
        outcome, status = run(benchmark, ())
        rows.append((benchmark.name, outcome, f"{time.monotonic() - begun:.0f}"))
        statuses.append(status)
    print()
    print_table(("Benchmark", "Outcome", "Seconds"), rows)
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main())
