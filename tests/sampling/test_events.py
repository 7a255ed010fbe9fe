"""Ramps, red noise, means and return times, against exact chains."""

import warnings

import numpy as np
import pytest
from exact import Chain, assert_agrees, linear_tail, outcomes, position, well

import tams_hpc as tams
from tams_hpc.results.weights import condensed


def decay(x):
    return -x


def ramped(x, t):
    return x - x**3 + 0.02 * t


def model(drift=decay, noise=1.0, start=0.0, **more):
    return tams.SDE(drift, noise, start, **{"coordinate": position} | more)


LINEAR = {"step": 0.05, "horizon": 5.0, "theta": 0.0, "at_horizon": True}
CHAINS = {
    "ramp": (
        model(ramped, 0.15, -1.0),
        {"step": 0.05, "horizon": 15.0, "theta": 0.0, "level": 0.5},
    ),
    "red": (model(), LINEAR | {"level": 2.4, "noise_correlation_time": 0.5}),
    "mean": (model(), LINEAR | {"level": 2.2, "average_over": 2.0}),
}
EXACT = {"ramp": 5.733e-4, "red": 1.892e-5, "mean": 2.041e-5}
METHODS = {
    "tams": {"trajectories": 800, "realizations": 40, "discard": 300},
    "adjoint": {"score": "adjoint", "trajectories": 200, "realizations": 30, "discard": 40},
    "gpa": {"method": "gpa", "score": "adjoint", "trajectories": 400, "realizations": 30},
    "importance": {"method": "importance", "trajectories": 1000, "realizations": 20},
    "lines": {"method": "lines", "trajectories": 20, "realizations": 20},
}


def quietly(made, **keys):
    with warnings.catch_warnings(action="ignore"):
        return tams.estimate(made, **keys)


def test_the_gaussian_law_gives_the_published_chains():
    assert linear_tail(2.4, 0.05, 100, memory=0.5) == pytest.approx(EXACT["red"], rel=1e-3)
    assert linear_tail(2.2, 0.05, 100, window=40) == pytest.approx(EXACT["mean"], rel=1e-3)


@pytest.mark.long(most=1)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chain", CHAINS)
def test_exact_chains(chain, method):
    made, keys = CHAINS[chain]
    result = quietly(made, **keys, **METHODS[method])
    assert_agrees(result, EXACT[chain], precision=0.12)
    assert not result.extinct
    assert not result.notes


@pytest.mark.long(most=1)
@pytest.mark.parametrize("method", ["tams", "adjoint", "monte_carlo", "lines"])
@pytest.mark.ranks(1, 2)
@pytest.mark.usefixtures("unchecked")
def test_the_engines_agree_on_all_at_once(method):
    """A drift, a noise and a coordinate that take the time, in red noise, for a falling mean."""
    made = tams.SDE(
        lambda x, t: -x + 0.3 * np.sin(3 * t) - 0.2 * x**3,
        lambda x, t: 1 + 0.3 * t + 0.1 * x,
        [0.0],
        coordinate=lambda x, t: x[0] - 0.1 * t,
    )
    keys = {"horizon": 1.0, "step": 0.1, "level": -0.5, "direction": "below", "average_over": 0.3}
    keys |= METHODS.get(method, {"method": method}) | {"trajectories": 8, "discard": 2}
    keys |= {"realizations": 2, "noise_correlation_time": 0.1, "solver_tolerance": 1e-9}
    first, second = (quietly(made, **keys, engine=each) for each in ("compiled", "petsc"))
    assert first.mean > 0
    assert second.estimates == pytest.approx(first.estimates, rel=1e-3)
    assert first.pooled_hits()[0].min() >= 0.3


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize("score", ["coordinate", "adjoint"])
@pytest.mark.parametrize(("start", "slope", "window"), [(30.0, 0.0, 1), (0.0, -3.0, 40)])
def test_a_moving_mean_costs_a_score_nothing(score, start, slope, window):
    """The chain is that of `linear_tail`, plus a path with no noise that leads away from B."""
    calm = [start]
    for n in range(100):
        calm.append(0.95 * calm[-1] + 0.05 * slope * 0.05 * n)
    excess = 3.0 if window == 1 else 2.2
    keys = LINEAR | {"level": np.mean(calm[-window:]) + excess, "average_over": 0.05 * window}
    made = model(lambda x, t: slope * t - x, start=start)
    result = quietly(made, **keys, score=score, trajectories=200, discard=40, realizations=30)
    assert_agrees(result, linear_tail(excess, 0.05, 100, window), precision=0.12)
    assert not result.extinct


