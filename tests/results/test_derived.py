"""Rates, return times and shorter horizons are right or withheld, and a thin sample grows."""

from functools import cache

import numpy as np
import pytest
from exact import Chain, assert_agrees, position, well

import tams_hpc as tams
from tams_hpc.api.datasets import DatasetBuilder

MODEL = tams.SDE(well, 0.35, -1.0, coordinate=position)
KEYS = {"level": 0.9, "step": 0.1, "theta": 0.0, "trajectories": 200, "realizations": 30}
CHAIN = Chain(0.35, 0.9, 0.1)


@cache
def run(horizon, method="tams"):
    return tams.Job(MODEL, **KEYS, horizon=horizon, method=method).run()[0]


@pytest.mark.long(but=2, most=3)
@pytest.mark.parametrize("method", ["tams", "monte_carlo", "importance", "ams"])
def test_the_rate_is_the_late_slope(method):
    exact = np.log((1 - CHAIN.probability(20.0)) / (1 - CHAIN.probability(30.0))) / 10
    result = run(30.0, method)
    assert abs(result.rate - exact) < 3.5 * result.rate_error < 0.5 * exact


def test_a_return_time_is_the_mean_first_passage_time():
    levels = [-0.3, 0.0, 0.5, 0.9]
    times, errors = run(30.0).return_time(levels)
    exact = [Chain(0.35, level, 0.1).mean_passage_time() for level in levels]
    assert (abs(times - exact) < 3.5 * errors).all()
    assert (errors < 0.1 * times).all()
    assert np.isnan(run(30.0).return_time(-0.9)).all()  # which every path passes


@pytest.mark.long(but=2)
@pytest.mark.parametrize("horizon", [2.0, 5.0, 8.0])
def test_neither_is_given_before_the_rate_has_settled(horizon):
    result = run(horizon)
    assert np.isnan([result.rate, result.rate_error]).all()
    with pytest.raises(ValueError, match=r"take a longer \[event\] horizon"):
        result.return_time(0.9)
    assert "return_time" not in result.to_xarray()


@pytest.mark.long
def test_ams_gives_a_probability_only_for_a_long_horizon():
    short, long = run(5.0, "ams"), run(60.0, "ams")
    assert np.isnan([short.mean, short.standard_error, *short.interval, *short.estimates]).all()
    low, high = short.mean_first_passage_interval
    assert low / 1.05 < CHAIN.mean_passage_time() < 1.05 * high
    assert "no probability" in repr(short)
    assert_agrees(long, CHAIN.probability(60.0), precision=0.06)
    assert np.isnan(long.probability_by([5.0, 60.0])[0]).tolist() == [True, False]


@pytest.mark.long(but=2)
@pytest.mark.parametrize("method", ["tams", "monte_carlo", "lines"])
def test_nothing_is_said_of_the_time_before_the_first_hits(method):
    times = np.arange(1, 11) / 2
    means, errors = run(5.0, method).probability_by(times)
    known = np.isfinite(means)
    assert known[-3:].all()
    assert not known[0]
    assert (np.isfinite(errors) == known).all()
    exact = np.array([CHAIN.probability(time) for time in times[known]])
    assert (
        abs(means[known] - exact)
        < 4 * np.maximum(errors[known], np.sqrt(exact / 6000) * (method == "monte_carlo"))
    ).all()


@pytest.mark.long
@pytest.mark.ranks(1, all=[3])
def test_a_job_that_names_no_count_grows_until_enough_carry_its_mean(world, tmp_path):
    keys = {"level": 0.5, "step": 0.1, "theta": 0.0, "horizon": 2.0, "trajectories": 7}
    (named,) = tams.Job(MODEL, **keys, realizations=100).run()
    assert (len(named.estimates), named.is_skewed) == (100, True)
    out, job = world.bcast(tmp_path), tams.Job(MODEL, **keys)
    job.run(out, share=(0, 2), report=False)
    for (grown,) in job.run(out, share=(1, 2), report=False), job.run(), tams.load(out):
        assert len(grown.estimates) in (200, 400, 800)
        assert list(grown.estimates[:100]) == list(named.estimates)
        assert_agrees(grown, Chain(0.35, 0.5, 0.1).probability(2.0), precision=0.3)


def test_a_sweeps_dataset_keeps_the_warnings():
    keys = KEYS | {"horizon": 1.0, "trajectories": 10, "method": "monte_carlo"}
    results = tams.Job(MODEL, **keys, sweep={"level": [-0.9, 0.9]}).run()
    assert list(results.to_xarray()["warnings"].values) == ["", results[1].warnings[0]]


def test_a_sverdrup_is_no_sievert():
    data = DatasetBuilder()
    data.add("flow", [], 1.0, "overturning (Sv)")
    assert data.build()["flow"].units == "sverdrup"
