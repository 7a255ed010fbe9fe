"""A new kind of model needs one file, `ladder.py`, and no change to the package."""

import pytest
from ladder import Ladder
from support import ROOT, tams, tams_json

import tams_hpc
from tams_hpc.storage.folder import Folder

KEYS = {"horizon": 40, "step": 1, "level": 8.5, "trajectories": 40, "realizations": 16}


def is_exact(result, model):
    exact = model.chance(KEYS["level"], KEYS["horizon"])
    return abs(result.mean - exact) < 3 * result.standard_error < 0.6 * exact


@pytest.mark.ranks(1, 2)
def test_tams_gives_the_exact_chance():
    result = tams_hpc.estimate(Ladder(), **KEYS)
    assert (result.engine, result.method) == ("ladder", "tams")
    assert is_exact(result, Ladder())


@pytest.mark.parametrize(("up", "method"), [(0.3, "tams"), (0.55, "monte_carlo")])
def test_auto_chooses_for_it(up, method):
    result = tams_hpc.estimate(Ladder(up), **KEYS, method="auto")
    assert result.method == method
    assert ("does not show its states" in result.reason) == (method == "tams")
    assert is_exact(result, Ladder(up))


def test_a_stopped_run_is_resumed_from_its_checkpoint(tmp_path, monkeypatch):
    job = tams_hpc.Job(Ladder(), **KEYS | {"realizations": 3})
    (unbroken,) = job.run()
    looks = iter(range(10**6))
    with monkeypatch.context() as patch:
        patch.setattr("tams_hpc.farm.stop.Stop.wanted", lambda *_: next(looks) > 5)
        assert job.run(tmp_path, report=False).stopped
    assert Folder(tmp_path).checkpointed(0) == [0]
    (resumed,) = job.run(tmp_path, report=False)
    assert list(resumed.estimates) == list(unbroken.estimates)
    with pytest.raises(tams_hpc.InputError, match=r"model\.up is 0\.4"):
        tams_hpc.Job(Ladder(0.4), **KEYS).run(tmp_path)


def test_the_commands_take_it_and_make_its_checks(tmp_path):
    (job := tmp_path / "job.toml").write_text(
        f'[model]\nname = "{ROOT}/tests/ladder.py:Ladder"\n[event]\nhorizon = 40\nlevel = 4.5\n'
        "[stepping]\nstep = 1\n[sampling]\ntrajectories = 20\nrealizations = 3\n"
    )
    run = tams_json("run", job, "-n", 1, "--out", tmp_path / "run", report=True)
    assert (run["results"][0]["engine"], run["report"]) == ("ladder", f"{tmp_path}/run/report.html")
    assert tams_json("doctor", job, "-n", 1)["checks"][-1]["name"] == "chance"
    refused = tams("run", job, "-n", 1, "--set", "model.up=2", "--out", tmp_path / "bad")
    assert (refused.returncode, "the chance 2" in refused.stderr) == (2, True)
    assert "needs the model's equations" in tams("states", job, "--out", tmp_path / "no").stderr


@pytest.mark.parametrize(
    ("wish", "lack"),
    [
        ({"method": "importance"}, "an adjoint"),
        ({"score": "adjoint"}, "an adjoint"),
        ({"storage": "replay"}, "retrace"),
        ({"keep_paths": 1}, "retrace"),
    ],
)
def test_what_its_engine_does_not_offer_is_refused(wish, lack, monkeypatch):
    monkeypatch.setattr(Ladder.problem_type, "offers", frozenset())
    with pytest.raises(tams_hpc.InputError, match=f"does not suit .*{lack}"):
        tams_hpc.Job(Ladder(), **KEYS, **wish)
