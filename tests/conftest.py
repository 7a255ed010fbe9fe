"""How the tests are chosen and run.

A test marked `long(but=2, most=5)` runs its first two cases always, the first five with --long, and
the rest with --all.

One marked `ranks(1, 2, long=[3], all=[4])` runs here on one rank, and on the others from
`test_under_mpirun.py`: on three with --long, and on four with --all. If it is also `long`, those
repeats take only its first case, except with --all.
"""

import gc
import os
import sys
from collections import Counter
from itertools import chain
from pathlib import Path

import pytest

from tams_hpc.cli.launch import limit_threads

limit_threads()
os.environ.setdefault("OMPI_MCA_pml", "ob1")  # or Open MPI waits for networks that no test uses

FLAGS = {
    "long": "the first cases of the slow tests",
    "all": "every case on every rank count",
    "slurm": "the tests on a local SLURM",
}


def pytest_addoption(parser):
    for name, what in FLAGS.items():
        parser.addoption(f"--{name}", action="store_true", help=f"also run {what}")


def pytest_configure(config):
    """Each worker gets cores of its own, since ranks crawl beside another's busy process."""
    config.option.long |= config.option.all
    if (worker := getattr(config, "workerinput", None)) and hasattr(os, "sched_setaffinity"):
        cores, number = sorted(os.sched_getaffinity(0)), int(worker["workerid"][2:])
        os.sched_setaffinity(0, cores[number :: worker["workercount"]] or cores)


def pytest_ignore_collect(collection_path):
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1 and collection_path.match("test_*.py"):
        return "mark.ranks" not in collection_path.read_text("utf-8") or None
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    from mpi4py import MPI

    kept, cases, option, size = [], Counter(), config.option, MPI.COMM_WORLD.size
    for item in items:
        counts = [1]
        if ranks := item.get_closest_marker("ranks"):
            item.add_marker(pytest.mark.mpi)
            more = (ranks.kwargs.get(name, ()) for name in FLAGS if getattr(option, name))
            counts = list(chain(ranks.args, *more))
        if size not in counts:
            continue
        kept.append(item)
        cases[item.path, item.originalname] += 1
        flag = _flag_needed(item, cases[item.path, item.originalname], size > 1 and 1 in counts)
        if flag and not getattr(option, flag):
            item.add_marker(pytest.mark.skip(reason=f"needs --{flag}"))
    # The runs under mpirun come early, so that the workers end together, but only once the same
    # tests have run on one rank: several ranks on one core would each compile the same models.
    items[:] = sorted(
        kept,
        key=lambda item: (
            not item.get_closest_marker("ranks"),
            item.path.name != "test_under_mpirun.py",
        ),
    )


def _flag_needed(item, case, is_repeat):
    if item.get_closest_marker("slurm"):
        return "slurm"
    if (long := item.get_closest_marker("long")) is None:
        return None
    if case > (1 if is_repeat else long.kwargs.get("most", case)):
        return "all"
    return "long" if case > long.kwargs.get("but", 0) else None


@pytest.fixture(autouse=True)
def _freeze_older_objects():
    """Each run ends by collecting garbage, and need not look at all that Numba has piled up."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _hide_other_test_files(request, monkeypatch):
    """A black box's trial searches all of a user's modules, which here are over a hundred."""
    for name, module in list(sys.modules.items()):
        if name.startswith("tests.") and ".test_" in name and module is not request.module:
            monkeypatch.delitem(sys.modules, name)


@pytest.fixture(autouse=True)
def _draw_each_figure_once(monkeypatch, pytestconfig):
    """Without --long, the figures of `path` and the like are not drawn again as PDF."""
    from tams_hpc.report import charts, figures  # noqa: F401  (`charts` keeps the real `render`)

    def render(figure, kind, dpi, render=figures.render):
        return render(figure, kind, dpi // 3) if kind == "png" else b"%PDF"

    if not pytestconfig.getoption("long"):
        monkeypatch.setattr(figures, "render", render)


@pytest.fixture
def unchecked(monkeypatch, pytestconfig):
    """No safeguards except with --all, for tests of other things that they would slow down."""
    from tams_hpc.equations import problem
    from tams_hpc.guidance import routes, searches, steering

    if not pytestconfig.getoption("all"):
        monkeypatch.setattr(problem, "checked_job", lambda checked, _: checked)
        monkeypatch.setattr(steering, "missed_route", lambda *_: None)
        monkeypatch.setattr(routes, "surveyed", lambda *known: searches.surveyed(*known[:2], []))


@pytest.fixture(scope="session")
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """Stored set-up for the whole session, MPI runs included, so that it is computed once."""
    own = tmp_path_factory.getbasetemp()
    common = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    folder = Path(os.environ.get("TAMS_TEST_FOLDER") or common / "shared")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@pytest.fixture(scope="session", autouse=True)
def _keep_compiled_models_out_of_the_home_folder(shared_folder):
    os.environ["XDG_CACHE_HOME"] = str(shared_folder)


@pytest.fixture(scope="session")
def make_setup(world, shared_folder):
    """`make_setup("amoc", "model.beta=0.2", compiled=True)` sets a job up on all ranks."""
    from support import settings_of

    from benchmarks.harness.problems import problem_of

    def make(job, *overrides, compiled=False):
        settings = settings_of(job, *overrides)
        return problem_of(settings, world, shared_folder, compiled)

    return make
