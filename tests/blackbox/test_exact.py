"""Black boxes against exact values, on any number of ranks."""

import shutil
from dataclasses import dataclass
from functools import partial
from time import sleep

import numpy as np
import pytest
from boxes import CHAIN, KEYS, Well, compiled_box
from exact import Chain, assert_agrees, linear_tail, outcomes, well
from mpi4py import MPI
from support import expecting

import tams_hpc as tams
from tams_hpc.farm.collective import on_root

pytestmark = expecting(".* kicks only", "a transition lasts")

EXACT = CHAIN.probability(2.0)
SPLITTING = {"trajectories": 50, "realizations": 50}
needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


class Steered(Well):
    def score(self, x, time):
        return np.floor(4 * x - time)


class Mirrored(Well):
    """In awkward units, upside down, and with a state that it changes in place."""

    def start(self, rng):
        return {"depth": np.array([3e9 + 1e7])}

    def advance(self, state, time, step, rng):
        x = (3e9 - state["depth"][0]) / 1e7
        state["depth"][0] = 3e9 - 1e7 * super().advance(x, time, step, rng)
        return state

    def coordinate(self, state):
        return state["depth"]


class Kicked(Well):
    """All its noise is in `perturb`."""

    def perturb(self, x, rng):
        return x, rng.standard_normal()

    def advance(self, state, time, step, rng):
        x, kick = state if isinstance(state, tuple) else (state, 0.0)
        return x + step * well(x) + self.noise * step**0.5 * kick


class Scattered(Well):
    def start(self, rng):
        return rng.uniform(-1.5, 0.0)


@dataclass
class Linear(tams.Simulator):
    push: float = 0.0

    def start(self, rng):
        return 0.0

    def advance(self, x, time, step, rng):
        return x + step * (self.push - x) + step**0.5 * rng.standard_normal()

    def coordinate(self, x, time):
        return x


@pytest.mark.long(but=1, most=1)
@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (Well(), SPLITTING),
        (Well(), {"method": "monte_carlo", "trajectories": 5000, "realizations": 2}),
        (Well(), {"method": "gpa", "selections": 4, "trajectories": 100, "realizations": 50}),
        (Mirrored(), SPLITTING | {"level": 3e9 - 0.5e7, "direction": "below"}),
        (Well(), SPLITTING | {"storage": "intervals"}),
        (Well(), {"trajectories": 5, "discard": 3, "realizations": 1500}),
        (Steered(), SPLITTING),
        (Kicked(), SPLITTING),
    ],
)
def test_a_simulator(model, keys):
    assert_agrees(tams.estimate(model, **KEYS | keys), EXACT, precision=0.09)


def test_random_starts_and_other_horizons_and_levels():
    starts = np.linspace(-1.5, 0.0, 601)[1::2]
    result = tams.estimate(Scattered(), **KEYS, **SPLITTING)
    assert_agrees(result, CHAIN.probability(2.0, starts), precision=0.06)
    for (mean, error), exact in (
        (result.probability_by(1.0), CHAIN.probability(1.0, starts)),
        (result.probability_above(0.2), Chain(0.6, 0.2, 0.1).probability(2.0, starts)),
    ):
        assert abs(mean - exact) < 3.5 * error < 0.4 * exact


