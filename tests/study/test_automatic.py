"""`method = "auto"`: what it chooses, and that a stored run keeps to that."""

import shutil

import numpy as np
import pytest
from boxes import CHAIN, KEYS, Well, shell_job, strays
from exact import Chain, assert_agrees, position, well
from mpi4py import MPI
from scipy.stats import norm
from support import expecting, sets, tams_json
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from tams_hpc.study import planning

pytestmark = expecting("passing the level")

AUTO = {"method": "auto", "trajectories": 100, "realizations": 20}
WELL = {"level": 0.5, "step": 0.1, "theta": 0.0}


def a_well(noise=0.3):
    return tams.SDE(well, noise, [-1.0], coordinate=position)


@pytest.mark.long(but=1)
@pytest.mark.ranks(1, long=[3], all=[4])
@pytest.mark.parametrize(
    ("noise", "horizon", "method"),
    [(0.3, 2.0, "lines"), (0.22, 60.0, "importance"), (0.9, 8.0, "monte_carlo")],
)
def test_the_choice_is_right_and_leaves_its_pilots_out(noise, horizon, method):
    result = tams.estimate(a_well(noise), **WELL | AUTO, horizon=horizon)
    assert (result.method, result.warnings) == (method, [])
    assert result.reason.startswith("A pilot put the probability near")
    assert 0 < result.pilot_steps < result.steps
    exact = Chain(noise, 0.5, 0.1, bottom=-2.8).probability(horizon)
    assert_agrees(result, exact, precision=0.07, slack=0.003)
    keys = WELL | AUTO | {"method": method, "comm": MPI.COMM_SELF}
    asked = tams.estimate(a_well(noise), **keys, horizon=horizon)
    assert list(asked.estimates) == list(result.estimates)
    assert asked.interval == result.interval


@pytest.mark.long
def test_a_route_that_the_search_misses_is_followed():
    """Each of four unknowns may pass the level, and the search finds at most three of them."""
    model = tams.SDE(lambda x: -x, 1.0, np.zeros(4), coordinate=lambda x: np.max(x))
    keys = {"level": 2.2, "step": 0.25, "horizon": 1.0, "theta": 0.0, "at_horizon": True}
    exact = 1 - norm.cdf(2.2 / np.sqrt(sum(0.25 * 0.75 ** (2 * k) for k in range(4)))) ** 4
    keys |= AUTO | {"trajectories": 500, "realizations": 10}
    result = tams.estimate(model, **keys)
    assert_agrees(result, exact, precision=0.15)
    guided = tams.estimate(model, **keys | {"method": "importance"})
    assert guided.method == "importance"
    assert_agrees(guided, exact, precision=0.05)


@pytest.mark.parametrize(("unknowns", "method"), [(1, "importance"), (40, "tams")])
def test_a_coordinate_with_no_slope_leaves_splitting_unless_nudges_find_the_way(unknowns, method):
    start = -np.ones(unknowns)
    model = tams.SDE(well, 0.45, start, coordinate=lambda x: np.floor(10 * x[0]) / 10)
    keys = WELL | AUTO | {"horizon": 2.0, "level": 0.45, "realizations": 10, "trajectories": 300}
    result = tams.estimate(model, **keys)
    assert (result.method, result.score) == (method, "coordinate")
    assert ("could not be followed" in result.reason) == (method == "tams")
    assert_agrees(result, Chain(0.45, 0.5, 0.1).probability(2.0), precision=0.2)


def test_a_named_score_means_splitting():
    keys = WELL | AUTO | {"horizon": 2.0, "realizations": 2, "score": "adjoint"}
    result = tams.estimate(a_well(), **keys)
    assert (result.method, result.score, result.pilot_steps) == ("tams", "adjoint", 0)


