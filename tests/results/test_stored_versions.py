"""Folders that releases have written. Never rewrite one; add one for each new format version."""

import shutil

import pytest
from support import ROOT, tams_json

import tams_hpc

FIRST = ROOT / "tests/fixtures/format-1"


def test_a_finished_run_opens_whole():
    (result,) = tams_hpc.load(FIRST / "finished")
    assert list(result.estimates) == [0.0008570602524760364, 0.039171755021417766]
    assert result.parameters == {"noise": 0.6, "tilt": 0.0}
    assert len(result.realizations[0].levels) == 78
    assert [path.states.shape[1] for path in result.paths] == [2, 2]


def test_a_stopped_run_resumes_from_its_checkpoint(tmp_path):
    folder = shutil.copytree(FIRST / "stopped", tmp_path / "run")
    assert tams_hpc.load(folder)[0].missing == [1]
    (resumed,) = tams_json("run", FIRST / "job.toml", "--out", folder, "-n", 1)["results"]
    (finished,) = tams_hpc.load(FIRST / "finished")
    assert resumed["estimates"] == pytest.approx(finished.estimates, rel=1e-12)
    assert resumed["steps"] > finished.steps  # it replayed states, and did not start again
