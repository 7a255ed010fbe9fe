"""Folders that releases have written. Never rewrite one; add one for each new format version."""

import runpy
import shutil

import h5py
import pytest
from support import ROOT, sets, tams_json

import tams_hpc
from tams_hpc.storage.files import FORMAT_VERSION

each_version = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


def stored(version):
    return ROOT / f"tests/fixtures/format-{version}"


@each_version
def test_a_finished_run_opens_whole(version):
    with h5py.File(stored(version) / "finished/results.h5") as file:
        assert file.attrs["format_version"] == version
    (result,) = tams_hpc.load(stored(version) / "finished")
    assert list(result.estimates) == [0.0008570602524760364, 0.039171755021417766]
    assert result.parameters == {"noise": 0.6, "tilt": 0.0}
    assert len(result.realizations[0].levels) == 78
    assert [path.states.shape[1] for path in result.paths] == [2, 2]


@each_version
def test_a_stopped_run_resumes_from_its_checkpoint(version, tmp_path):
    """From version 2 on, this also holds the recipe of the fingerprint to that of the release."""
    folder = shutil.copytree(stored(version) / "stopped", tmp_path / "run")
    assert tams_hpc.load(folder)[0].missing == [1]
    job = stored(version) / "job.toml"
    (resumed,) = tams_json("run", job, "--out", folder, "-n", 1)["results"]
    (finished,) = tams_hpc.load(stored(version) / "finished")
    assert resumed["estimates"] == pytest.approx(finished.estimates, rel=1e-12)
    assert resumed["steps"] > finished.steps  # it replayed states, and did not start again
    assert resumed["warnings"] == finished.warnings


@pytest.mark.long(most=1)
@pytest.mark.parametrize("is_same_model", [True, False])
def test_a_guided_run_goes_on_with_its_own_path_and_basis(is_same_model, tmp_path, monkeypatch):
    """The estimates are those of the release. Its model is not of order one, and is scaled now."""
    guided = shutil.copytree(stored(1) / "guided", tmp_path / "guided")
    keys = {"sampling.realizations": 3}
    if not is_same_model:
        residual = tams_hpc.SDE.residual

        def faster(model, state, out):
            residual(model, state, out)
            out.scale(1.2)

        monkeypatch.setattr(tams_hpc.SDE, "residual", faster)
        monkeypatch.setattr(tams_hpc.SDE, "kernel", lambda *_: None)
    with pytest.raises(tams_hpc.InputError, match=r"too small.*check_paths = 0|earlier release"):
        tams_hpc.Job.load(guided / "job.toml", keys).run(guided / "run", report=False)
    job = tams_hpc.Job.load(guided / "job.toml", keys | {"basis.check_paths": 0})
    if is_same_model:
        released = [0.0036087744588329525, 0.006356340456526302, 0.014334615951275118]
        assert job.run(guided / "run", report=False)[0].estimates == pytest.approx(released, 1e-12)
    else:
        with pytest.raises(tams_hpc.InputError, match="earlier release"):
            job.run(guided / "run", report=False)


def test_the_run_of_a_model_made_in_python_can_be_extended(tmp_path):
    """This holds the recipe of the code's digests to that of the release."""
    lake = runpy.run_path(stored(2) / "lake.py")
    folder = shutil.copytree(stored(2) / "from_python", tmp_path / "run")
    (before,) = tams_hpc.load(folder)
    assert before.realizations[0].sample_paths[0].diagnostics["P"][-1] > 0.5
    job = tams_hpc.Job(lake["make_model"](), **lake["KEYS"], realizations=2)
    (after,) = job.run(folder, report=False)
    assert after.realizations[0].seconds == before.realizations[0].seconds
    assert list(after.estimates) == pytest.approx(job.run()[0].estimates, rel=1e-12)


def test_a_run_goes_on_with_its_stored_learned_score(tmp_path, monkeypatch):
    monkeypatch.setattr("tams_hpc.study.planning.learn", None)
    folder = shutil.copytree(stored(2) / "learned", tmp_path / "run")
    keys = "sampling.score=learned", "sampling.keep_paths=0", "sampling.trajectories=40"
    arguments = stored(2) / "job.toml", "--out", folder, "-n", 1, *sets("model.noise=0.45", *keys)
    (resumed,) = tams_json("run", *arguments)["results"]
    assert resumed["estimates"] == pytest.approx([0.00109585187827, 0.00086848120559], rel=1e-9)
    assert (resumed["score"], resumed["pilot_steps"]) == ("learned", 31_687)


@pytest.mark.long
def test_checkpoints_of_lines_and_of_a_forced_mean_in_red_noise_resume(tmp_path):
    forced = shutil.copytree(stored(2) / "forced", tmp_path / "forced")
    assert len(list(forced.glob("run/parts/point-*/checkpoint-0.h5"))) == 2
    splitting, lines = tams_hpc.Job.load(forced / "job.toml").run(forced / "run", report=False)
    unbroken = 0.007416757051831825, 0.030660103517078395
    assert (splitting.mean, lines.mean) == pytest.approx(unbroken, rel=1e-9)
    assert splitting.steps > 424  # it replayed states, and did not start again
