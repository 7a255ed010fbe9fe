"""A script that fails outside any call of the package."""

import sys

import pytest
from support import finish, start

from tams_hpc.cli.launch import mpirun

SCRIPT = """
import tams_hpc as tams
from mpi4py import MPI

rank = MPI.COMM_WORLD.rank
log = open(f"log-{{rank}}", "w")
log.write("kept")
model = tams.SDE(lambda x: -x, {noise}, [0.0], coordinate=lambda x: x[0])
tams.estimate(model, horizon=1.0, step=0.5, level=1.0)
"""


def crashed(folder, noise):
    (folder / "script.py").write_text(SCRIPT.format(noise=noise))
    prefix, environment = mpirun(3)
    job = start([*prefix, sys.executable, "script.py"], env=environment, cwd=folder)
    done = finish(job, timeout=120)
    assert done.returncode == 1
    assert "the noise has shape" in done.stderr
    return done


@pytest.mark.long
def test_a_crash_on_some_ranks_ends_the_job(tmp_path):
    assert "(on rank 1 of 3)" in crashed(tmp_path, "[1.0] * (1 + rank)").stderr


@pytest.mark.long
def test_ranks_that_all_crash_exit_in_the_usual_way(tmp_path):
    assert "(on rank" not in crashed(tmp_path, "[1.0, 1.0]").stderr
    assert "kept" in {log.read_text() for log in tmp_path.glob("log-*")}
