"""Against values that are exact to 0.6% for the Euler-Maruyama chain with step 0.01."""

import numpy as np
import pytest
from exact import assert_agrees
from support import expecting
from tams_models.double_well import double_well

import tams_hpc as tams

pytestmark = expecting("a transition lasts")

WEAK = 0.1**0.5


@pytest.mark.long(but=3, most=3)
@pytest.mark.parametrize(
    ("method", "noise", "horizon", "exact", "trajectories", "precision"),
    [
        ("monte_carlo", 1.0, 2.0, 0.1572, 500, 0.02),
        ("tams", 1.0, 2.0, 0.1572, 200, 0.03),
        ("gpa", 1.0, 2.0, 0.1572, 300, 0.04),
        ("tams", WEAK, 2.0, 1.53e-5, 1000, 0.15),
        ("gpa", WEAK, 2.0, 1.53e-5, 3000, 0.15),
        ("tams", WEAK, 5.0, 1.78e-3, 300, 0.06),
        ("gpa", WEAK, 5.0, 1.78e-3, 400, 0.1),
        ("tams", WEAK, 10.0, 8.28e-3, 200, 0.06),
    ],
)
def test_probability(method, noise, horizon, exact, trajectories, precision):
    result = tams.estimate(
        double_well(noise),
        method=method,
        horizon=horizon,
        level=0.95,
        step=0.01,
        theta=0.0,
        trajectories=trajectories,
        discard=trajectories // 5,
        realizations=30,
    )
    assert_agrees(result, exact, precision, slack=0.006)


@pytest.mark.long
def test_ams_gives_the_rate_at_which_the_exact_probability_grows():
    rate = np.log((1 - 1.78e-3) / (1 - 8.28e-3)) / 5
    keys = {"horizon": 10.0, "level": 0.95, "step": 0.01, "theta": 0.0, "discard": 60}
    result = tams.estimate(double_well(WEAK), method="ams", realizations=60, **keys)
    assert result.rate_error < 0.05 * rate
    assert result.rate == 1 / result.mean_first_passage_time
    assert result.rate == pytest.approx(rate, abs=3.5 * result.rate_error + 0.02 * rate)
    assert np.isnan([result.mean, *result.interval]).all()  # a transition takes a quarter of it
