"""Line sampling against exact probabilities, and its correction by the full model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from exact import Chain, assert_agrees, position
from mpi4py import MPI
from scipy.stats import norm
from support import JOBS, expecting, sets, tams_json, until_paused
from tams_models.allen_cahn import AllenCahn
from tams_models.double_well import double_well

import tams_hpc as tams
from benchmarks.harness.problems import prepared_for, settings_for
from tams_hpc.farm.collective import on_root
from tams_hpc.sampling import lines
from tams_hpc.sampling.crossings import CrossingSearch, Response, log_tail
from tams_hpc.stepping.engine import drive

pytestmark = expecting(
    "B is reached with no noise",
    "Numba cannot compile",
    ".* full_lines has no effect",
    "line sampling declined",
    "the basis was not checked",
)

LINES = {"method": "lines", "step": 0.1, "theta": 0.0, "horizon": 1.0, "level": 1.0}
LINES |= {"trajectories": 100, "realizations": 20}


def downhill(x):
    return -x


def decay(noise=0.3, coordinate=position, start=(0.0,)):
    return tams.SDE(downhill, noise, start, coordinate=coordinate)


def linear_chain(noise=0.3, level=1.0):
    return Chain(noise, level, 0.1, drift=np.negative, bottom=-1.5)


def paths_per_line(result):
    count = len(result.realizations) * result.settings["sampling"]["trajectories"]
    return result.tally("search_paths").sum() / count


def says(result, words):
    return any(words in line for line in result.warnings)


SHAPES = {
    "linear": lambda x: 3 * x,
    "saturating": lambda x: np.tanh(30 * x),
    "a jump": lambda x: np.where(x > 0, 50.0, x),
    "only a sign": np.sign,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("has_response", [False, True])
def test_the_search_ends_just_below_the_crossing(shape, has_response):
    truth, margin = np.random.default_rng(0).normal(5, 0.3, 500), SHAPES[shape]
    tried = np.linspace(-1, 1, 40)
    response = Response.fitted(5.0, margin(tried), tried) if has_response else None
    search, paths = CrossingSearch(np.full(500, 5.0), response, 0.1, np.full(500, 20.0)), 0
    while len(search.lines):
        paths += len(search.lines)
        search.enter(margin(search.pushes - truth[search.lines]))
    assert (search.misses <= truth).all()
    assert (search.misses <= search.crossings).all()
    assert (log_tail(search.misses) - log_tail(search.crossings)).max() <= np.log(1.1)
    assert np.quantile(abs(log_tail(search.crossings) - log_tail(truth)), 0.9) < 0.15
    assert paths / 500 < (3.5 if shape == "linear" and has_response else 12)


def test_a_line_that_always_or_never_reaches_b_is_given_up():
    search = CrossingSearch(np.full(2, 3.0), None, 0.1, np.full(2, 6.0))
    for _ in range(12):
        search.enter(np.where(search.lines == 0, 1.0, -1.0))
    assert not len(search.lines)
    assert search.misses.tolist() == [-np.inf, 6.0]


@pytest.mark.parametrize("seed", range(2))
def test_one_linear_step_has_no_variance(seed):
    """Every line crosses at the same push, so the answer is exact. The units are awkward."""
    random = np.random.default_rng(seed)
    noise, target = 1e-9 * random.normal(size=(3, 4)), 1e20 * random.normal(size=3)
    model = tams.SDE(np.negative, noise, np.zeros(3), coordinate=partial(np.dot, target))
    level = 7 * np.linalg.norm(target @ noise) * 0.1**0.5
    result = tams.estimate(model, **LINES | {"horizon": 0.1, "level": level, "trajectories": 5})
    assert result.estimates == pytest.approx(norm.sf(7), rel=1e-4)
    low, high = result.interval
    assert low <= norm.sf(7) <= high < 1.05 * low


@pytest.mark.parametrize(("noise", "precision"), [(0.22, 0.015), (0.5, 0.015), (3.0, 0.015)])
def test_linear_chain(noise, precision):
    """From 2e-11 to over a half."""
    result = tams.estimate(decay(noise), **LINES)
    chain = Chain(noise, 1.0, 0.1, drift=np.negative, bottom=-3 * noise)
    assert_agrees(result, chain.probability(1.0, 0.0), precision, slack=0.002)
    assert paths_per_line(result) < 4
    assert not result.warnings


def test_double_well():
    keys = LINES | {"horizon": 2.0, "level": 0.95, "step": 0.01}
    result = tams.estimate(double_well(0.1**0.5), **keys)
    assert_agrees(result, 1.53e-5, precision=0.03, slack=0.006)
    assert paths_per_line(result) < 4.2
    assert not result.warnings


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("step", "horizon"), [(0.1, 2.0), (0.02, 1.0)])
def test_intervals_hold_the_exact_value(step, horizon):
    keys = LINES | {"step": step, "horizon": horizon, "trajectories": 20, "realizations": 1000}
    whole = tams.estimate(decay(0.35), **keys)
    exact = Chain(0.35, 1.0, step, drift=downhill, bottom=-1.5).probability(horizon, 0.0)
    parts = (replace(whole, realizations=whole.realizations[n : n + 5]) for n in range(0, 1000, 5))
    assert sum(part.interval[0] <= exact <= part.interval[1] for part in parts) >= 180


def test_a_sloppy_search_biases_nothing(monkeypatch):
    """The search is misled about the margins, and stops far from the crossing."""
    monkeypatch.setattr(lines, "TOLERANCE", 0.9)
    place = prepared_for(settings_for(decay(), **LINES))
    response = place.plan.guide.response
    response.excesses[:] *= np.where(response.margins < 0, 3.0, 0.2)
    estimates = [finish(place.sampler(n)).estimate for n in range(100)]
    exact = linear_chain().probability(1.0, 0.0)
    assert abs(np.mean(estimates) - exact) < 3.5 * np.std(estimates) / 10 < 0.05 * exact


def test_times_of_transition_give_the_shorter_horizons():
    result = tams.estimate(decay(0.5), **LINES | {"trajectories": 300})
    means, errors = result.probability_by([0.6, 0.8])
    exact = [linear_chain(0.5).probability(horizon, 0.0) for horizon in (0.6, 0.8)]
    assert (abs(means - exact) < 3.5 * errors).all()
    assert (errors < 0.1 * means).all()


def test_random_starts_and_state_dependent_noise():
    def noise(x):
        return 0.3 + 0.1 * np.tanh(x)

    model = decay(noise, start=lambda random: random.normal(0.0, 0.1, 1))
    starts = norm.ppf((np.arange(2000) + 0.5) / 2000, 0, 0.1)
    exact = linear_chain(noise).probability(1.0, starts)
    assert_agrees(tams.estimate(model, **LINES), exact, precision=0.03, slack=0.002)


def test_an_event_that_needs_no_noise():
    model = tams.SDE(lambda x: 1.7 - x, 0.3, [0.0], coordinate=position)
    chain = Chain(0.3, 1.0, 0.1, drift=lambda x: 1.7 - x, bottom=-1.0)
    assert_agrees(tams.estimate(model, **LINES), chain.probability(1.0, 0.0), precision=0.02)


@pytest.mark.long
def test_a_route_on_the_opposite_side_is_followed_even_if_the_search_misses_it(monkeypatch):
    model = decay(0.4, coordinate=lambda x: x[0] ** 2)
    declined = tams.estimate(model, **LINES)
    assert (declined.method, "another route" in declined.reason) == ("importance", True)
    monkeypatch.setattr("tams_hpc.guidance.search.NEGLIGIBLE", 1e-9)
    model = decay(0.4, coordinate=lambda x: (x[0] + 0.01) ** 2)
    found = tams.estimate(model, **LINES)
    assert (found.method, "another route" in found.reason) == ("importance", True)
    sides = (linear_chain(0.4, level).probability(1.0, 0.0) for level in (0.99, 1.01))
    assert_agrees(found, sum(sides), precision=0.06, slack=0.01)


def test_lines_that_leave_b_again_decline():
    """B is 1 < x < 1.2 after one step, so a strong push jumps over it."""
    model = decay(1.0, coordinate=lambda x: min(x[0], 2.2 - x[0]))
    result = tams.estimate(model, **LINES | {"horizon": 0.1})
    exact = norm.sf(1 / 0.1**0.5) - norm.sf(1.2 / 0.1**0.5)
    assert (result.method, "more than once" in result.reason) == ("importance", True)
    assert_agrees(result, exact, precision=0.05)


def test_lines_that_all_cross_alike_keep_an_error():
    """One line more might have missed."""
    result = tams.estimate(decay(1.0), **LINES | {"horizon": 0.1, "realizations": 2})
    even = tuple(replace(each, estimate=0.001) for each in result.realizations)
    assert replace(result, realizations=even).relative_error == pytest.approx(1 / 200)


def test_lines_decline_where_the_start_decides():
    model = decay(start=lambda random: random.normal(0.0, 0.5, 1))
    result, starts = tams.estimate(model, **LINES), norm.ppf((np.arange(2000) + 0.5) / 2000, 0, 0.5)
    assert "an unusual start" in result.reason
    exact = norm.sf(2) + norm.cdf(2) * linear_chain().probability(1.0, starts[starts < 1])
    assert_agrees(result, exact, precision=0.06, slack=0.002)


def test_kept_paths_reach_b_and_carry_the_estimate():
    result = tams.estimate(decay(), **LINES | {"trajectories": 8, "realizations": 2}, keep_paths=99)
    for each in result.realizations:
        assert [path.time[-1] for path in each.paths] == pytest.approx(each.hit_times)
        assert sum(path.weight for path in each.paths) == pytest.approx(each.estimate)
    for path in result.paths:
        assert path.diagnostics["x0"][:-1].max() <= 1 < path.diagnostics["x0"][-1]


def driven(x):
    return 2 * np.append(x[1:], 0.0) - x


def first_two(x):
    return x[0] + x[1]


def cascade():
    """Six unknowns, each of which drives the one before. The sum of the first two is to reach 1."""
    return tams.SDE(driven, 0.1, np.zeros(6), coordinate=first_two)


POOR = LINES | {"engine": "projected", "rank": 2, "trajectories": 12, "full_lines": 6}


@pytest.mark.long
def test_a_poor_basis_is_corrected():
    full = tams.estimate(cascade(), **LINES)
    rough = tams.estimate(cascade(), **POOR | {"full_lines": 0, "check_paths": 0})
    corrected = tams.estimate(cascade(), **POOR | {"realizations": 60})
    assert rough.mean < full.mean / 3
    with pytest.raises(tams.InputError, match="the basis is too small"):
        tams.estimate(cascade(), **POOR | {"full_lines": 0})
    assert np.isnan(rough.correction)
    assert_agrees(corrected, full.mean, precision=0.1, slack=3 * full.relative_error)
    assert not says(corrected, "basis is too small")
    error = np.hypot(corrected.correction_error / corrected.correction, rough.relative_error)
    assert corrected.correction == pytest.approx(full.mean / rough.mean, rel=3.5 * error)


def test_a_complete_basis_needs_no_correction():
    result = tams.estimate(cascade(), **POOR | {"rank": 6, "realizations": 10}, keep_paths=2)
    assert abs(result.correction - 1) < 3.5 * result.correction_error < 0.15
    assert sum(path.weight for path in result.paths) == pytest.approx(result.mean)


@pytest.mark.long
def test_a_complete_basis_gives_even_ratios_on_rough_paths():
    """A crossing that is far off in the basis would draw its line far too often."""
    model = tams.SDE(downhill, 0.2, [0.0, 0.0], coordinate=first_two)
    keys = LINES | {"step": 0.05, "engine": "projected", "full_lines": 2}
    result = tams.estimate(model, **keys)
    assert np.median(abs(result.estimates / result.tally("uncorrected") - 1)) < 0.03


def test_full_lines_with_another_method_say_that_they_do_nothing():
    keys = POOR | {"method": "importance", "rank": 6, "realizations": 2}
    assert says(tams.estimate(cascade(), **keys), "full_lines has no effect")


@pytest.mark.parametrize("count", [-1, 13])
def test_a_bad_number_of_full_lines_is_named(count):
    with pytest.raises(tams.InputError, match=r"\[sampling\] full_lines must be"):
        tams.estimate(cascade(), **POOR | {"full_lines": count})


def finish(sampler):
    return drive(sampler.run())


def test_resuming_after_every_path_changes_nothing_and_repeats_none(monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK", 5)
    place = prepared_for(settings_for(cascade(), **POOR))
    expected, paths = finish(place.sampler(1)), 0
    for engine in place.engine, place.plan.guide.full_engine:
        monkeypatch.setattr(engine, "batch_size", lambda steps: 1)
    snapshot = None
    while True:
        sampler = place.sampler(1)
        if snapshot:
            sampler.restore(snapshot)
        if outcome := until_paused(sampler):
            break
        snapshot = {name: np.array(value)[()] for name, value in sampler.snapshot().items()}
        paths += 1
    assert outcome.estimate == expected.estimate > 0
    assert outcome.tallies == expected.tallies
    known = sum(expected.tallies[name] for name in ("search_paths", "early_checks", "full_paths"))
    assert 12 <= paths - known <= 12 + 3  # those that weigh the lines


@pytest.mark.long
@pytest.mark.ranks(2)
@pytest.mark.usefixtures("unchecked")
def test_rank_count_changes_nothing(world):
    def both(model, **keys):
        keys |= {"realizations": 1, "ranks_per_realization": 2}
        alone = on_root(world, lambda: tams.estimate(model, comm=MPI.COMM_SELF, **keys).estimates)
        return tams.estimate(model, **keys).estimates, alone

    shared, alone = both(cascade(), **POOR)
    assert shared.all()
    np.testing.assert_array_equal(shared, alone)
    keys = {"method": "lines", "horizon": 1.0, "step": 0.25, "level": 0.6, "trajectories": 3}
    spread, alone = both(AllenCahn(cells=4, kappa=1.0, noise_strength=0.8), **keys)
    assert spread.all()
    np.testing.assert_allclose(spread, alone, rtol=0.05)


@pytest.mark.long
def test_the_command_stores_the_correction(tmp_path):
    keys = "method=lines", "trajectories=10", "realizations=3", "full_lines=2"
    keys = sets(
        *(f"sampling.{key}" for key in keys), "stepping.engine=projected", "event.horizon=1"
    )
    job = JOBS / "double_well.toml", *keys, "--out", tmp_path, "-n", 1
    (answer,), (stored,) = tams_json("run", *job, report=True)["results"], tams.load(tmp_path)
    assert answer["correction"] == stored.correction == pytest.approx(1, abs=0.5)
    assert answer["correction_error"] == stored.correction_error
    assert stored.tally("full_paths").min() >= 4
    assert "Correction by the full model" in (tmp_path / "report.html").read_text("utf-8")
