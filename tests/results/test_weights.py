import numpy as np
import pytest

from tams_hpc.results.weights import resample


@pytest.mark.parametrize("seed", range(5))
def test_each_member_is_drawn_as_often_as_its_weight_asks(seed):
    random = np.random.default_rng(seed)
    weights, count = random.random(7) ** 4 * 10.0 ** random.integers(-200, 200), 11
    weights[random.integers(7)] = 0
    offsets = (np.arange(1000) + 0.5) / 1000
    copies = np.array([np.bincount(resample(weights, count, u)[0], minlength=7) for u in offsets])
    expected = count * weights / weights.sum()
    assert (abs(copies - expected) < 1).all()
    assert copies.mean(axis=0) == pytest.approx(expected, abs=2e-3)
    assert resample(weights, count)[1] == pytest.approx(weights.sum())


def test_with_no_weight_none_is_drawn():
    assert [len(resample(weights, 3)[0]) for weights in ([], [0.0, 0.0])] == [0, 0]
