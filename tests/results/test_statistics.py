import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy.interval_coverage import student
from tams_hpc import Result
from tams_hpc.results import intervals
from tams_hpc.results.realization import Realization
from tams_hpc.sampling.methods import SAMPLERS


def result_of(estimates, method="tams", requested=None, trajectories=100):
    settings = {
        "model": {"name": "any"},
        "event": {"horizon": 1.0},
        "sampling": {"method": method, "trajectories": trajectories, "storage": "records"},
    }
    settings["sampling"]["relative_error"] = None
    none = np.empty(0)
    realizations = tuple(
        Realization(
            i,
            "compiled",
            p,
            False,
            False,
            trajectories,
            0.0,
            1,
            0,
            1.0,
            0,
            none,
            none,
            np.ones(1),
            np.array([p]),
        )
        for i, p in enumerate(estimates)
    )
    return Result(settings, realizations, requested or len(estimates), SAMPLERS[method].estimator)


def test_the_statistics_follow_their_definitions():
    result = result_of([0.1, 0.2, 0.3, 0.2])
    assert result.mean == pytest.approx(0.2)
    assert result.variance == pytest.approx(0.02 / 3)
    assert result.standard_error == pytest.approx(stats.sem([0.1, 0.2, 0.3, 0.2]))
    assert result.relative_error == pytest.approx(0.20412, abs=1e-5)
    assert result.sigma0 == pytest.approx((0.02 / 3) ** 0.5 * 10 / (0.2 * np.log(5) ** 0.5))


@pytest.mark.parametrize("hits", [1, 7, 150])
def test_monte_carlo_has_the_exact_binomial_interval(hits):
    result = result_of([hits / 200], "monte_carlo", trajectories=200)
    assert result.interval == pytest.approx(tuple(stats.binomtest(hits, 200).proportion_ci()))


def test_the_interval_covers_a_skewed_mean_where_the_textbook_one_does_not():
    samples = np.random.default_rng(0).lognormal(-10.5, 1.0, (2000, 30))

    def coverage(interval):
        return np.mean([low < np.exp(-10) < high for low, high in map(interval, samples)])

    assert coverage(intervals.widest) > 0.92 > 0.9 > coverage(student)


def test_the_interval_holds_the_mean_and_scales_with_it():
    random = np.random.default_rng(1)
    for _ in range(200):
        sample = random.lognormal(-8, random.uniform(0.1, 2), random.integers(2, 40))
        sample[1:] *= random.random(len(sample) - 1) > 0.3
        low, high = result_of(sample).interval
        assert 0 < low < sample.mean() < high <= 1
        if high < 1:
            assert result_of(sample * 1e-9).interval == pytest.approx(
                (low * 1e-9, high * 1e-9), rel=1e-9, abs=0
            )


def test_a_missed_precision_is_said():
    result = result_of([0.1, 0.2] * 10)
    result.settings["sampling"]["relative_error"] = 0.01
    assert "not the 0.01 asked for" in result.warnings[0]


@pytest.mark.parametrize(
    ("result", "lowest"),
    [
        (result_of([0.1, 0.2] + [0.001] * 30), 0.33 / 32 / 20),
        (result_of([0.1, 0.2] * 4, "importance"), 0.15 / 20),
        (result_of([0.1, 0.2] * 10, requested=30), 0.0),
    ],
    ids=["two realizations carry it", "seven hits do", "unfinished"],
)
def test_a_sample_that_cannot_show_its_error_gives_only_a_bound(result, lowest):
    assert np.isnan(result.standard_error)
    assert result.interval == pytest.approx((lowest, 1.0))
    assert "±" not in repr(result)


def test_realizations_that_tie_by_chance_claim_no_error_bar():
    assert np.isnan(result_of([0.8**11] * 2).standard_error)


def test_one_realization_claims_no_error_bar():
    result = result_of([0.01])
    assert np.isnan(result.standard_error)
    assert result.interval == (0.01 / 20, 1.0)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (result_of([0.1, 0.2] * 10), None),
        (result_of([0.1, 0.2] * 10, requested=30), "no error bar until all have"),
        (result_of([0.1, 0.2]), "rests on 2 realizations"),
        (result_of([0.1, 0.2] + [0.001] * 30), "2 of the 32 realizations carry"),
        (result_of([0.1, 0.2] * 10, "importance"), "18 of the 20 hits carry"),
    ],
    ids=range(5),
)
def test_warnings(result, words):
    assert [words in warning for warning in result.warnings] == ([True] if words else [])
