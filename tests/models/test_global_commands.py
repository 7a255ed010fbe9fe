"""The commands, on the global ocean of a made-up world."""

import os

import numpy as np
import pytest
import tomli_w
from scipy.stats import norm
from support import JOBS, ROOT, finish, start, tams_json
from worlds import made_up

import tams_hpc as tams

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A job file whose data lie beside it, and are named without their folder."""
    folder = tmp_path_factory.mktemp("global")
    keys = made_up(folder)
    keys |= {key: os.path.basename(path) for key, path in keys.items() if key.endswith("_file")}
    tables = {
        "model": {"name": "ocean_global", "sigma": 0.5, **keys},
        "event": {"horizon": 30.0, "level": 42.0, "direction": "below"},
        "stepping": {"step": 10.0, "theta": 0.5, "solver_tolerance": 1e-3},
        "sampling": {"method": "lines", "trajectories": 8, "realizations": 2},
    }
    (path := folder / "job.toml").write_text(tomli_w.dumps(tables))
    return path


def test_the_states_are_maps_with_coasts_and_the_spin_up_is_stored(job, caplog):
    with caplog.at_level("INFO"):
        for beta, spins in (0.0, True), (0.02, False):
            caplog.clear()
            states = tams.Job.load(job, {"model.beta": beta}).states(job.parent / "out")
            assert ("spinning up" in caplog.text) == spins
    salinity, cells = states.pictures["A"]["surface S (psu)"], states["A"].reshape(13, 30, 3, 6)
    is_land = np.isnan(salinity.values.T)
    assert is_land[6, 18]
    assert (salinity.values.T[~is_land] == cells[~is_land, 0, 5]).all()
    latitudes, psi = (
        states.pictures["A"]["Atlantic Ψ (Sv)"].axes["latitude (°N)"],
        states.pictures["A"]["Atlantic Ψ (Sv)"].values,
    )
    at_28 = [np.interp(28, latitudes, level) for level in psi.T[:-1]]
    assert np.nanmax(at_28) == pytest.approx(states.diagnostics["A"]["amoc"])
    assert states.eigenvalues["A"][0].real < 0


def test_a_run_draws_maps_and_a_forcing_eases_the_way(job, unchecked):
    folder, ramp = job.parent / "out", {"times": [0.0, 30.0], "values": [0.0, 0.3]}
    (result,) = tams.Job.load(job).run(folder)
    assert (folder / "report/states.png").is_file()
    length = tams.Job.load(job).path(folder).noise_norm
    assert 0.2 < result.mean / norm.sf(length) < 5
    assert tams.Job.load(job, {"forcing.beta": ramp}).path(folder).noise_norm < length - 0.1


def test_the_doctor_finds_no_fault(job):
    assert all(check["passed"] for check in tams_json("doctor", job, "-n", 1)["checks"])


@pytest.mark.parametrize(
    ("arguments", "installs"),
    [
        (["run", JOBS / "amoc_global.toml"], True),
        (["states", "amoc_global"], True),
        (["run", JOBS / "amoc.toml"], False),
        (["run", "amoc_global", "--set", "model.data=/data"], False),
    ],
)
def test_the_launcher_installs_the_data_only_for_a_job_that_needs_them(arguments, installs):
    text = (ROOT / "tams").read_text()
    function = text[text.index("needs_ocean_data() {") : text.index("is_set_up || in_turn")]
    script = f'set -euo pipefail; root=$1; shift; {function} needs_ocean_data "$@"'
    assert finish(start(["bash", "-c", script, "-", ROOT, *arguments])).returncode == (not installs)
