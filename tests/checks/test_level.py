"""The default event is a transition, and a level that cannot be passed is refused."""

from functools import cache

import numpy as np
import pytest
from exact import Chain, assert_agrees, well
from mpi4py import MPI
from scipy.stats import binom
from support import expecting
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from tams_hpc.report.summary import as_text

pytestmark = expecting("Numba cannot compile")

KEYS = {"horizon": 10.0, "step": 0.05, "theta": 0.0, "trajectories": 100, "realizations": 20}
FEW = KEYS | {"method": "monte_carlo", "trajectories": 2, "realizations": 1}


def lopsided(x):
    """A is at 0, the saddle at 0.85 and B at 1."""
    return -2 * x * (x - 0.85) * (x - 1)


@cache
def lopsided_well(saddle):
    return tams.SDE(lopsided, 0.2, 0.0, 1.0, saddle=saddle)


@pytest.mark.long(but=1)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("saddle", [0.85, None])
def test_the_default_level_lies_beyond_the_saddle(saddle):
    result = tams.estimate(lopsided_well(saddle), **KEYS, keep_paths=1)
    x, eta, level = np.linspace(0, 1, 10_001), saddle or 0.5, result.settings["event"]["level"]
    edge = x[
        np.argmax(eta - eta * np.exp(-8 * x**2) + (1 - eta) * np.exp(-8 * (1 - x) ** 2) > level)
    ]
    assert 0.85 < edge < 0.95
    assert all(path.diagnostics["x0"][-1] > 0.85 for path in result.paths)
    exact = Chain(0.2, edge, 0.05, drift=lopsided, bottom=-1.0).probability(10.0, start=0.0)
    assert_agrees(result, exact, precision=0.15)
    assert result.notes == ()


def test_the_usual_level_stays_where_it_serves():
    result = tams.Job("double_well", **FEW).run()[0]
    assert (result.settings["event"]["level"], result.notes) == (0.75, ())


@pytest.mark.ranks(1, all=[3])
def test_a_field_gets_a_higher_level_too(world):
    keys = FEW | {"theta": 1.0, "step": 0.25, "horizon": 1.0, "ranks_per_realization": world.size}
    (result,) = tams.Job(AllenCahn(cells=6, bias=-0.33, noise_strength=0.1), **keys).run()
    start, saddle, end = np.sort(np.roots([1, 0, -1, 0.33]).real)
    level = result.settings["event"]["level"]
    assert np.sqrt(-np.log(2 * level - 1) / 8) < (end - saddle) / (end - start)


def test_the_summary_says_if_hits_of_the_users_level_turn_back():
    (result,) = tams.Job(lopsided_well(0.85), **FEW, level=0.75).run()
    assert "is not always a transition" in " ".join(as_text(result).split())
    assert tams.Job(lopsided_well(0.85), **FEW, level=0.99).run()[0].notes == ()


@pytest.mark.long(but=1)
@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: tams.SDE(np.negative, 0.5, 0.0, 1.0), "Check that B is stable"),
        (lambda: tams.SDE(well, [0.3] + [0.0] * 39, -np.ones(40), np.zeros(40)), "B is stable"),
        (
            lambda: tams.SDE(
                lambda x: np.append(well(x[:1]), -x[1:]), 0.3, -np.eye(40)[0], np.eye(40)[0]
            ),
            "would tip uncounted",
        ),
    ],
    ids=["B is not steady", "B is unstable", "the noise is wider than B"],
)
def test_a_default_coordinate_with_no_good_level_is_refused(model, words):
    with pytest.raises(tams.InputError, match=words):
        tams.estimate(model(), **FEW)


def test_a_stored_run_keeps_to_its_level(tmp_path):
    def run(out, **keys):
        job = tams.Job("double_well", parameters={"tilt": -0.3}, **FEW | keys, comm=MPI.COMM_SELF)
        return job.run(tmp_path / out, report=False)[0].settings["event"]["level"]

    chosen = run("open")
    assert chosen > 0.8
    assert run("open") == run("open", realizations=2) == run("open", level=chosen) == chosen
    run("named", level=0.75)
    with pytest.raises(tams.InputError, match=f"event.level is {chosen}, not 0.75"):
        run("named")


class Herd(tams.Simulator):
    def start(self, rng):
        return 4

    def advance(self, count, time, step, rng):
        return int(rng.binomial(count, 0.8))

    def coordinate(self, count, time):
        return count


@pytest.mark.long(but=1)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("method", ["tams", "monte_carlo"])
def test_a_level_that_is_touched_but_not_passed_is_refused(method):
    keys = {"horizon": 4.0, "step": 1.0, "direction": "below", "method": method}
    keys |= {"trajectories": 50, "realizations": 10}
    with pytest.raises(tams.InputError, match=r"exactly to the level 0.*a little above"):
        tams.estimate(Herd(), **keys, level=0.0)
    assert_agrees(tams.estimate(Herd(), **keys, level=0.5), binom.pmf(0, 4, 0.8**4), 0.2)
    assert_agrees(tams.estimate(Herd(), **keys, level=1.0), binom.pmf(0, 4, 0.8**4), 0.2)


def test_so_it_is_for_equations_and_in_each_later_launch(tmp_path):
    model = tams.SDE(well, 0.8, -1.0, coordinate=lambda x: min(x[0], 0.0))
    job = tams.Job(model, **FEW | {"trajectories": 20}, level=0.0)
    for _ in range(2):
        with pytest.raises(tams.InputError, match="exactly to the level"):
            job.run(tmp_path, report=False)
    assert np.isnan(tams.load(tmp_path)[0].mean)
