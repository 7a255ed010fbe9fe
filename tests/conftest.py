"""A test marked `ranks(1, 4)` runs here on one rank, and on four from `test_under_mpirun.py`."""

import os
from pathlib import Path

import pytest

from tams_hpc.cli.launch import limit_threads

limit_threads()


def pytest_addoption(parser):
    parser.addoption("--slurm", action="store_true", help="also run the tests on a local SLURM")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    from mpi4py import MPI

    kept = []
    for item in items:
        ranks = item.get_closest_marker("ranks")
        if ranks:
            item.add_marker(pytest.mark.mpi)
        if item.get_closest_marker("slurm") and not config.getoption("--slurm"):
            item.add_marker(pytest.mark.skip(reason="needs --slurm"))
        if MPI.COMM_WORLD.size in (ranks.args if ranks else (1,)):
            kept.append(item)
    items[:] = kept


@pytest.fixture(scope="session")
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """Stored set-up for the whole session, MPI runs included, so that it is computed once."""
    return Path(os.environ.get("TAMS_TEST_FOLDER") or tmp_path_factory.mktemp("shared"))


@pytest.fixture(scope="session")
def make_setup(world, shared_folder):
    """`make_setup("amoc", "model.beta=0.2", compiled=True)` sets a job up on all ranks."""
    from support import settings_of

    from tams_hpc.analysis.setup import Setup

    def make(job, *overrides, compiled=False):
        settings = settings_of(job, *overrides)
        return Setup(settings, world, shared_folder, lambda line: None, compiled)

    return make
