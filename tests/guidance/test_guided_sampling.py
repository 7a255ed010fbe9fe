"""The estimators that the most likely path guides, against exact probabilities."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.stats import norm
from tams_models.allen_cahn import AllenCahn
from tams_models.double_well import double_well

import tams_hpc as tams
from tams_hpc.farm.collective import on_root
from tams_hpc.guidance import steering
from tams_hpc.scores.coordinate import user_observable
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.observable import LogCommittor
from tams_hpc.stepping.segments import PathPoints, SegmentOptions

GUIDED = {
    "importance": {"method": "importance"},
    "tams": {"score": "adjoint"},
    "thinning": {"score": "adjoint", "thinning": True},
    "gpa": {"method": "gpa", "score": "adjoint"},
}
WELL = {"horizon": 2.0, "level": 0.95, "step": 0.01, "theta": 0.0}
CHAIN = {"horizon": 2.0, "step": 0.1, "theta": 0.0, "level": 1.0}
CHAIN |= {"trajectories": 400, "discard": 120}


def exact_chain(drift, noise, low, start, spread=1e-9):
    """P(leaving (low, 1) within the steps of CHAIN) for a scalar model, by backward recursion."""
    edges = np.linspace(low, 1.0, 801)
    x = (edges[1:] + edges[:-1]) / 2
    below = norm.cdf(edges, (x + 0.1 * drift(x))[:, None], 0.1**0.5 * noise(x)[:, None])
    moves, chance = np.diff(below), np.zeros(len(x))
    for _ in range(20):
        chance = 1 - below[:, -1] + below[:, 0] * (low == -1) + moves @ chance
    return np.diff(norm.cdf(edges, start, max(spread, 1e-3))) @ chance


def check(result, exact, precision):
    assert result.relative_error < precision
    assert abs(result.mean - exact) < 3.5 * result.standard_error


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize("name", GUIDED)
def test_double_well(name):
    """The exact value is that of this discrete chain, from a backward recursion on a grid."""
    result = tams.estimate(
        double_well(0.1**0.5), **WELL, **GUIDED[name], trajectories=100, discard=20, realizations=60
    )
    check(result, 1.53e-5, precision=0.1)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("name", "count"), [("importance", 40), ("gpa", 40), ("tams", 240)])
def test_random_starts_and_state_dependent_noise(name, count):
    model = tams.SDE(
        lambda x: -x,
        noise=lambda x: 0.3 + 0.1 * np.tanh(x),
        start=lambda random: random.normal(0.0, 0.1, 1),
        coordinate=lambda x: x[0],
    )
    exact = exact_chain(np.negative, lambda x: 0.3 + 0.1 * np.tanh(x), -2.0, 0.0, spread=0.1)
    check(tams.estimate(model, **CHAIN, **GUIDED[name], realizations=count), exact, 0.15)


@pytest.mark.long(but=3, most=3)
@pytest.mark.parametrize("name", ["coordinate", "tams", "thinning", "importance"])
def test_two_routes(name):
    """B is |x| > 1. Each method finds both sides."""
    model = tams.SDE(lambda x: -x, 0.4, [0.0], coordinate=lambda x: x[0] ** 2)
    exact = exact_chain(np.negative, lambda x: 0.4 + 0 * x, -1.0, 0.0)
    result = tams.estimate(model, **CHAIN, **GUIDED.get(name, {}), realizations=60)
    check(result, exact, precision=0.07)
    assert result.reason == ""
    assert not result.notes


def test_thinning_by_a_wrong_score_keeps_the_mean(make_setup):
    """This score calls every trajectory hopeless after its first step."""
    setup = make_setup("double_well", "model.noise=1.0", compiled=True)
    stepper, score = setup.full_stepper(), LogCommittor.from_python(lambda step: -100.0 * step)
    runner = setup.runner(stepper, LogCommittor(score.routine, score.data, steps=200))
    engine, count = ArrayEngine(runner, stepper.pack(setup.states["A"]), MPI.COMM_SELF), 40_000
    plan = SegmentOptions(200, keep_states=False, thinning=True)
    result = engine.run(Noise(1, 0, 0), PathPoints.origins(count), np.arange(count), plan)
    sample = result.reached * np.exp(result.log_weights)
    assert abs(sample.mean() - 0.1572) < 3.5 * sample.std() / count**0.5
    assert engine.steps < 0.11 * 200 * count


def test_tams_carries_the_weights_of_thinning(monkeypatch):
    """A score 100 times too steep thins out many trajectories that would have reached B."""

    def steep(setup, stepper):
        score = user_observable(stepper, "score")
        return LogCommittor(score.routine, score.data, steps=20)

    monkeypatch.setattr(steering, "adjoint_score", steep)
    model = tams.SDE(
        lambda x: -x, 0.8, [0.0], coordinate=lambda x: x[0], score=lambda x, time: 100 * x[0]
    )
    result = tams.estimate(model, **CHAIN, **GUIDED["thinning"], realizations=100)
    check(result, exact_chain(np.negative, lambda x: 0.8 + 0 * x, -4.0, 0.0), precision=0.05)


@pytest.mark.long(most=1)
@pytest.mark.ranks(2)
@pytest.mark.parametrize("name", ["importance", "thinning"])
def test_rank_count_changes_nothing(name, world, unchecked):
    def both(model, **keys):
        keys |= GUIDED[name] | {"realizations": 2}
        alone = on_root(world, lambda: tams.estimate(model, comm=MPI.COMM_SELF, **keys).estimates)
        return tams.estimate(model, **keys).estimates, alone

    shared, alone = both(double_well(0.1**0.5), **WELL, trajectories=40)
    assert shared.all()
    np.testing.assert_array_equal(shared, alone)
    keys = {"horizon": 1.0, "step": 0.25, "level": 0.6, "trajectories": 6}
    keys["ranks_per_realization"] = 2
    spread, alone = both(AllenCahn(cells=4, kappa=1.0, noise_strength=0.8), **keys)
    assert spread.any()
    np.testing.assert_allclose(spread, alone, rtol=1e-2)
