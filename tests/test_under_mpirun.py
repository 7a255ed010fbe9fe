"""Runs the tests marked `ranks` under mpirun."""

import os
import re
import sys

import pytest
from support import ROOT, finish, start

from tams_hpc.cli.launch import mpirun


@pytest.mark.parametrize("ranks", [4, 2, 3])
def test_parallel_tests_pass(ranks, shared_folder, pytestconfig):
    """TAMS_TEST_PATHS narrows the run down to some files."""
    prefix, environment = mpirun(ranks)
    # `-m mpi4py` aborts all ranks when one fails; the others would wait for it.
    pytest_run = [sys.executable, "-m", "mpi4py", "-m", "pytest", "-xq", "-p", "no:cacheprovider"]
    paths = os.environ.get("TAMS_TEST_PATHS", "tests").split()
    paths += [f"--{flag}" for flag in ("long", "all") if pytestconfig.getoption(flag)]
    environment["TAMS_TEST_FOLDER"] = str(shared_folder)
    done = finish(start([*prefix, *pytest_run, *paths], env=environment, cwd=ROOT), timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(re.findall(r"\d+ passed", done.stdout)) == ranks
