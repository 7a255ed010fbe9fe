"""`python -m benchmarks`: what it finds, what it runs, and its exit status."""

import re
import shutil
import sys

import pytest
from support import ROOT, finish, start

from tams_hpc.cli.launch import local_cores, mpirun

GROUPS = {
    "speed": "busy kernel lyapunov peers projected startup steps tolerance",
    "scaling": "farm_scaling grid_growth handout ocean3d_cost strong_scaling",
    "memory": "growth live_states lyapunov_growth storage",
    "accuracy": "convection folds guidance interval_coverage kills methods validation",
}

HELP_OF_EACH = """
import sys
from contextlib import suppress
from unittest.mock import MagicMock
from benchmarks.harness.catalog import catalog

for name in (
    "transiflow pytams.fmodel pytams.tams pymor.core.logger pymor.solvers.matrix_equations.adi "
    "pymor.solvers.matrix_equations.equations"
).split():
    sys.modules[name] = MagicMock()
import benchmarks.scaling._handout_costs
for each in catalog().values():
    each.peers = ()
    with suppress(SystemExit):
        each.run_here(["--help"])
"""

TOYS = {
    "speed/hit": "def main(): verdict(True, 'a low bar')",
    "speed/lonely": "PEERS = ('no_such_peer',)\nimport no_such_peer",
    "scaling/miss": "def main(): verdict(False, 'a high bar')",
    "memory/crash": "def main(): raise SystemExit(3)",
    "accuracy/echo": (
        "def add_arguments(parser): parser.add_argument('words', nargs='*')\n"
        "def main(arguments): print(*arguments.words)"
    ),
    "accuracy/spread": (
        "from tams_hpc.farm.launcher import launcher\nON_ALL_CORES = True\n"
        "def main(): print(f'one of {launcher().size if launcher() else 1}')"
    ),
}


@pytest.fixture
def toys(tmp_path):
    """Runs a copy of the harness, in which each benchmark is a toy of one file."""
    package = tmp_path / "benchmarks"
    shutil.copytree(ROOT / "benchmarks", package, ignore=shutil.ignore_patterns(*GROUPS))
    for name, code in TOYS.items():
        (package / name).parent.mkdir(exist_ok=True)
        (package / f"{name}.py").write_text(f'"""A toy."""\nfrom ..harness import verdict\n{code}')

    def run(*words, ranks=0):
        prefix, environment = mpirun(ranks) if ranks else ([], None)
        command = [*prefix, sys.executable, "-m", "benchmarks", *words]
        return finish(start(command, environment, cwd=tmp_path))

    return run


def test_the_help_lists_every_benchmark_in_its_group():
    text = finish(start([sys.executable, "-m", "benchmarks", "--help"], cwd=ROOT)).stdout
    for group, names in GROUPS.items():
        (listing,) = re.findall(rf"^{group}: .+\n((?:  .+\n)+)", text, re.MULTILINE)
        assert set(names.split()) <= set(re.findall(r"^  (\w+) +\S", listing, re.MULTILINE))


@pytest.mark.long
def test_every_benchmark_is_found_by_its_name_and_imports():
    done = finish(start([sys.executable, "-c", HELP_OF_EACH], cwd=ROOT))
    assert done.returncode == 0, done.stderr
    found = re.findall(r"usage: python -m benchmarks (\w+)", done.stdout)
    paths = [path for group in GROUPS for path in ROOT.glob(f"benchmarks/{group}/[a-z]*.py")]
    assert sorted(found) == sorted(path.stem for path in paths)


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        ("hit", 0, "met: a low bar"),
        ("miss", 1, "MISSED: a high bar"),
        ("crash", 3, ""),
        ("speed", 0, "| lonely | skipped: needs no_such_peer"),
        ("", 1, "| miss | MISSED: a high bar |"),
        ("crash hit", 1, "| crash | FAILED with status 3 |"),
        ("echo speed 7", 0, "speed 7"),
        ("hit --fast", 2, "unrecognized arguments: --fast"),
        ("speed absent", 2, "there is no benchmark 'absent'"),
    ],
)
def test_the_exit_status_and_the_outcome(toys, words, status, said):
    done = toys(*words.split())
    assert done.returncode == status, done.stderr
    assert said in done.stdout + done.stderr


def test_the_output_is_logged_and_help_leaves_the_log_alone(toys, tmp_path):
    output = toys("hit").stdout
    assert "A toy." in toys("hit", "--help").stdout
    assert (tmp_path / "results/benchmarks/hit.md").read_text() == output


def test_ranks_are_started_unless_a_launcher_did_so(toys, monkeypatch):
    assert toys("spread").stdout.count(f"one of {local_cores()}") == local_cores()
    assert toys("spread", ranks=1).stdout == "one of 1\n"
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert "name one benchmark" in toys("speed").stderr
