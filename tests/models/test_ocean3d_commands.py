"""The commands, on a three-dimensional ocean so small and viscous that it takes seconds."""

import numpy as np
import pytest
from support import JOBS

import tams_hpc as tams
from tams_hpc.projection.basis import stepper_on, stored_basis
from tams_hpc.projection.stepper import ProjectedStepper
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import SaveAt, SegmentOptions

TINY = {
    **{"model.nx": 3, "model.ny": 10, "model.nz": 5, "model.noise_bands": 3},
    **{"model.viscosity_horizontal": 1.5e9, "model.diffusivity_horizontal": 1e3, "model.mu": 0.3},
    **{"model.surface_flux": "paper", "model.beta": 0.05, "model.sigma": 6.0},
    **{"event.horizon": 600.0, "stepping.step": 30.0, "stepping.theta": 1.0},
}


def job(**changes):
    return tams.Job.load(JOBS / "ocean3d.toml", TINY | changes)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ocean3d")


@pytest.mark.long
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


@pytest.mark.long
def test_the_doctor_finds_no_fault():
    assert job().doctor().passed


@pytest.mark.long
def test_the_branch_has_two_folds(folder):
    low, high = sorted(job(**{"branch.range": [-0.6, 0.6]}).branch(out=folder).folds)
    assert low < 0 < 0.05 < high


@pytest.mark.long
def test_the_noise_of_the_likeliest_path_is_not_drawn_against_longitude(folder, unchecked):
    path = job(**{"model.nx": 9, "model.noise_bands": 9, "stepping.step": 100.0}).path(out=folder)
    assert path.plot().axes[0].get_ylabel() == "Wiener process"


@pytest.mark.long
@pytest.mark.ranks(1, 4)
def test_in_weak_noise_a_projected_path_follows_the_full_one(make_setup):
    keys = TINY | {"model.sigma": 0.02}
    setup = make_setup("ocean3d", *(f"{key}={value}" for key, value in keys.items()))
    projected, start, ends = stepper_on(setup, stored_basis(setup).basis), setup.states["A"], []
    assert type(projected) is ProjectedStepper  # the basis meets the equations of the flow
    for stepper in setup.full_stepper(), projected:
        setup.runner(stepper).path(
            Noise(1, 0, 0), stepper.pack(start), 0, SegmentOptions(5, SaveAt.END)
        )
        ends.append(stepper.unpack(stepper.work[: stepper.size]) - start)
    assert (ends[1] - ends[0]).norm() < 0.01 * ends[0].norm()
