"""Importance sampling from several routes and moments, and the guided methods that decline."""

import numpy as np
import pytest
from exact import Chain, assert_agrees, position, well
from scipy.stats import sem
from support import expecting

import tams_hpc as tams
from tams_hpc.guidance.moments import halts
from tams_hpc.sampling.mixture import Mixture
from tams_hpc.stepping.noise import Noise
from tams_hpc.storage.folder import Folder

pytestmark = expecting("importance sampling declined")

LONG = {"level": 0.5, "step": 0.2, "horizon": 80.0, "theta": 0.0}
LONG |= {"trajectories": 100, "realizations": 20}
EXACT = Chain(0.22, 0.5, 0.2, bottom=-2.0).probability


def long_well():
    return tams.SDE(well, 0.22, [-1.0], coordinate=position)


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_undo_any_mixture(seed):
    """Their mean is one, also for pushes that begin before the start or outlast the path."""
    random = np.random.default_rng(seed)
    noises, lengths = random.normal(size=(2, 4, 2)) / 3, np.array([4, 2])
    noises[1, 2:] = 0.0
    pushes = random.integers(2, size=5), random.integers(-5, 7, 5), random.uniform(0.5, 1.5, 5)
    mixture = Mixture(noises, lengths, *pushes, random.dirichlet(np.ones(5)))
    weights = np.exp(mixture.log_weights(Noise(seed, 0, 0), np.arange(3000), np.full(3000, 5)))
    assert abs(weights.mean() - 1) < 3.5 * sem(weights)
    assert weights.std() > 0.05


@pytest.mark.ranks(1, long=[3])
def test_a_long_horizon():
    """Transitions happen at all times, and ranks that share a realization draw the same pushes."""
    keys = {"method": "importance", "keep_paths": 1, "ranks_per_realization": 3}
    result = tams.estimate(long_well(), **LONG, **keys)
    assert_agrees(result, EXACT(80.0), precision=0.07)
    (early,), (error,) = result.probability_by([30.0])
    assert abs(early - EXACT(30.0)) < 3.5 * error
    assert (result.warnings, result.reason, len(result.paths)) == ([], "", 20)


@pytest.mark.long(but=1)
@pytest.mark.parametrize(
    ("keys", "used"),
    [
        ({"method": "lines"}, ("importance", "coordinate")),
        ({"score": "adjoint"}, ("tams", "coordinate")),
    ],
)
def test_lines_and_the_adjoint_score_decline(keys, used, tmp_path):
    tams.Job(long_well(), **LONG | keys).run(tmp_path, report=False)
    (result,) = tams.load(tmp_path)
    assert (result.method, result.score) == used
    assert "declined" in result.warnings[0]
    assert "times as long as a transition" in result.reason
    assert not result.estimator.follows_lines
    assert_agrees(result, EXACT(80.0), precision=0.15)


def test_a_run_that_an_earlier_release_began_with_one_push_loads_but_does_not_grow(tmp_path):
    keys = LONG | {"method": "importance"}
    (before,) = tams.Job(long_well(), **keys | {"realizations": 2}).run(tmp_path, report=False)
    folder = Folder(tmp_path)
    folder.save_status(0, {k: v for k, v in folder.status(0).items() if k != "choice"})
    with pytest.raises(tams.InputError, match="an earlier release began"):
        tams.Job(long_well(), **keys | {"realizations": 3}).run(tmp_path, report=False)
    assert list(tams.load(tmp_path)[0].estimates) == list(before.estimates)


@pytest.mark.long
def test_a_model_that_keeps_changing_is_split():
    model = tams.SDE(lambda x, t: well(x) + 1e-4 * t, 0.22, [-1.0], coordinate=position)
    result = tams.estimate(model, **LONG | {"realizations": 2}, method="importance")
    assert (result.method, "keeps changing" in result.reason) == ("tams", True)


def test_a_noise_halts_between_two_pushes_but_not_as_it_oscillates():
    n = np.arange(300.0)[:, np.newaxis]
    (halt,) = halts(np.exp(-(((n - 50) / 15) ** 2)) + np.exp(-(((n - 200) / 15) ** 2)) / 2)
    assert 100 < halt < 150
    assert halts(np.sin(n / 10) * np.exp(n / 200)) == []
