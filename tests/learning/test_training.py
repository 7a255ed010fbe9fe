"""A learned score, against exact probabilities and an exact committor."""

import json
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from exact import Chain, assert_agrees, linear_tail, position, well
from mpi4py import MPI
from scipy.special import log_ndtr, ndtri
from support import expecting
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from benchmarks.harness.problems import prepared_for, settings_for
from tams_hpc.guidance.score import learned_score
from tams_hpc.learning import training
from tams_hpc.learning.committor import KNOTS, Committor, Shapes
from tams_hpc.learning.features import Features, event_of
from tams_hpc.learning.pilots import PilotRunner
from tams_hpc.learning.score import LearnedScore
from tams_hpc.sampling.sampler import SamplerOptions
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions
from tams_hpc.storage.header import to_json

pytestmark = expecting("the learned score was set aside")

LINEAR = {"step": 0.1, "horizon": 3.0, "theta": 0.0, "at_horizon": True}
LEARNED = {"score": "learned", "trajectories": 100, "discard": 20, "realizations": 30}
SLOW = np.array([[-1.0, 2.0, 0.0], [0.0, -0.3, 0.0], [0.0, 0.0, -1.0]])
"""The second unknown drives the first, which is the coordinate. The third does nothing."""
NOISE = np.array([0.1, 0.3, 1.0])


def driven(units=(1.0, 1.0, 1.0)):
    units = np.array(units)
    matrix = units[:, None] * SLOW / units
    return tams.SDE(lambda x: matrix @ x, NOISE * units, np.zeros(3), coordinate=position)


def driven_index(states, n, level):
    """Φ⁻¹ of the exact committor of `driven` at step n."""
    rows = [np.linalg.matrix_power(np.eye(3) + 0.1 * SLOW, k)[0] for k in range(31 - n)]
    return (states @ rows[-1] - level) / np.sqrt(0.1 * ((rows[:-1] * NOISE) ** 2).sum())


def context_of(model, comm=MPI.COMM_SELF, **keys):
    return prepared_for(settings_for(model, **keys), comm)


@cache
def lesson_in(units):
    context = context_of(driven(units), **LINEAR, level=2.4 * units[0], trajectories=100)
    options = SamplerOptions(trajectories=100, last_step=context.problem.settings.last_step)
    return training.learn(PilotRunner(context.engine, MPI.COMM_SELF, options), Noise(1, 0, 0))


@pytest.mark.long(most=1)
@pytest.mark.parametrize("units", [(1.0, 1.0, 1.0), (1e9, 1e-7, 1e3)])
def test_it_finds_the_committor_of_a_linear_model(units):
    """The coordinate hardly matters at first. The states are those that transitions pass."""
    score, random = lesson_in(units).score, np.random.default_rng(0)
    for n in 8, 15, 22:
        states = random.normal(size=(200, 3)) * [0.3, 0.2, 0.7] + np.array([2.2, 1.7, 0]) * n / 30
        past = np.zeros(4)
        found = []
        for state in states * units:
            past[1 + n % 2], past[1 + (n + 1) % 2] = state[0] - 2.4 * units[0], 0.0
            found.append(score(state, past, 0.0, n))
        exact = log_ndtr(driven_index(states, n, 2.4))
        assert np.corrcoef(ndtri(np.exp(found)), ndtri(np.exp(exact)))[0, 1] > 0.95
        assert abs(np.median(found - exact)) < 1.0


def test_it_shows_its_calibration_and_the_unknown_that_foretells():
    lesson = lesson_in((1.0, 1.0, 1.0))
    found = lesson.findings
    assert found["loss"] < found["coordinate_loss"] < 1
    assert min(found["predicted"]) < 1e-3 < 0.5 < max(found["predicted"])
    assert abs(np.log(found["predicted"] / found["observed"])).max() < np.log(5)
    _, driver, idle = found["pattern"] / lesson.score.features.spreads
    assert driver > 4 * abs(idle)


@pytest.mark.long
def test_it_is_right_and_far_better_than_the_forecast():
    keys = LINEAR | LEARNED | {"level": 2.4}
    result = tams.estimate(driven(), **keys)
    assert_agrees(result, np.exp(log_ndtr(driven_index(np.zeros(3), 0, 2.4))), precision=0.1)
    plain = tams.estimate(driven(), **keys | {"score": "coordinate"})
    assert result.sigma0 < min(1.6, 0.6 * plain.sigma0)
    assert (result.score, result.warnings) == ("learned", [])
    assert 0 < result.pilot_steps < 10 * result.steps / 30


