"""Every command on a three-dimensional ocean so small and viscous that it takes seconds."""

import numpy as np
import pytest
from support import JOBS, sets, tams_json

import tams_hpc as tams

TINY = {
    **{"model.nx": 3, "model.ny": 10, "model.nz": 5, "model.noise_bands": 3},
    **{"model.viscosity_horizontal": 1.5e9, "model.diffusivity_horizontal": 1e3, "model.mu": 0.3},
    **{"model.surface_flux": "paper", "model.beta": 0.05, "model.sigma": 6.0},
    **{"event.horizon": 600.0, "stepping.step": 30.0, "stepping.theta": 1.0},
    **{"sampling.trajectories": 4, "sampling.realizations": 2, "basis.check_paths": 2},
}


def job(**changes):
    return tams.Job.load(JOBS / "ocean3d.toml", TINY | changes)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ocean3d")


def test_the_pictures_are_the_overturning_and_maps(folder):
    states = job().states(out=folder)
    rows = np.reshape(states.plot().axes[:15], (5, 3))
    assert [row[0].get_ylabel() for row in rows] == ["z (m)", *["latitude (°N)"] * 4]
    assert [row[2].get_xlabel() for row in rows] == ["latitude (°N)", "", "", "", "longitude (°E)"]
    pictures = states.pictures["A"]
    assert pictures["Ψ (Sv)"].values.max() == pytest.approx(states.diagnostics["A"]["psi_max"])
    top = states.vectors["A"].reshape(10, 3, 5, 6)[:, :, -1]
    assert pictures["surface S − S₀ (psu)"].values == pytest.approx(top[..., 5].T)
    assert pictures["surface u (mm/s)"].values[0] == pytest.approx(top[:, 0, 0] / 2)
    assert pictures["surface v (mm/s)"].values[:, 1] == pytest.approx(top[:2, :, 1].mean(axis=0))


def test_the_doctor_finds_no_fault():
    assert job().doctor().passed


@pytest.mark.long
def test_the_branch_has_two_folds(folder):
    low, high = sorted(job(**{"branch.range": [-0.6, 0.6]}).branch(out=folder).folds)
    assert low < 0 < 0.05 < high


@pytest.mark.long
def test_the_noise_of_the_likeliest_path_is_not_drawn_against_longitude(folder):
    path = job(**{"model.nx": 9, "model.noise_bands": 9}).path(out=folder)
    assert path.plot().axes[0].get_ylabel() == "Wiener process"


@pytest.mark.long
def test_two_groups_of_four_ranks_give_the_estimates_of_one_rank_on_both_engines(folder):
    def estimates(engine, ranks):
        keys = TINY | {"stepping.engine": engine, "basis.tolerance": 1e-10}
        words = sets(*(f"{key}={value}" for key, value in keys.items()))
        out = folder / f"{engine}-{ranks}"
        tams_json("run", JOBS / "ocean3d.toml", *words, "--out", out, "-n", ranks)
        return list(tams.load(out)[0].estimates)

    alone = estimates("petsc", 1)
    assert 0 < min(alone) < 1
    assert estimates("petsc", 8) == estimates("projected", 8) == alone