@pytest.mark.long
def test_the_mean_first_passage_time():
    keys = KEYS | {"horizon": 30.0, "method": "ams", "trajectories": 40, "realizations": 30}
    result = tams.estimate(Well(noise=0.45), **keys, keep_paths=2)
    exact = Chain(0.45, 0.5, 0.1).mean_passage_time()
    assert result.relative_error < 0.1
    assert result.mean_first_passage_time == pytest.approx(exact, rel=3.5 * result.relative_error)
    for path in result.paths:
        x = path.diagnostics["coordinate"]
        assert path.time == pytest.approx(0.1 * np.arange(len(x)))
        assert x[0] > result.status["chosen"]["exit_level"]
        assert (
            result.status["chosen"]["return_level"] <= x[:-1].min() <= x[:-1].max() <= 0.5 < x[-1]
        )


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("method", "window"), [("tams", 5), ("gpa", 1)])
def test_a_mean_at_the_horizon_under_a_ramp(method, window):
    """A step has the forcing of its start. It shifts the mean of a linear model, and no more."""
    shift = np.zeros(11)
    for n in range(10):
        shift[n + 1] = 0.8 * shift[n] + 0.2 * n / 10
    result = tams.estimate(
        Linear(),
        **{"horizon": 2.0, "step": 0.2, "level": 2.0, "average_over": 0.2 * window},
        **{"at_horizon": True, "method": method, "trajectories": 100, "realizations": 30},
        forcing={"push": {"times": [0, 2], "values": [0, 1]}},
    )
    assert_agrees(
        result, linear_tail(2.0 - shift[-window:].mean(), 0.2, 10, window), precision=0.12
    )


@dataclass
class Logistic(tams.Simulator):
    """A chaotic map, which drives a slow unknown."""

    spread: float = 0.1

    def start(self, rng):
        return 0.3 + self.spread * rng.random(), 0.0

    def advance(self, state, time, step, rng):
        fast, slow = state
        for _ in range(3):
            fast = 4 * fast * (1 - fast)
        return fast, 0.8 * slow + fast - 0.5

    def perturb(self, state, rng):
        return (state[0] + 1e-3 * rng.standard_normal()) % 1, state[1]

    def coordinate(self, state, time):
        return state[1]


@pytest.mark.long
def test_kicking_only_clones_needs_plain_paths_that_differ():
    keys = {"horizon": 20.0, "step": 1.0, "level": 1.5, "perturb": "clones", "method": "gpa"}
    state, highest = (np.linspace(0.3, 0.4, 200_000), 0.0), 0.0
    for _ in range(20):
        state = Logistic().advance(state, 0.0, 1.0, None)
        highest = np.maximum(highest, state[1])
    result = tams.estimate(Logistic(), **keys, trajectories=100, realizations=20)
    assert_agrees(result, np.mean(highest > 1.5), precision=0.15)
    assert any("nothing proves" in line for line in result.warnings)
    with pytest.raises(tams.InputError, match="all plain paths are the same"):
        tams.estimate(Logistic(spread=0.0), **keys)


def test_kicking_only_clones_kicks_nothing_else():
    class Spread(Kicked):
        def start(self, rng):
            return rng.uniform(-1.001, -0.999)

    keys = KEYS | {"perturb": "clones", "trajectories": 5, "realizations": 2, "level": -0.99}
    plain = tams.estimate(Spread(), **keys, method="monte_carlo")
    assert plain.mean == 0
    assert any("nothing proves" in line for line in plain.warnings)
    assert tams.estimate(Spread(), **keys, method="gpa").mean > 0


def test_kept_paths_are_those_that_were_walked():
    class Told(Well):
        def advance(self, state, time, step, rng):
            return *state, super().advance(state[-1], time, step, rng)

        def start(self, rng):
            return (-1.0,)

        def coordinate(self, state, time):
            return state[-1]

        def diagnostics(self, state):
            return {"sum": sum(state)}

    result = tams.estimate(Told(), **KEYS, trajectories=30, realizations=3, keep_paths=5)
    assert sum(path.weight for path in result.paths) == pytest.approx(result.mean)
    for path in result.paths:
        x = path.diagnostics["coordinate"]
        assert path.time == pytest.approx(0.1 * np.arange(len(x)))
        assert path.diagnostics["sum"] == pytest.approx(x.cumsum())
        assert x[:-1].max() <= 0.5 < x[-1]