@pytest.mark.long
def test_a_long_horizon_and_a_state_that_lasts():
    """With at_horizon, a path that has tipped early must keep its lead."""
    chain, keys = Chain(0.3, 2.0, 0.1), {"step": 0.1, "theta": 0.0, "level": 0.5}
    keys |= {"trajectories": 100, "discard": 20, "realizations": 20}
    result = quietly(model(well, 0.3, -1.0), **keys, horizon=20.0, at_horizon=True)
    assert_agrees(result, chain.probability_at(20.0, 0.5), precision=0.1)
    with pytest.raises(ValueError, match="at_horizon"):
        result.probability_by([10.0])
    guided = quietly(
        model(well, 0.3, -1.0), **keys, horizon=20.0, at_horizon=True, method="importance"
    )
    assert_agrees(guided, chain.probability_at(20.0, 0.5), precision=0.2)


def test_a_chance_that_comes_back_with_a_cycle_is_named():
    made = model(lambda x, t: -x + np.sin(np.pi * t / 4), 0.3)
    keys = {"step": 0.1, "horizon": 24.0, "level": 1.6, "trajectories": 20, "realizations": 2}
    result = quietly(made, **keys, method="importance")
    assert (result.method, "about as likely" in result.reason) == ("tams", True)


@pytest.mark.long(but=2)
@pytest.mark.parametrize(
    "keys", [{}, {"score": "adjoint"}, {"method": "gpa"}, {"method": "importance"}]
)
def test_a_running_mean_that_falls(keys):
    """In kelvin and seconds, against plain NumPy paths."""
    day, paths, random = 86400.0, np.zeros((400_000, 21), np.float32), np.random.default_rng(1)
    for n in range(20):
        paths[:, n + 1] = 0.9 * paths[:, n] + 0.1**0.5 * random.standard_normal(len(paths))
    sums = paths.cumsum(axis=1)
    exact = np.mean((sums[:, 10:] - sums[:, :-10]).min(axis=1) / 10 < -1.4)
    made = model(lambda x: (288 - x) / day, 1e-3 / day**0.5, 288.0)
    event = {"level": 288 - 1.4e-3, "direction": "below", "average_over": day, "horizon": 2 * day}
    sizes = {"trajectories": 200, "discard": 40, "realizations": 20}
    result = quietly(made, **event, step=day / 10, theta=0.0, **sizes, **keys)
    assert_agrees(result, exact, precision=0.08, slack=0.03)
    assert result.pooled_hits()[0].min() == day


@pytest.mark.parametrize("method", ["tams", "ams", "lines", "monte_carlo"])
def test_below_mirrors_above(method):
    keys = {"step": 0.1, "horizon": 2.0, "theta": 0.0, "method": method}
    keys |= {"trajectories": 30, "realizations": 3}
    above = quietly(model(), **keys, level=1.2, exit_level=0.5)
    mirrored = model(coordinate=lambda x: -x[0])
    below = quietly(mirrored, **keys, level=-1.2, exit_level=-0.5, direction="below")
    assert max(outcomes(above)[::2]) > 0
    assert outcomes(below) == pytest.approx(outcomes(above), rel=1e-9, nan_ok=True)
    assert below.notes == above.notes


@pytest.mark.long
def test_one_run_gives_every_lower_level():
    made = model(start=lambda random: random.normal(0, 0.5**0.5, 1))
    keys = {"step": 0.01, "horizon": 5.0, "theta": 0.0, "trajectories": 150, "discard": 60}
    result = quietly(made, **keys, level=8 * 0.5**0.5, realizations=40)
    assert_agrees(result, 1.215e-13, precision=0.25)
    (middle, top), (error, _) = result.probability_above(np.array([4, 8]) * 0.5**0.5)
    assert abs(middle - 1.948e-3) < 3.5 * error < 0.2 * middle
    assert top == pytest.approx(result.mean, rel=1e-12)
    time, spread = result.return_time(4 * 0.5**0.5)
    kept = Chain(1.0, 4 * 0.5**0.5, 0.01, drift=np.negative, bottom=-4.0).probability
    assert abs(time - 5 / (kept(10.0, 0.0) - kept(5.0, 0.0))) < 3.5 * spread < 0.6 * time
    with pytest.raises(ValueError, match="beyond its own"):
        result.probability_above([6.0])
    assert result.to_xarray().return_time.notnull().any()
    assert len(result.plot("return_times").axes) == 2


