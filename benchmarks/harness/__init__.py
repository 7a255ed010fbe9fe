"""What the benchmarks share."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from tams_hpc.cli.launch import limit_threads

limit_threads()

JOBS = Path(__file__).parents[2] / "jobs"


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print("| " + " | ".join(heading) + " |\n|" + "---|" * len(heading))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def verdict(met: bool, target: str) -> None:
    print(f"\n{'met' if met else 'MISSED'}: {target}")
    sys.exit(not met)
