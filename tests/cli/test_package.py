"""What someone meets who has installed the package: the examples, and perhaps no PETSc."""

import os
import sys

import pytest
from boxes import result_of
from support import JOBS, ROOT, finish, sets, start, tams

from tams_hpc.loading.examples import job_path

ADVICE = "conda create"


@pytest.fixture
def no_petsc(tmp_path):
    hide = "import sys; sys.modules.update(mpi4py=None, petsc4py=None, slepc4py=None)"
    (tmp_path / "sitecustomize.py").write_text(hide)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


@pytest.mark.parametrize("more", [[], ["-n", 2]])
def test_without_petsc_a_run_says_once_how_to_get_it(more, no_petsc):
    done = tams("run", "double_well", *more, env=no_petsc)
    assert (done.returncode, done.stderr.count(ADVICE)) == (1, 1)
    assert "Traceback" not in done.stderr


def test_without_petsc_a_stored_run_loads_and_a_model_is_refused(no_petsc):
    script = "import sys, tams_hpc as tams; print(tams.load(sys.argv[1])[0].requested)"
    script += "; tams.SDE(abs, 1, 0)"
    stored = ROOT / "tests/fixtures/format-1/finished"
    done = finish(start([sys.executable, "-c", script, stored], env=no_petsc))
    assert done.stdout == "2\n"
    on_import, on_use = done.stderr.split("TamsError: this Python has no mpi4py")
    assert ADVICE not in on_import
    assert ADVICE in on_use


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("kind", "hidden", "ranks"),
    [("simulator", "mpi4py=None, ", []), ("program", "", ["-n", 2])],
)
def test_a_black_box_needs_no_petsc_and_on_one_core_no_mpi(kind, hidden, ranks, no_petsc, tmp_path):
    site = tmp_path / "sitecustomize.py"
    site.write_text(site.read_text().replace("mpi4py=None, ", hidden))
    assert tams("new", tmp_path / "my model", "--kind", kind).returncode == 0
    job = [tmp_path / "my model.toml", *sets("sampling.trajectories=6", "event.level=-0.6")]
    job += [*sets("sampling.realizations=1", "event.at_horizon=" + str(bool(hidden)).lower())]
    assert tams("doctor", *job, env=no_petsc).returncode == 0
    done = tams("run", *job, "--json", *ranks, "--out", tmp_path / "bare", env=no_petsc)
    assert ADVICE not in done.stderr
    usual = tams("run", *job, "--json", "-n", 1, "--out", tmp_path / "usual")
    assert result_of(done)["mean"] == result_of(usual)["mean"] > 0


def test_the_examples_are_copied_but_over_no_file(tmp_path):
    (tmp_path / "amoc.toml").write_text("mine")
    assert tams("examples", tmp_path).returncode == 0
    copied = {path.name: path.read_text() for path in tmp_path.glob("*.toml")}
    examples = {path.name: path.read_text() for path in JOBS.glob("*.toml")}
    assert copied == examples | {"amoc.toml": "mine"}


def test_a_bare_name_is_an_example_unless_the_user_has_such_a_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert job_path("amoc").read_text() == (JOBS / "amoc.toml").read_text()
    (tmp_path / "amoc.toml").write_text("mine")
    assert not job_path("amoc").exists()
