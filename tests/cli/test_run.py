"""`tams run` from the outside."""

import json

import h5py
import pytest
from support import JOBS, sets, tams, tams_json

import tams_hpc

WELL = JOBS / "double_well.toml"
SMALL = sets("sampling.trajectories=20", "sampling.realizations=4", "model.noise=0.6")
SMALL_OCEAN = sets(
    "model.ny=16", "model.nz=8", "model.beta=0.1", "model.sigma=2", "event.horizon=600",
    "sampling.trajectories=12", "sampling.realizations=3", "sampling.discard=4",
    "sampling.method=tams", "sampling.score=coordinate",
)  # fmt: skip

ONE_RANK_FAILS = """
from dataclasses import dataclass
from tams_models.allen_cahn import AllenCahn

@dataclass
class Fragile(AllenCahn):
    def residual(self, state, out):
        self.calls = getattr(self, "calls", 0) + 1
        if self.comm.rank == 1 and self.calls > 60:
            raise RuntimeError("lost my marbles")
        super().residual(state, out)
"""


def refusal(*arguments):
    done = tams("run", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert "Traceback" not in done.stderr
    (message,) = (line for line in done.stderr.splitlines() if line.startswith("tams: error"))
    return message


def test_json_the_file_and_load_agree(tmp_path):
    arguments = *SMALL, *sets("sampling.keep_paths=2"), "--out", tmp_path, "-n", 1
    (printed,) = tams_json("run", WELL, *arguments, "--", "-log_view")["results"]
    (loaded,) = tams_hpc.load(tmp_path)
    assert printed["parameters"] == {"noise": 0.6, "tilt": 0.0}
    assert printed["estimates"] == list(loaded.estimates)
    for name in (
        "engine",
        "mean",
        "standard_error",
        "sigma0",
        "extinct",
        "steps",
        "sampling_seconds",
    ):
        assert printed[name] == getattr(loaded, name)
    assert len(loaded.paths) == 8
    with h5py.File(tmp_path / "results.h5") as file:
        assert file.attrs["format_version"] == 3
        assert json.loads(file["settings"][()])[0]["sampling"]["discard"] == 1
        assert {"petsc", "mpi", "numba"} <= json.loads(file["versions"][()]).keys()
        assert list(file["points/0/estimates"]) == printed["estimates"]
        assert list(file["points/0"].attrs["interval"]) == printed["interval"]
        assert list(file["points/0/realizations/3/levels"]) == list(loaded.realizations[3].levels)


def bits_on(ranks, folder):
    tams_json("run", JOBS / "amoc.toml", *SMALL_OCEAN, "--out", folder / str(ranks), "-n", ranks)
    (result,) = tams_hpc.load(folder / str(ranks))
    assert (result.engine, result.mean > 0) == ("compiled", True)
    return [(each.estimate, list(each.levels)) for each in result.realizations]


@pytest.mark.long(most=1)
@pytest.mark.parametrize("ranks", [4, 3, 8])
def test_one_seed_gives_the_same_bits_on_any_launch(tmp_path, ranks):
    """Each launch finds its own steady states. The levels would show a change in the last digit."""
    assert bits_on(ranks, tmp_path) == bits_on(1, tmp_path)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("job", "overrides", "ranks", "words"),
    [
        ("double_well", ["sampling.trajectorys=3"], 2, "did you mean 'trajectories'"),
        ("double_well", ["event.level=0.9999"], 2, "cannot be reached"),
        ("double_well", ["model.tilt=0.5"], 1, "no second stable state"),
        ("amoc", ["model.beta=0.6", "model.ny=16", "model.nz=8"], 2, "past the fold"),
        (
            "allen_cahn",
            ["model.cells=2", "parallel.ranks_per_realization=3"],
            3,
            "cannot be split over 3 ranks",
        ),
        ("amoc", ["model.ny=8192", "model.nz=4096"], 1, "ranks or more"),
        ("double_well", ["parallel.gigabytes_per_rank=2e-5"], 1, 'storage = "replay"'),
    ],
)
def test_bad_input_is_named_once(tmp_path, job, overrides, ranks, words):
    assert words in refusal(JOBS / f"{job}.toml", *sets(*overrides), "--out", tmp_path, "-n", ranks)
    assert not (tmp_path / "parts").exists()


@pytest.mark.long
def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "fragile.py").write_text(ONE_RANK_FAILS)
    job = tmp_path / "job.toml"
    job.write_text(
        (JOBS / "allen_cahn.toml").read_text().replace("allen_cahn", "fragile.py:Fragile")
    )
    spread = sets("parallel.ranks_per_realization=2")
    done = tams("run", job, *spread, "--out", tmp_path / "out", "-n", 2)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.count("lost my marbles") == 1
    assert "a path of the set-up, at time" in done.stderr


@pytest.mark.long
def test_a_sweep_reports_a_failed_point_and_finishes_the_others(tmp_path):
    arguments = *SMALL, *sets("sweep.model.tilt=[0.0, 0.5, 0.1]"), "--out", tmp_path / "sweep"
    done = tams("run", WELL, *arguments, "--json", "-n", 2)
    level, failed, tilted = json.loads(done.stdout)["results"]
    assert done.returncode == 2
    assert "no second stable state" in failed["error"]
    assert failed["mean"] is None
    assert len(level["estimates"]) == len(tilted["estimates"]) == 4
    alone = tams_json(
        "run", WELL, *SMALL, *sets("model.tilt=0.1"), "--out", tmp_path / "one", "-n", 1
    )
    assert alone["results"][0]["estimates"] == tilted["estimates"]


@pytest.mark.long
def test_a_new_model_runs_as_it_stands_and_the_doctor_finds_a_wrong_jacobian(tmp_path):
    assert tams("new", "my model", cwd=tmp_path).returncode == 0
    assert tams("new", "my model", cwd=tmp_path).returncode == 2
    done = tams("run", "my model.toml", "-n", 1, cwd=tmp_path)
    assert done.returncode == 0
    assert "95% interval" in done.stdout
    assert "\r" not in done.stderr
    model = tmp_path / "my model.py"
    model.write_text(
        model.read_text().replace("drift=drift", "drift=drift, jacobian=lambda x: 1 - x**2")
    )
    done = tams("doctor", "my model.toml", "--json", "-n", 1, cwd=tmp_path)
    assert done.returncode == 2
    assert [c["name"] for c in json.loads(done.stdout)["checks"] if not c["passed"]] == ["Jacobian"]
    assert "the model's file has changed" in refusal(
        tmp_path / "my model.toml", "-n", 1, "--out", tmp_path / "results/my model"
    )