@pytest.mark.long
def test_a_very_rare_event_gets_more_rounds_within_the_same_budget(monkeypatch):
    rounds = []
    monkeypatch.setattr(
        training._Training, "_announce", lambda _, number, __: rounds.append(number)
    )
    result = tams.estimate(driven(), **LINEAR | LEARNED | {"level": 3.4, "realizations": 300})
    assert_agrees(result, np.exp(log_ndtr(driven_index(np.zeros(3), 0, 3.4))), precision=0.2)
    assert (result.score, rounds) == ("learned", [0, 1, 2, 3, 4])
    assert result.pilot_steps < 10 * result.steps / 300


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"level": 2.2, "noise_correlation_time": 0.5}, linear_tail(2.2, 0.1, 30, memory=0.5)),
        ({"level": 2.2, "average_over": 1.0}, linear_tail(2.2, 0.1, 30, window=10)),
        ({"level": -2.4, "direction": "below", "method": "gpa", "realizations": 120}, None),
        ({"level": 2.4, "thinning": True, "storage": "replay"}, None),
    ],
)
def test_other_events_and_samplers(keys, exact):
    model = tams.SDE(lambda x: -x, 1.0, [0.0], coordinate=position)
    if exact is None:
        model, exact = driven(), np.exp(log_ndtr(driven_index(np.zeros(3), 0, 2.4)))
    result = tams.estimate(model, **LINEAR | LEARNED | keys, keep_paths=1)
    assert result.score == "learned"
    assert not any(each.lost_paths for each in result.realizations)
    assert_agrees(result, exact, precision=0.12)


@pytest.mark.long(most=1)
@pytest.mark.parametrize("keys", [{}, {"thinning": True}])
def test_a_long_horizon(keys):
    """The chance of one try is learned, but a path that has fallen back must not be given up."""
    model = tams.SDE(well, 0.22, [-1.0], coordinate=position)
    event = {"level": 0.5, "step": 0.2, "horizon": 80.0, "theta": 0.0}
    result = tams.estimate(model, **event | LEARNED | keys)
    assert result.score == "learned"
    assert_agrees(result, Chain(0.22, 0.5, 0.2, bottom=-2.0).probability(80.0), precision=0.2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"level": 0.01, "horizon": 0.2}, "too few steps"), ({"level": 50.0}, "no pilot reached B")],
)
def test_with_nothing_to_learn_from_it_says_so(keys, words):
    model = tams.SDE(lambda x: -x, 1.0, [0.0], coordinate=lambda x: np.tanh(x[0]))
    keys = {"horizon": 1.0, "step": 0.2, "trajectories": 8, "realizations": 2} | keys
    result = tams.estimate(model, **keys, score="learned")
    assert result.score == "coordinate"
    assert any(words in line for line in result.warnings)
    assert list(result.estimates) == list(tams.estimate(model, **keys).estimates)


def test_a_poor_fit_is_set_aside(monkeypatch):
    def blurred(*_):
        """It follows the unknown that does nothing as much as the coordinate."""
        shapes = Shapes(np.zeros(4), np.ones(4), np.ones(4), np.empty(0), np.empty(0))
        return Committor(shapes, np.tile([-2.0, 0.3, 0, 0, 3.0], (KNOTS, 1)), 30, False)

    monkeypatch.setattr(training, "fitted", blurred)
    result = tams.estimate(driven(), **LINEAR | LEARNED | {"level": 1.0, "realizations": 2})
    assert result.score == "coordinate"
    assert any("does not foretell the hits better" in line for line in result.warnings)


@pytest.mark.long
def test_a_models_own_score_does_not_enter_what_is_learned():
    """The loop gives the learned score the coordinate, so the fit must have seen the same."""
    keys = {"horizon": 2.0, "step": 0.1, "level": 0.5, "theta": 0.0} | LEARNED
    plain, scored = (
        tams.estimate(tams.SDE(well, 0.4, [-1.0], coordinate=position, score=score), **keys)
        for score in (None, lambda x, time: 40 * x[0] - time)
    )
    assert scored.score == "learned"
    assert scored.status["learned"]["loss"] == pytest.approx(plain.status["learned"]["loss"])
    assert_agrees(scored, Chain(0.4, 0.5, 0.1).probability(2.0), precision=0.1)


