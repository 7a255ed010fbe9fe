"""Every method is held to the routes to B, which are found with no help from the coordinate."""

import sys
import warnings
from functools import cache

import numpy as np
import pytest
from exact import Chain, assert_agrees, position
from scipy.stats import chi2, expon, norm
from support import ROOT

import tams_hpc as tams
from tams_hpc.stepping.noise import DrivenGenerator
from tams_hpc.storage.folder import Folder

sys.path.append(str(ROOT))
from benchmarks.accuracy._problems import problems
from benchmarks.accuracy._random_models import drawn
from benchmarks.accuracy.right_or_refused import trial

KEYS = {"horizon": 2.0, "step": 0.1, "theta": 0.0, "trajectories": 200, "realizations": 20}
EVERY_WAY = [{}, {"method": "auto"}, {"method": "lines"}, {"method": "importance"}]
EVERY_WAY += [{"score": "adjoint"}, {"method": "gpa"}]


def run(model, out=None, **keys):
    return tams.Job(model, **KEYS | keys).run(out, report=False)[0]


@cache
def with_a_threshold(is_switch):
    """Once y has passed 3, the next step throws x far beyond its level."""

    def drift(s):
        return -s[0] + (200.0 * (s[1] > 3) if is_switch else 1e5 * max(s[1] - 3, 0.0)), -s[1]

    return tams.SDE(drift, 1.0, [0.0, 0.0], coordinate=position)


def passage(level, horizon):
    return Chain(1.0, level, 0.1, drift=np.negative, bottom=-4.0).probability(horizon, start=0.0)


@pytest.mark.long(but=1, most=1)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("is_switch", [False, True])
@pytest.mark.parametrize("keys", EVERY_WAY, ids=str)
def test_a_route_along_which_the_coordinate_is_flat(keys, is_switch):
    result = run(with_a_threshold(is_switch), level=4.0, **keys)
    assert_agrees(result, passage(3.0, 1.9) + passage(4.0, 2.0), precision=0.15, slack=0.01)


@pytest.mark.long(most=1)
@pytest.mark.parametrize("keys", EVERY_WAY, ids=str)
def test_a_switch_may_be_the_only_route(keys):
    model = tams.SDE(
        lambda s: np.array([200.0 * (s[1] > 4) - s[0], -s[1]]),
        [0.0, 1.0],
        [0.0, 0.0],
        coordinate=position,
    )
    result = run(model, level=4.0, **keys)
    assert_agrees(result, passage(4.0, 1.9), precision=0.1, slack=0.01)
    with pytest.raises(tams.InputError, match="was not reached by any noise"):
        tams.Job(model, **KEYS, level=4.0).path()


def test_the_most_likely_path_takes_that_route_too():
    path = tams.Job(with_a_threshold(False), **KEYS, level=4.0).path()
    assert path.diagnostics["x1"].max() > 3
    assert path.noise_norm == pytest.approx(3 / np.sqrt(0.1 * (1 - 0.81**19) / 0.19), rel=0.01)


def test_ams_takes_a_horizon_that_shows_only_the_spread_from_the_start():
    model = tams.SDE(lambda x: -x, 1.0, 0.0, coordinate=position)
    result = run(model, level=2.0, method="ams", trajectories=50)
    exact = Chain(1.0, 2.0, 0.1, drift=np.negative, bottom=-4.0).mean_passage_time(0.0)
    assert result.mean_first_passage_time == pytest.approx(exact, rel=0.15)


def test_ams_is_refused_for_it():
    with pytest.raises(tams.InputError, match="AMS would miss transitions"):
        run(with_a_threshold(False), level=4.0, method="ams")


@pytest.mark.long(most=2)
@pytest.mark.parametrize("method", ["auto", "lines", "importance"])
def test_as_many_routes_are_followed_as_there_are(method):
    noises = np.array([1, 1, 1, 0.96, 0.96, 0.96])
    model = tams.SDE(lambda x: -x, noises, np.zeros(6), coordinate=lambda x: np.max(x))
    chains = (Chain(each, 3.0, 0.1, drift=np.negative, bottom=-4.0) for each in noises)
    exact = 1 - np.prod([1 - chain.probability(1.0, start=0.0) for chain in chains])
    result = run(model, horizon=1.0, level=3.0, method=method)
    assert result.method == "importance"
    assert_agrees(result, exact, precision=0.05)


@pytest.mark.long
def test_with_endless_routes_the_paths_are_split():
    """Any direction in eight dimensions leads to B."""
    model = tams.SDE(lambda x: -x, 1.0, np.zeros(8), coordinate=lambda x: (x * x).sum())
    result = run(model, horizon=1.0, level=14.0, at_horizon=True, method="lines", trajectories=1000)
    assert (result.method, "routes to B" in result.reason) == ("tams", True)
    assert_agrees(result, chi2.sf(14 / (0.1 * (1 - 0.81**10) / 0.19), 8), precision=0.25)


@pytest.mark.long
def test_on_a_limit_cycle_the_paths_are_split():
    model, keys, reference = problems()["limit_cycle"]
    result = run(model, **keys, method="importance")
    assert (result.method, "keeps changing" in result.reason) == ("tams", True)
    assert_agrees(result, reference(), precision=0.3)


