"""`Job` does what the commands do, and gives answers that a script can use."""

import logging
import pickle
import sys

import numpy as np
import pytest
from exact import Chain, position, well
from matplotlib.figure import Figure
from support import JOBS, expecting, sets, tams_json
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams

pytestmark = expecting("passing the level")

KEYS = {"horizon": 2.0, "level": 0.5, "step": 0.1, "theta": 0.0}
FEW = KEYS | {"trajectories": 10, "realizations": 3}


def make_well(noise: float = 0.6):
    return tams.SDE(well, noise, -1.0, coordinate=position)


def basin(forcing: float = 0.0):
    """A double well in kelvin, beside a salinity that only relaxes. Time is in seconds."""

    def drift(x):
        u = (x[0] - 288.0) / 5.0
        return np.array([5.0 * (u - u**3 + forcing), 35.0 - x[1]]) / 1e7

    def temperature(x):
        """The temperature of the box.

        This paragraph is for programmers."""
        return x[0]

    return tams.SDE(
        drift, [1e-3, 1e-5], [283.0, 35.0], [293.0, 35.0], saddle=[288.0, 35.0],
        coordinate=temperature, names=["T (K)", "S/S₀ (g/kg)"], time_unit="s",
    )  # fmt: skip


BASIN = {"horizon": 2e7, "step": 1e6, "level": 290.0}


def through_netcdf(answer, tmp_path):
    import xarray  # here, or every rank of every run would wait for it

    answer.to_xarray().to_netcdf(tmp_path / "answer.nc")
    with xarray.open_dataset(tmp_path / "answer.nc", decode_timedelta=False) as file:
        return file.load()


def test_a_script_extends_the_run_of_the_command(tmp_path, capsys):
    small = {"sampling.trajectories": np.int64(20), "model.noise": np.float32(0.6)}
    overrides = sets("sampling.trajectories=20", "model.noise=0.6", "sampling.realizations=2")
    printed = tams_json("run", "double_well", *overrides, "--out", tmp_path, "-n", 1)
    (before,) = tams.load(tmp_path)
    job = tams.Job.load(JOBS / "double_well.toml", small | {"sampling.realizations": 4})
    (result,) = job.run(out=tmp_path, report=False)
    assert list(result.estimates[:2]) == printed["results"][0]["estimates"]
    assert result.realizations[1].seconds == before.realizations[1].seconds
    assert list(result.estimates) == list(job.run()[0].estimates)
    assert len(result.estimates) == 4
    assert capsys.readouterr().out == ""


@pytest.mark.long
@pytest.mark.ranks(1, 3)
@pytest.mark.usefixtures("unchecked")
def test_a_sweep_over_a_function_gives_every_rank_the_exact_values(world, tmp_path):
    folder, noises, horizons = world.bcast(tmp_path), np.array([0.6, 0.8]), (3.0, 2.0, 4.0)
    sweep = {"noise": noises, "event.horizon": horizons}
    job = tams.Job(make_well, sweep=sweep, **KEYS, trajectories=100, realizations=12)
    data = job.run(folder, report=False).to_xarray()
    assert data.probability.dims == ("noise", "horizon")
    for noise in noises:
        for horizon in horizons:
            found = data.sel(noise=noise, horizon=horizon)
            exact = Chain(noise, level=0.5, step=0.1).probability(horizon)
            assert abs(found.probability - exact) < 3.5 * found.standard_error < 0.4 * exact
    assert tams.load(folder).to_xarray().identical(data)


@pytest.mark.long
@pytest.mark.usefixtures("unchecked")
def test_every_way_to_give_a_model_gives_the_estimates_of_estimate():
    keys = {"horizon": 0.4, "step": 0.2, "level": 0.3, "trajectories": 4, "realizations": 1}
    parameters = {"cells": 4, "noise_strength": 0.7}
    with pytest.warns(UserWarning, match="rests on 1 realization"):
        expected = tams.estimate(AllenCahn(**parameters), **keys)
    assert len(expected.realizations[0].levels)
    for model in AllenCahn(), AllenCahn, "allen_cahn":
        (result,) = tams.Job(model, parameters=parameters, **keys).run()
        assert list(result.realizations[0].levels) == list(expected.realizations[0].levels)


