"""What someone meets who has installed the package: the examples, and perhaps no PETSc."""

import os
import sys

import pytest
from support import JOBS, ROOT, finish, start, tams

from tams_hpc.config.examples import job_path

ADVICE = "conda create"


@pytest.fixture
def no_petsc(tmp_path):
    hide = "import sys; sys.modules.update(mpi4py=None, petsc4py=None, slepc4py=None)"
    (tmp_path / "sitecustomize.py").write_text(hide)
    return os.environ | {"PYTHONPATH": str(tmp_path)}


def test_without_petsc_a_run_says_once_how_to_get_it(no_petsc):
    done = tams("run", "double_well", "-n", 2, env=no_petsc)
    assert (done.returncode, done.stderr.count(ADVICE)) == (1, 1)
    assert "Traceback" not in done.stderr


def test_without_petsc_a_stored_run_loads_and_a_model_is_refused(no_petsc):
    script = "import sys, tams_hpc as tams; print(tams.load(sys.argv[1])[0].requested); tams.SDE"
    stored = ROOT / "tests/fixtures/format-1/finished"
    done = finish(start([sys.executable, "-c", script, stored], env=no_petsc))
    assert done.stdout == "2\n"
    on_import, on_use = done.stderr.split("ModuleNotFoundError: this Python has no mpi4py")
    assert ADVICE in on_import
    assert ADVICE in on_use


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