def random_score(event, entries, random):
    features = Features.of_survey(event, entries)
    count, bumps = features.count, 3
    arrays = (
        np.zeros(count),
        *random.uniform(0.1, 0.2, (2, count)),
        random.normal(size=count * bumps),
    )
    coefficients = random.normal(size=(KNOTS, 1 + count + bumps)) / 4
    committor = Committor(Shapes(*arrays, np.ones(bumps)), coefficients, event[-1], False)
    return LearnedScore.of_data(
        json.loads(to_json(LearnedScore(features, committor, 0.1).as_data()))
    )


@pytest.mark.long(but=3)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("keys", [{}, {"average_over": 0.3, "noise_correlation_time": 0.2}])
@pytest.mark.parametrize("most_entries", [4096, 40])
@pytest.mark.usefixtures("unchecked")
def test_the_loop_computes_the_score_that_was_fitted(world, monkeypatch, keys, most_entries):
    """On a grid that is spread over the ranks, the entries are also those of one rank."""
    monkeypatch.setattr("tams_hpc.stepping.engine.MOST_ENTRIES", most_entries)
    keys = keys | {"horizon": 1.0, "step": 0.1, "level": 0.75, "engine": "petsc"}
    keys["method"] = "monte_carlo"  # splitting would set up a score, which is replaced below
    options = SegmentOptions(10, SaveAt.PATH, keep_states=False)
    run = Noise(1, 0, 0), PathPoints.origins(4), np.arange(4), options
    alone, context = (context_of(AllenCahn(cells=96), c, **keys) for c in (MPI.COMM_SELF, world))
    entries = [each.engine.watch(*run, lambda rows, *_: rows)[1] for each in (alone, context)]
    assert entries[1] == pytest.approx(entries[0], abs=1e-4)
    assert entries[0].shape[1] <= 2 * most_entries

    score = random_score(
        event_of(context.problem.settings.target, 10), entries[1], np.random.default_rng(1)
    )
    (points, *_), features = context.engine.watch(*run, score.features)
    setup, stepper = context.problem, context.engine.runner.stepper
    runner = setup.runner(stepper, learned_score(setup.settings.target, stepper, score))
    found = ArrayEngine(runner, stepper.pack(setup.states["A"]), MPI.COMM_SELF).run(*run).points
    inner = (points.steps > 0) & (points.steps < 10)
    expected = np.log(np.exp(log_ndtr(score.committor.index(features, points.steps))) + 1e-3)
    assert found.scores[inner] == pytest.approx(expected[inner], abs=1e-7)
    assert np.ptp(expected[inner]) > 0.1


@dataclass
class Driven(tams.Simulator):
    """`driven`, with a state of several parts. If not `is_normal`, its noise cannot be raised."""

    is_normal: bool = True

    def start(self, rng):
        return {"x": 0.0, "others": np.zeros(2), "title": "a run"}

    def advance(self, state, time, step, rng):
        normals = rng.normal(size=3) if self.is_normal else ndtri(rng.random(3))
        x = np.append(state["x"], state["others"])
        x += step * SLOW @ x + NOISE * step**0.5 * normals
        return state | {"x": x[0], "others": x[1:]}

    def coordinate(self, state, time):
        return state["x"]


@pytest.mark.long(most=1)
@pytest.mark.parametrize("is_normal", [True, False])
def test_a_simulator(is_normal, tmp_path):
    keys = LEARNED | {"step": 0.1, "horizon": 3.0, "at_horizon": True, "level": 1.8}
    (result,) = tams.Job(Driven(is_normal), **keys | {"realizations": 12}).run(tmp_path)
    assert_agrees(result, np.exp(log_ndtr(driven_index(np.zeros(3), 0, 1.8))), precision=0.15)
    found = result.status["learned"]
    assert (found["loudness"] is not None) == is_normal
    assert found["names"] == ["others[0]", "others[1]", "x"]
    assert result.pilot_steps < 10 * result.steps / 12
    for name in "calibration", "early_warning":
        assert f'id="{name}"' in (tmp_path / "report.html").read_text()


def test_a_state_that_grows_is_left_to_the_coordinate():
    class Growing(tams.Simulator):
        def start(self, rng):
            return [0.0]

        def advance(self, state, time, step, rng):
            return [*state, state[-1] + rng.normal()]

        def coordinate(self, state, time):
            return state[-1]

    result = tams.estimate(Growing(), horizon=5, step=1, level=5.0, score="learned", realizations=2)
    assert result.score == "coordinate"
    assert "features of a fixed length" in result.warnings[0]
