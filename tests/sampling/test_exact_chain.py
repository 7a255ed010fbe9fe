"""Every estimator against the exact values of a one-dimensional chain."""

import numpy as np
import pytest
from exact import Chain, assert_agrees, position, well
from support import expecting

import tams_hpc as tams
from tams_hpc.compiling.frozen import without_addresses
from tams_hpc.sampling.tams import Tams

pytestmark = expecting(".* hit the iteration cap", "a transition lasts")

CHAIN = Chain(noise=0.6, level=0.5, step=0.1)
EXACT = CHAIN.probability(horizon=2.0)


def estimate(noise=0.6, start=-1.0, **keys):
    model = tams.SDE(well, noise, start, coordinate=position)
    return tams.estimate(model, **{"horizon": 2.0, "level": 0.5, "step": 0.1, "theta": 0.0} | keys)


def stairs(x, time):
    return np.floor(2 * x[0])


def against_the_clock(x, time):
    return x[0] - 0.4 * time


@pytest.mark.long(but=3, most=4)
@pytest.mark.parametrize(
    "keys",
    [
        {"method": "monte_carlo", "trajectories": 10_000, "realizations": 10},
        {"method": "gpa", "trajectories": 200, "realizations": 100, "selections": 6},
        {
            "method": "gpa",
            "trajectories": 5,
            "realizations": 2000,
            "selections": 3,
            "selection_strength": 1.5,
        },
        {"trajectories": 200, "realizations": 40},
        {"trajectories": 10, "discard": 7, "realizations": 1500},
        {"trajectories": 100, "discard": 20, "realizations": 200, "max_iterations": 5},
        {"trajectories": 100, "discard": 20, "realizations": 100, "score": against_the_clock},
        {"trajectories": 100, "realizations": 200, "storage": "intervals", "score_interval": 0.3},
        {"trajectories": 100, "discard": 20, "realizations": 100, "storage": "intervals"},
    ],
    ids=lambda keys: without_addresses(str(keys)),
)
def test_estimators(keys):
    assert_agrees(estimate(**keys), EXACT, precision=0.06)


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize("trajectories", [2, 3, 5])
def test_very_few_trajectories(trajectories):
    exact = Chain(noise=0.9, level=0.5, step=0.1).probability(horizon=2.0)
    result = estimate(noise=0.9, trajectories=trajectories, realizations=4000 // trajectories)
    assert_agrees(result, exact, precision=0.05)


@pytest.mark.long
def test_a_score_of_few_values_with_frequent_extinction():
    result = estimate(trajectories=6, realizations=3000, score=stairs)
    assert result.extinct > 1000
    assert np.count_nonzero(result.estimates == 0) == result.extinct
    assert any("died out" in warning for warning in result.warnings)
    assert_agrees(result, EXACT, precision=0.05)


def test_branching_at_the_level_instead_of_above_it_is_caught(monkeypatch):
    """The check above can fail: this is the rule as the paper prints it."""
    drop = Tams._drop_records
    monkeypatch.setattr(Tams, "_drop_records", lambda self, level: drop(self, level - 1e-9))
    result = estimate(trajectories=20, realizations=200, score=stairs)
    assert result.mean < EXACT - 5 * result.standard_error


@pytest.mark.parametrize("method", ["tams", "monte_carlo", "gpa", "ams"])
def test_a_start_in_b_is_refused(method):
    with pytest.raises(tams.InputError, match="already in B"):
        estimate(start=0.7, method=method, trajectories=10, realizations=3)


@pytest.mark.long(but=1)
@pytest.mark.parametrize("theta", [0.5, 1.0])
def test_implicit_steps(theta):
    exact = Chain(noise=0.6, level=0.5, step=0.4, theta=theta).probability(horizon=2.0)
    result = estimate(
        step=0.4, theta=theta, method="monte_carlo", trajectories=50_000, realizations=4
    )
    assert_agrees(result, exact, precision=0.015)
    assert abs(result.mean - Chain(0.6, 0.5, 0.4).probability(2.0)) > 5 * result.standard_error


def test_state_dependent_noise():
    def noise(x):
        return 0.6 + 0.2 * np.tanh(x)

    exact = Chain(noise, level=0.5, step=0.1).probability(horizon=2.0)
    assert_agrees(
        estimate(noise, trajectories=200, discard=40, realizations=100), exact, precision=0.04
    )


def test_random_starts():
    exact = CHAIN.probability(2.0, start=np.linspace(-1.5, 0.0, 601)[1::2])
    result = estimate(
        start=lambda random: random.uniform(-1.5, 0.0),
        trajectories=100,
        discard=20,
        realizations=60,
    )
    assert_agrees(result, exact, precision=0.04)


@pytest.mark.long
def test_mean_first_passage_time():
    exact = Chain(noise=0.3, level=0.5, step=0.1).mean_passage_time()
    result = estimate(
        0.3, method="ams", horizon=200.0, trajectories=200, discard=40, realizations=120
    )
    low, high = result.mean_first_passage_interval
    assert low < result.mean_first_passage_time < high < 1.2 * low
    assert result.mean_first_passage_time == pytest.approx(exact, rel=3.5 * result.relative_error)
    assert_agrees(result, Chain(0.3, 0.5, 0.1).probability(200.0), precision=0.04, slack=0.02)


def test_ams_warns_when_transitions_are_not_instant():
    result = estimate(method="ams", trajectories=50, realizations=10)
    assert any("not short beside the horizon" in warning for warning in result.warnings)


def test_probability_against_the_horizon():
    result = estimate(trajectories=200, discard=40, realizations=150)
    times = [1.0, 1.5, 2.0]
    means, errors = result.probability_by(times)
    assert (errors < 0.1 * means).all()
    assert (abs(means - [CHAIN.probability(time) for time in times]) < 3.5 * errors).all()
    assert means[-1] == pytest.approx(result.mean)
    with pytest.raises(ValueError, match="past its horizon"):
        result.probability_by([3.0])


class Stuck(tams.Simulator):
    """It never gets above its start."""

    def start(self, rng):
        return 0.0

    def advance(self, x, time, step, rng):
        return x - rng.random()

    def coordinate(self, x, time):
        return x


@pytest.mark.parametrize("method", ["monte_carlo", "tams", "gpa"])
def test_no_hits_give_an_upper_bound(method):
    """On a black box, since equations would be left to importance sampling."""
    keys = {"horizon": 2.0, "level": 0.5, "step": 0.1, "trajectories": 20, "realizations": 5}
    result = tams.estimate(Stuck(), method=method, **keys)
    trials = 5 if method == "gpa" else 100
    assert result.mean == 0
    assert result.interval == (0, pytest.approx(1 - 0.05 ** (1 / trials)))
    assert "no hits" in repr(result)


def test_the_iteration_cap_warns():
    with pytest.warns(UserWarning, match="10 of 10 realizations hit the iteration cap"):
        result = estimate(trajectories=50, realizations=10, max_iterations=2)
    assert all(len(each.levels) == 2 for each in result.realizations)


def test_a_requested_precision_sizes_the_run_from_a_separate_pilot():
    result = estimate(trajectories=50, discard=10, relative_error=0.05)
    assert 0.03 < result.relative_error < 0.06
    assert_agrees(result, EXACT, precision=0.06)
    plain = estimate(trajectories=50, discard=10, realizations=result.requested)
    assert list(plain.estimates) == list(result.estimates)
