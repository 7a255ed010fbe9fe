"""This checkout against an earlier commit: two whole jobs, and the compiled steps.

Each tree runs every case once to fill its caches, and then the two take turns. The jobs are timed
from the start of their process to its end, so the machine must be quiet. It needs git.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..harness import JOBS, count, print_row, print_table, verdict

ROOT = JOBS.parent
NOISE_OF_TIMING = 1.05
"""The ratio up to which a step counts as no slower."""

STEPS = """
import numpy as np, tams_hpc as tams
from tams_models.ocean2d import Ocean2D
well = tams.SDE(lambda x: np.array([x[0] - x[0] ** 3, -2 * x[1]]), 0.3, [-1, 0], [1, 0])
result = tams.estimate({}, method="monte_carlo", realizations=5, progress=False)
print(min(1e6 * each.seconds / each.steps for each in result.realizations))
"""
WELL = "well, horizon=5.0, step=0.01, level=0.95, trajectories=4000, theta="
OCEAN = "Ocean2D(beta=0.2), horizon=2000.0, step=2.0, trajectories=24"
STEPPED = {
    "An explicit step of an `SDE`": WELL + "0.0",
    "An implicit step of an `SDE`": WELL + "0.5",
    "An ocean step": OCEAN,
    "A projected ocean step": OCEAN + ", engine='projected', rank=60, check_paths=0",
}


def unpacked(commit: str, folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def importable(tree: Path, folder: Path) -> Path:
    """A folder from which Python imports the packages of `tree`, and no others of their names."""
    folder.mkdir()
    (folder / "tams_hpc").symlink_to(tree / "tams_hpc")
    (folder / "tams_models").symlink_to(tree / "models")
    return folder


def python(folder: Path, *arguments: object) -> tuple[float, str]:
    """The seconds that Python takes in `folder`, and what it prints."""
    variables = os.environ | {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    command, begun = [sys.executable, *map(str, arguments)], time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - begun, done.stdout


def script(text: str, folder: Path) -> tuple[float, str]:
    (path := folder / "script.py").write_text(text)
    return python(folder, path)


def readme_seconds(folder: Path) -> float:
    (code,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))
    return script(code, folder)[0]


def lines_seconds(folder: Path) -> float:
    """The time of the job in a new folder, with its set-up, its checks and its report."""
    shutil.rmtree(folder / "run", ignore_errors=True)
    return python(folder, "-m", "tams_hpc", "run", JOBS / "amoc_lines.toml", "--out", "run")[0]


def step_microseconds(arguments: str, folder: Path) -> float:
    return float(script(STEPS.format(arguments), folder)[1])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--commit", default="e76e557", help="the earlier one")
    parser.add_argument("--repeats", type=count, default=3)


def main(arguments: argparse.Namespace) -> None:
    cases: list[tuple[str, Callable[[Path], float], float]] = [
        ("The README's Python example again, s", readme_seconds, 0.5),
        ("`amoc_lines.toml`, s", lines_seconds, 1.0),
        *(
            (f"{name}, µs", partial(step_microseconds, keys), NOISE_OF_TIMING)
            for name, keys in STEPPED.items()
        ),
    ]
    is_met = True
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        earlier = unpacked(arguments.commit, scratch / "tree")
        folders = importable(earlier, scratch / "then"), importable(ROOT, scratch / "now")
        print_table(["The least of the repeats", arguments.commit, "Now", "Ratio", "Target"])
        for title, measure, target in cases:
            rounds = [[measure(each) for each in folders] for _ in range(1 + arguments.repeats)]
            then, now = map(min, zip(*rounds[1:], strict=True))
            print_row(title, f"{then:.3g}", f"{now:.3g}", f"{now / then:.2f}", target)
            is_met &= now <= target * then
    verdict(is_met, "every ratio within its target")