RARE_START = {"horizon": 0.5, "step": 0.02, "level": 2.6, "at_horizon": True}
DECAY, SPREAD = 0.98**25, 0.3 * np.sqrt(0.02 * (1 - 0.98**50) / (1 - 0.98**2))


def from_start(start):
    return tams.SDE(lambda x: -x, 0.3, start, coordinate=position)


@pytest.mark.long(but=1, most=3)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("keys", EVERY_WAY, ids=str)
def test_a_rare_start_is_a_part_of_the_noise(keys):
    result = run(from_start(lambda rng: rng.normal()), **RARE_START | keys, keep_paths=1)
    assert_agrees(result, norm.sf(2.6 / np.hypot(DECAY, SPREAD)), precision=0.1)
    assert np.median([path.diagnostics["x0"][0] for path in result.paths]) > 3


@pytest.mark.long(but=1)
@pytest.mark.parametrize("noise", [0.0, 1e-9])
def test_the_start_may_be_all_of_the_noise(noise):
    model = tams.SDE(lambda x: -x, noise, lambda rng: rng.normal(), coordinate=position)
    assert_agrees(run(model, **RARE_START), norm.sf(2.6 / DECAY), precision=0.1)


@pytest.mark.long
def test_so_is_one_with_another_law():
    starts = np.linspace(0, 10, 20_001)
    exact = (expon.pdf(starts, scale=0.3) * norm.sf(2.6, DECAY * starts, SPREAD)).sum() * starts[1]
    assert_agrees(run(from_start(lambda rng: rng.exponential(0.3)), **RARE_START), exact, 0.1)
    with pytest.raises(tams.InputError, match="starts that are drawn too seldom"):
        run(from_start(lambda rng: rng.gamma(1.0, 0.3)), **RARE_START)
    assert run(from_start(lambda rng: rng.choice([2.9, 3.0])), **RARE_START).mean > 0


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal([1.0, 2.0], 3.0),
        lambda rng: rng.uniform(-1, 2, (2, 1)),
        lambda rng: rng.lognormal(0.1, 0.3),
        lambda rng: rng.exponential([1.0, 2.0]),
        lambda rng: rng.random(dtype=np.float32),
        lambda rng: rng.multivariate_normal([0, 1], [[2, 1], [1, 1]]),
    ],
)
def test_a_driven_generator_keeps_the_law_of_each_draw(draw):
    random = np.random.default_rng(0)
    plain = np.array([draw(random) for _ in range(3000)])
    normals = random.standard_normal((3000, 2))
    driven = np.array([draw(DrivenGenerator(np.random.PCG64(1), each)) for each in normals])
    assert (driven.shape, driven.dtype) == (plain.shape, plain.dtype)
    for share in 0.1, 0.5, 0.9:
        below = (driven < np.quantile(plain, share, axis=0)).mean(axis=0)
        assert below == pytest.approx(share + 0 * below, abs=0.05)


def test_nothing_is_added_to_an_earlier_run_that_missed_a_route(tmp_path, monkeypatch):
    keys = {"level": 4.0, "realizations": 2}
    with monkeypatch.context() as patch:
        patch.setattr("tams_hpc.equations.problem.approved", lambda _, __, plan, ___: plan)
        before = run(with_a_threshold(False), tmp_path, **keys)
    status = Folder(tmp_path).status(0)
    del status["choice"]["standing"]
    Folder(tmp_path).save_status(0, status)
    with pytest.raises(tams.InputError, match="nothing can be added"):
        run(with_a_threshold(False), tmp_path, **keys | {"realizations": 3})
    assert list(tams.load(tmp_path)[0].estimates) == list(before.estimates)


@pytest.mark.long(most=1)
@pytest.mark.parametrize("seed", range(8))
def test_a_random_model_is_right_or_refused_with_a_remedy(seed):
    draw = drawn(seed)
    for keys in {}, {"method": "auto"}:
        with warnings.catch_warnings(action="ignore"):
            found = trial(draw, trajectories=200, realizations=40, **keys)
        assert_agrees(found.result, found.exact, precision=0.35, slack=0.01)


@cache
def swinging():
    return tams.SDE(
        lambda s: (s[1], s[0] - s[0] ** 3 - 0.5 * s[1]), [0, 0.17], [-1, 0], coordinate=position
    )


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    "keys", [{"method": "importance"}, {"score": "adjoint", "thinning": True}], ids=str
)
def test_a_noise_that_oscillates_tips_in_any_phase(keys):
    """Of two million plain NumPy paths, 950 tip. One phase alone gives a quarter of that."""
    result = run(swinging(), horizon=15.0, step=0.05, level=0.5, trajectories=500, **keys)
    assert_agrees(result, 950 / 2e6, precision=0.2, slack=0.06)


@pytest.mark.long
def test_a_hit_that_passes_a_switch_is_not_taken_for_a_plain_one():
    """Two switches beside two plain routes carry over half of the probability."""
    draw = drawn(40)
    result = tams.estimate(draw.model(), **draw.keys, method="importance", realizations=20)
    assert_agrees(result, draw.exact(), precision=0.08)


def test_a_lone_route_along_which_the_coordinate_is_flat():
    model = tams.SDE(lambda x: -x, 1.0, 0.0, coordinate=lambda x: max(x[0], 2.9))
    assert_agrees(run(model, level=3.0), passage(3.0, 2.0), precision=0.05)
