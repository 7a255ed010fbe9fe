"""Runs the benchmarks one after another, and says which targets were met.

    .venv/bin/python benchmarks/run.py            # speed and scaling, on a quiet machine
    .venv/bin/python benchmarks/run.py accuracy   # error bars, methods and the paper; hours
    .venv/bin/python benchmarks/run.py kernel steps

Each one's output is also kept in results/benchmarks/NAME.md.
"""

import argparse
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from .harness import print_table

GROUPS = {
    "speed": (
        "peers", "kernel", "steps", "projected", "lyapunov", "tolerance", "startup", "grid_growth",
        "strong_scaling", "farm_scaling", "handout", "busy",
    ),
    "memory": ("storage", "growth", "lyapunov_growth"),
    "accuracy": (
        "interval_coverage", "kills", "folds", "convection", "methods", "guidance", "validation",
    ),
}  # fmt: skip
PEERS = {"peers": ("transiflow", "pytams"), "lyapunov": ("pymor",)}


def run(name: str, out: Path) -> str:
    """The outcome in a word or a few."""
    if lacking := [peer for peer in PEERS.get(name, ()) if find_spec(peer) is None]:
        return f"skipped: needs {' and '.join(lacking)}; see docs/performance.md"
    command = [sys.executable, "-u", Path(__file__).with_name(f"{name}.py")]
    last = ""
    print(f"\n## {name}\n", flush=True)
    with (
        (out / f"{name}.md").open("w", encoding="utf-8") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process,
    ):
        for line in process.stdout or ():
            print(line, end="", flush=True)
            log.write(line)
            last = line if line.startswith(("met:", "MISSED:")) else last
    if last.startswith("MISSED") or process.returncode == 0:
        return last.strip() or "done"
    return f"FAILED with status {process.returncode}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = [*GROUPS, *(name for group in GROUPS.values() for name in group)]
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args().names or ["speed"]
    if unknown := set(names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(known)}")
    out, rows = Path("results/benchmarks"), []
    out.mkdir(parents=True, exist_ok=True)
    for name in (each for word in names for each in GROUPS.get(word, [word])):
        begun = time.monotonic()
        rows.append((name, run(name, out), f"{time.monotonic() - begun:.0f}"))
    print()
    print_table(("Benchmark", "Outcome", "Seconds"), rows)
    sys.exit(any(outcome.startswith(("MISSED", "FAILED")) for _, outcome, _ in rows))


if __name__ == "__main__":
    main()