@pytest.mark.long
@pytest.mark.parametrize("method", ["tams", "monte_carlo"])
def test_the_curve_of_a_mean_in_red_noise(method):
    keys = LINEAR | {"average_over": 2.0, "noise_correlation_time": 0.5, "level": -1.6}
    sizes = {"trajectories": 100, "discard": 50, "realizations": 150}
    result = quietly(model(), **keys, **sizes, direction="below", method=method)
    levels = np.array([0.3, 0.0, -0.5, -1.0])
    found, errors = result.probability_above(levels)
    exact = linear_tail(-levels, 0.05, 100, window=40, memory=0.5)
    assert (abs(found - exact) < 3.5 * errors).all()
    assert (errors < 0.1 * exact).all()
    with pytest.raises(ValueError, match="only the last step"):
        result.return_time(levels)


@pytest.mark.long
def test_a_curve_needs_the_coordinate_and_a_return_time_a_steady_model():
    keys = {"step": 0.1, "horizon": 1.0, "level": 0.5, "trajectories": 5, "realizations": 2}
    keys |= {"engine": "petsc"}
    with pytest.raises(ValueError, match="no curve"):
        quietly(model(score=lambda x, t: x[0] - t), **keys).probability_above([0.2])
    with pytest.raises(ValueError, match="changes with time"):
        quietly(model(ramped), **keys).return_time([0.2])


@pytest.mark.parametrize("seed", range(5))
def test_condensing_peaks_keeps_every_tail_on_average(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=2000).round(seed)
    weights, levels = np.exp(-3 * values) / np.exp(-3 * values).sum(), np.linspace(-3, 3, 13)
    tails = []
    for offset in (np.arange(400) + 0.5) / 400:
        fewer, totals = condensed(values, weights, 50, offset)
        tails.append((fewer > levels[:, np.newaxis]) @ totals)
    assert len(fewer) < 400
    exact = (values > levels[:, np.newaxis]) @ weights
    assert np.mean(tails, axis=0) == pytest.approx(exact, rel=1e-3)
    assert np.std(tails, axis=0).max() < 0.1 / 50**0.5


@pytest.mark.long(but=1, most=1)
@pytest.mark.parametrize("engine", ["compiled", "petsc"])
def test_every_storage_keeps_the_past(engine):
    keys = {"step": 0.1, "horizon": 1.0, "level": 0.6, "average_over": 0.4, "engine": engine}
    keys |= {"noise_correlation_time": 0.3, "trajectories": 6, "discard": 2, "realizations": 2}
    first, *others = (
        quietly(model(), **keys, storage=each, keep_paths=1)
        for each in ("records", "replay", "ancestors")
    )
    for other in others:
        assert list(other.estimates) == list(first.estimates)
    assert first.paths
    for path in first.paths:  # which is put together from several clones
        means = np.convolve(path.diagnostics["x0"][1:], np.ones(4) / 4, "valid")
        assert means[:-1].max(initial=0.0) <= 0.6 < means[-1]


@pytest.mark.long
def test_intervals_keep_the_past():
    made, keys = CHAINS["mean"]
    keys = keys | METHODS["tams"] | {"noise_correlation_time": 0.5, "level": 1.6}
    result = quietly(made, **keys, storage="intervals")
    assert_agrees(result, linear_tail(1.6, 0.05, 100, window=40, memory=0.5), precision=0.12)


@pytest.mark.parametrize(
    ("made", "keys", "words"),
    [
        (model(ramped), {}, "take the time"),
        (model(coordinate=lambda x, t: x[0] + t), {}, "take the time"),
        (model(), {"at_horizon": True}, "one moment"),
        (model(), {"average_over": 0.2}, "average_over"),
    ],
)
def test_ams_refuses_what_has_no_constant_rate(made, keys, words):
    with pytest.raises(tams.InputError, match=f'{words}.*use "tams"'):
        tams.estimate(made, horizon=1.0, step=0.1, level=1.0, method="ams", **keys)