@pytest.mark.long(but=1, most=1)
@pytest.mark.ranks(3, all=[2, 4])
@pytest.mark.parametrize("method", ["tams", "gpa", "ams", "monte_carlo"])
def test_a_simulator_gives_the_same_on_any_ranks(method, world):
    keys = KEYS | {"method": method, "trajectories": 20, "level": -0.3, "keep_paths": 1}
    alone = tams.estimate(Well(), **keys, realizations=4, comm=MPI.COMM_SELF)
    for count, group in (1, world.size), (4, 1):
        result = tams.estimate(Well(), **keys, realizations=count)
        assert result.settings["parallel"]["ranks_per_realization"] == group
        np.testing.assert_array_equal(outcomes(result), outcomes(alone)[: 2 * count])
        assert list(result.paths[0].time) == list(alone.paths[0].time)


@pytest.mark.ranks(3)
def test_a_free_rank_takes_the_next_segment(world):
    """Dealt out evenly, a third of them would wait for the slow rank."""
    taken = []

    class Uneven(Well):
        def advance(self, x, now, step, rng):
            taken.append(now)
            sleep(0.2 if world.rank == 1 else 0.001)
            return super().advance(x, now, step, rng)

    tams.estimate(Uneven(), **KEYS | {"horizon": 0.1}, method="monte_carlo", realizations=1)
    counts = world.allgather(len(taken))
    assert counts[1] < 20 < min(counts[0], counts[2])


@pytest.mark.ranks(3)
def test_an_error_on_one_rank_is_raised_on_all(world):
    class Fragile(Well):
        def advance(self, x, time, step, rng):
            return 1 / 0 if world.rank == 2 else super().advance(x, time, step, rng)

    with pytest.raises(tams.ModelError, match=r"realization 0.*ZeroDivisionError.*test_exact"):
        tams.estimate(Fragile(), **KEYS, method="monte_carlo", trajectories=9000, realizations=1)


def box_chain(noise):
    def drift(y):
        return 1.1 - y * (1 + 6.2 * (1 - y) ** 2)

    return Chain(noise, level=2.0, step=0.02, drift=drift, bottom=-0.5)


SEEN = {"every": 0.5, "above": 0.9, "start": 0.2402}
BOX = {"model.noise": 0.4, "event.horizon": 1.5, "sampling.trajectories": 20}


@pytest.mark.long(most=1)
@needs_cc
@pytest.mark.parametrize("method", ["tams", "gpa", "monte_carlo"])
def test_a_program(method, tmp_path):
    keys = BOX | {"sampling.method": method, "sampling.realizations": 45 if method == "gpa" else 30}
    (result,) = tams.Job.load(compiled_box(tmp_path), keys).run()
    assert_agrees(result, box_chain(0.4).probability_seen(1.5, **SEEN), precision=0.13)


@pytest.mark.long
@needs_cc
def test_the_mean_first_passage_time_of_a_program(tmp_path):
    keys = BOX | {"model.noise": 0.25, "event.horizon": 30.0, "sampling.method": "ams"}
    (result,) = tams.Job.load(compiled_box(tmp_path), keys | {"sampling.realizations": 10}).run()
    exact = box_chain(0.25).mean_time_seen(**SEEN)
    assert result.relative_error < 0.1
    assert result.mean_first_passage_time == pytest.approx(exact, rel=3.5 * result.relative_error)


@pytest.mark.long(but=1, most=1)
@needs_cc
@pytest.mark.ranks(3, all=[2])
@pytest.mark.parametrize(
    "keys",
    [
        {"sampling.storage": "intervals"},
        {"event.at_horizon": True},
        {"sampling.method": "ams", "sampling.trajectories": 6},
    ],
    ids=str,
)
def test_a_program_gives_the_same_on_any_ranks_also_after_a_pilot(keys, world, shared_folder):
    folder = shared_folder / f"box on {world.size} {''.join(keys)}"
    job, keys = on_root(world, lambda: compiled_box(folder)), BOX | keys
    keys |= {"sampling.realizations": 1}
    one = partial(tams.Job.load, job, keys, comm=MPI.COMM_SELF)
    alone = on_root(world, lambda: outcomes(one().run()[0]))
    (result,) = tams.Job.load(job, keys).run(folder / "run", report=False)
    np.testing.assert_array_equal(outcomes(result), alone)
    assert alone[0] > 0