@pytest.mark.long
@pytest.mark.ranks(1, 3)
def test_each_point_of_a_sweep_chooses_and_keeps_its_choice(world, tmp_path):
    """A job of two realizations is too small for lines, and stays with splitting when it grows."""
    out = world.bcast(tmp_path)

    def run(realizations):
        keys = WELL | AUTO | {"horizon": 2.0, "realizations": realizations}
        return tams.Job(a_well, sweep={"noise": [0.35, 2.0]}, **keys).run(out, report=False)

    first = run(2)
    if world.rank == 0:
        shutil.rmtree(out / "setup")
    for results in first, run(20), run(20), tams.load(out):
        assert [each.method for each in results] == ["tams", "monte_carlo"]
        assert [each.error_source for each in results] == ["realizations", "independent paths"]
        assert [each.reason for each in results] == [each.reason for each in first]
        assert list(results[0].estimates[:2]) == list(first[0].estimates)
    assert results[0].settings["sampling"]["method"] == "auto"


@pytest.mark.long
@pytest.mark.ranks(1, all=[3, 4])
def test_a_black_box_learns_once_and_alike_on_any_ranks(world, tmp_path, monkeypatch):
    out, keys = world.bcast(tmp_path), KEYS | AUTO | {"trajectories": 40, "realizations": 12}
    (result,) = tams.Job(Well(0.35), **keys).run(out, report=False)
    assert (result.method, result.score) == ("tams", "learned")
    assert_agrees(result, Chain(0.35, 0.5, 0.1).probability(2.0), precision=0.25)
    alone = tams.estimate(Well(0.35), **keys, comm=MPI.COMM_SELF)
    assert list(alone.estimates) == list(result.estimates)
    assert alone.pilot_steps == result.pilot_steps

    monkeypatch.setattr(planning, "learn", None)
    (longer,) = tams.Job(Well(0.35), **keys | {"realizations": 14}).run(out, report=False)
    assert (longer.score, len(longer.estimates)) == ("learned", 14)
    assert not strays(out)


def test_a_frequent_event_of_a_black_box_needs_no_splitting():
    result = tams.estimate(Well(1.2), **KEYS | AUTO)
    assert result.method == "monte_carlo"
    assert_agrees(result, Chain(1.2, CHAIN.level, CHAIN.step, bottom=-3.5).probability(2.0), 0.05)


@pytest.mark.long
@pytest.mark.ranks(1, all=[3, 4])
def test_groups_that_share_a_grid_learn_together(world):
    """On three ranks the last group is smaller, and waits."""
    keys = {"horizon": 2.0, "step": 0.25, "engine": "petsc", "score": "learned", "level": 0.3}
    keys |= {"trajectories": 16, "realizations": 3}
    model = AllenCahn(cells=32, noise_strength=0.3)
    result = tams.estimate(model, **keys, ranks_per_realization=2)
    alone = tams.estimate(model, **keys, comm=MPI.COMM_SELF)
    assert result.score == alone.score == "learned"
    assert result.status["learned"]["loss"] == pytest.approx(alone.status["learned"]["loss"], 0.05)


@pytest.mark.ranks(1, 3)
def test_a_model_that_fails_in_a_pilot_stops_all_ranks():
    class Fragile(Well):
        def advance(self, x, time, step, rng):
            if time > 1.0 and x > -0.3:
                raise ArithmeticError("too far")
            return super().advance(x, time, step, rng)

    with pytest.raises(tams.TamsError, match=r"a path of the set-up.*too far"):
        tams.estimate(Fragile(0.35), **KEYS | AUTO)


@pytest.mark.long
def test_a_program_learns_from_its_features(tmp_path):
    reply = """echo "{\\"coordinate\\": $x, \\"features\\": [$x, $((x * x))]}" """
    sections = {"event": {"horizon": 6.0, "level": 3.5}}
    sections["sampling"] = {"trajectories": 24, "discard": 6, "realizations": 10}
    job = shell_job(tmp_path, last=reply, **sections)
    arguments = "--out", tmp_path / "out", "-n", 2, *sets("sampling.score=learned")
    (found,) = tams_json("run", job, *arguments)["results"]
    moves = sum(np.eye(12, k=k) for k in (-1, 0, 1)) / 3
    moves[-2:] = np.eye(12)[-2:]
    exact = np.linalg.matrix_power(moves, 6)[6, -2:].sum()
    assert found["score"] == "learned"
    assert abs(found["mean"] - exact) < 3.5 * found["standard_error"] < exact
    assert len(tams.load(tmp_path / "out")[0].status["learned"]["pattern"]) == 2
    assert not strays(tmp_path / "out")