def test_a_run_that_is_stopped_or_shared_ends_as_one_launch_does(tmp_path, caplog):
    job = tams.Job(make_well(), **FEW, keep_paths=1)
    stopped = job.run(tmp_path, walltime=0, report=False)
    assert (stopped.stopped, stopped[0].missing) == (True, [0, 1, 2])
    assert "no realization has finished" in repr(stopped)
    assert "stopped early" in caplog.text
    (part,) = job.run(tmp_path, share=(1, 2), report=False)
    assert "only 1 of 3 realizations" in repr(part)
    results = job.run(tmp_path, report=False)
    assert not results.stopped
    assert list(results[0].estimates) == list(job.run()[0].estimates)
    assert len(results[0].paths) == 3
    assert pickle.loads(pickle.dumps(results))[0].mean == results[0].mean


def test_a_point_that_fails_leaves_the_others(caplog):
    job = tams.Job(tams.SDE(well, 0.6, -1.0, 1.0), sweep={"level": [0.5, 0.99999]}, **FEW)
    good, bad = job.run()
    assert (good.mean > 0, good.error) == (True, None)
    assert repr(bad).startswith("<Result at event.level = 0.99999: failed: [event] level")
    assert [r.levelname for r in caplog.records if "cannot be reached" in r.message] == ["ERROR"]


def test_messages_go_to_the_logger(caplog, capsys):
    job = tams.Job(make_well(), **FEW)
    with caplog.at_level(logging.INFO, "tams_hpc"):
        (result,) = job.run()
    said = {(record.name, record.levelname, record.message) for record in caplog.records}
    assert ("tams_hpc", "INFO", "sampling 3 realizations") in said
    assert ("tams_hpc", "WARNING", result.warnings[0]) in said
    assert capsys.readouterr() == ("", "")
    job.run(progress=True)
    assert "sampling 3 realizations" in capsys.readouterr().err
    assert not logging.getLogger("tams_hpc").handlers


@pytest.mark.long
def test_states_and_branches_in_their_units(tmp_path):
    job = tams.Job(basin)
    states = job.states(tmp_path)
    assert list(states["B"]) == [293.0, 35.0]
    assert states.eigenvalues["C"][0] == pytest.approx(1e-7, rel=1e-5)
    assert "A  T = 283  S/S₀ = 35" in repr(states)
    assert [path.name for path in states.files if path.is_file()] == ["states.h5", "states.png"]
    data = through_netcdf(states, tmp_path)
    assert (float(data["T"].sel(state="C")), data["S_S0"].units) == (288.0, "g/kg")

    diagram = job.branch(parameter="forcing", range=(-1, 1))
    fold = 2 / 27**0.5
    assert diagram.folds == pytest.approx([-fold, fold], rel=1e-6)
    assert "-0.3849  0.3849" in repr(diagram)
    assert isinstance(diagram.plot(), Figure)
    data = through_netcdf(diagram, tmp_path)
    u = (data["T"] - 288) / 5
    assert abs(u - u**3 + data.forcing).max() < 1e-6
    assert np.allclose(data.growth_rate, np.maximum(1 - 3 * u**2, -1) / 1e7, atol=1e-11)


@pytest.mark.ranks(1, long=[2])
def test_the_path_and_the_basis_of_a_linear_model(world, tmp_path):
    """Euler's chain x' = 0.9 x + √0.1 z is likeliest to pass 2 at its last step."""
    model = tams.SDE(lambda x: -x, 1.0, [0.0], coordinate=position, names=["h (m)"], time_unit="d")
    job = tams.Job(model, horizon=1.0, step=0.1, theta=0.0, level=2.0)
    path = job.path(world.bcast(tmp_path))
    assert path.noise_norm == pytest.approx(2 / np.sqrt(0.1 * (1 - 0.81**10) / 0.19), rel=1e-3)
    assert "it enters B after 1 d" in repr(path)
    assert all(each.is_file() for each in path.files)
    basis = tams.Job(model, horizon=100.0, step=0.1, level=2.0).basis(check_paths=0)
    assert basis.variances["A"] == pytest.approx([0.5])
    assert basis.vectors.shape == (1, 1)
    assert "basis of rank 1" in repr(basis)
    if world.rank == 0:
        data = through_netcdf(path, tmp_path)
        assert (data.h.dims, data.h.units, data.time.units) == (("time",), "m", "d")
        assert float(data.h[-1]) == pytest.approx(2, rel=1e-3)
        assert through_netcdf(basis, tmp_path).vector.shape == (1, 1)
        assert basis.plot()._repr_png_().startswith(b"\x89PNG")


def test_the_ocean_goes_to_netcdf_on_its_own_axes(tmp_path):
    states = tams.Job("ocean2d", parameters={"ny": 8, "nz": 4, "beta": 0.0}).states()
    data = through_netcdf(states, tmp_path)
    assert (data.T_T0.dims, data.T_T0.units, data.z.units) == (("state", "latitude", "z"), "K", "m")
    assert list(data.z) == [-3500, -2500, -1500, -500]
    assert float(data.psi.sel(state="A").max()) == pytest.approx(states.diagnostics["A"]["psi_max"])


def test_a_result_draws_itself_and_keeps_its_paths_in_netcdf(tmp_path):
    keys = {"trajectories": 10, "realizations": 3, "keep_paths": 2, "path_states": True}
    (result,) = tams.Job(basin(), **BASIN, **keys).run(tmp_path / "run", report=False)
    assert result.plot().axes[1].get_xlabel() == "time (s)"
    assert result.plot("paths").axes[1].get_ylabel() == "S/S₀ (g/kg)"
    with pytest.raises(tams.InputError, match="it has: states, paths, times"):
        result.plot("instanton")
    data = through_netcdf(result, tmp_path)
    assert float(data.probability_by[-1]) == pytest.approx(result.mean)
    assert float(data.path_weight.sum()) == pytest.approx(result.mean)
    assert (data["T"].max("path_point") > 290).all()
    assert data.vector.isel(unknown=0).equals(data["T"])


def test_xarray_is_only_an_extra(monkeypatch):
    (result,) = tams.Job(make_well(), **FEW).run()
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(tams.TamsError, match="pip install xarray"):
        result.to_xarray()


def test_doctor_and_slurm(tmp_path):
    wrong = tams.SDE(well, 0.6, -1.0, 1.0, jacobian=lambda x: [[5.0]])
    checkup = tams.Job(wrong, **KEYS).doctor()
    assert not checkup.passed
    assert "FAILED  Jacobian" in repr(checkup)
    job = tams.Job.load("double_well", {"model.noise": 0.5, "sweep.event.horizon": [1, 2]})
    script = job.slurm(tmp_path, tasks=3).read_text()
    for words in "--array=0-2", "--set=model.noise=0.5", "--set=sweep.event.horizon=[1, 2]":
        assert words in script


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: tams.Job(make_well(), horizont=1), r"Job\(\) has no key 'horizont'; did you mean"),
        (lambda: tams.Job(make_well, parameters={"nois": 1}), "did you mean 'noise'"),
        (lambda: tams.Job(AllenCahn(), sweep={"cells": [4, 0]}), "cells must be positive"),
        (lambda: tams.Job(make_well(), sweep={"noise": [1]}), "give a function that takes"),
        (lambda: tams.Job(make_well, sweep={"noise": 0.5}), "must be a list of values"),
        (lambda: tams.Job(make_well, sweep=[0.5]), "sweep must be a dictionary"),
        (lambda: tams.Job(well), "needs the key 'x'"),
        (lambda: tams.Job(3), "must be a tams_hpc.SDE"),
        (lambda: tams.Job("jobs/amoc.toml"), "Job.load"),
        (lambda: tams.Job(make_well()).run(), "needs the key 'horizon'"),
        (lambda: tams.Job(make_well(), **FEW).run(walltime=5), "need a folder"),
        (lambda: tams.Job(make_well(), **FEW).run("a", share=(2, 2)), "share must be like"),
        (lambda: tams.Job(make_well(), **FEW).slurm("a"), r"share=\(i, n\)"),
        (lambda: tams.Job(make_well).branch(ranges=(0, 1)), "did you mean 'range'"),
        (lambda: tams.Job.load("absent.toml"), "cannot read the job file"),
        (lambda: tams.Job.load("amoc", {"model.bta": 0.2}), "model.bta=0.2: .*did you mean 'beta'"),
        (lambda: tams.Job.load("amoc", {"beta": 0.2}), "write it as section.key=value"),
        (lambda: tams.Job.load("amoc", {"model.beta": None}), "which a job file cannot hold"),
        (lambda: tams.Job.load("amoc", ["model.beta=0.2"]), "overrides must be like"),
        (lambda: tams.SDE(well, 0.1, [0, 0], [1, 1], names=["T", "T (K)"]), "2 different texts"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(tams.InputError, match=words):
        mistake()
