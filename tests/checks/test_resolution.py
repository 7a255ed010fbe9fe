"""Steps that do not resolve the model are refused, with a step or a theta that does."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from exact import Chain, assert_agrees, position
from scipy.stats import norm
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from tams_hpc.clock import Clock
from tams_hpc.system.schedule import Ramp, ramp_signals, require_resolved

FEW = {"method": "monte_carlo", "trajectories": 2, "realizations": 1}
LINES = {"method": "lines", "trajectories": 10, "realizations": 10}


def remedied(model, words, **keys):
    """The result with the remedy that the refusal names, and that remedy."""
    with pytest.raises(tams.InputError, match=words) as refusal:
        tams.Job(model, **keys).run()
    key, value = re.search(r"\[stepping\] (\w+) = (\S+)$", str(refusal.value)).groups()
    return tams.Job(model, **keys | {key: float(value)}).run()[0], {key: float(value)}


def follower(x):
    return -x[0], 500.0 * (1 + x[0] - x[1])


@pytest.mark.long(but=1)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("start", [0.0, 0.7])
def test_ringing(start):
    """From 0 the first step is thrown past the level, and from 0.7 only near it."""
    model = tams.SDE(follower, [0.2, 0.0], [0.0, start], coordinate=lambda x: x[1])
    keys = {"horizon": 5.0, "step": 0.05, "level": 1.5, "trajectories": 200, "realizations": 20}
    result, remedy = remedied(model, "the time step rings", **keys)
    assert remedy == {"theta": 1.0}
    exact = Chain(0.2, 0.5, 0.05, 1.0, np.negative, -1.0).probability(5.0, start=0.0)
    assert_agrees(result, exact, precision=0.1, slack=0.1)  # the follower lags a little


@pytest.mark.parametrize(
    ("rate", "theta", "way"), [(38.0, 0.0, "more"), (2000.0, 1.0, "less")], ids=str
)
def test_a_fast_unknown_whose_spread_the_steps_misjudge(rate, theta, way):
    model = tams.SDE(lambda x: -rate * x, (2 * rate) ** 0.5, 0.0, coordinate=position)
    keys = {"horizon": 20.0, "step": 0.05, "level": 3.0, "at_horizon": True, "theta": theta}
    result, remedy = remedied(model, f"times {way} noise", **keys, **LINES)
    assert remedy == {"theta": 0.5}
    assert_agrees(result, norm.sf(3.0), precision=0.05, slack=0.01)


@pytest.mark.long
def test_a_step_that_is_unstable_only_away_from_the_start():
    def drift(x):
        return -x[0], -(1 + 400 * max(x[0], 0.0) ** 2) * x[1]

    model = tams.SDE(drift, [0.5, 0.01], [0.0, 0.0], coordinate=lambda x: x[0] + abs(x[1]))
    keys = {"horizon": 5.0, "step": 0.1, "level": 1.6, "theta": 0.0, "realizations": 20}
    result, _ = remedied(model, "too long for the model", **keys)
    exact = Chain(0.5, 1.6, 0.1, 0.5, np.negative).probability(5.0, start=0.0)
    assert_agrees(result, exact, precision=0.2, slack=0.05)


def tail(impulse, begin, end, noise=0.3):
    """The chance that dx = (-x + a pulse) dt + noise dW from 0 is above 0.9 at time 4."""
    mean = impulse * (np.exp(end - 4) - np.exp(begin - 4)) / (end - begin)
    return norm.sf((0.9 - mean) / (noise * np.sqrt((1 - np.exp(-8)) / 2)))


AT_FOUR = {"horizon": 4.0, "step": 0.05, "level": 0.9, "at_horizon": True}


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("begin", "end"), [(3.52, 3.54), (3.49, 3.51), (3.5213, 3.5223)], ids=str)
def test_a_pulse_in_the_drift(begin, end):
    def drift(x, t):
        return -x + (0.5 / (end - begin) if begin <= t < end else 0.0)

    model = tams.SDE(drift, 0.3, 0.0, coordinate=position)
    result, _ = remedied(model, "the drift changes faster", **AT_FOUR, **LINES)
    assert_agrees(result, tail(0.5, begin, end), precision=0.05, slack=0.1)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("functions", "role"),
    [
        ({"drift": lambda x, t: -x + (25.0 if t < 0.02 else 0.0)}, "drift"),
        ({"drift": lambda x, t: -x + 9 * np.sin(2 * np.pi * t / 0.05)}, "drift"),
        ({"noise": lambda x, t: 3.0 if 1.01 < t < 1.04 else 0.3}, "noise"),
        ({"coordinate": lambda x, t: x[0] + (0.5 if 1.01 < t < 1.04 else 0.0)}, "coordinate"),
    ],
    ids=["a kick at the start", "a cycle of one step", "a burst of noise", "a dip of the level"],
)
def test_other_changes_between_the_steps(functions, role):
    parts = {"drift": lambda x: -x, "noise": 0.3, "start": 0.0, "coordinate": position}
    remedied(tams.SDE(**parts | functions), f"the {role} changes faster", **AT_FOUR, **FEW)


@dataclass
class Struck(AllenCahn):
    def set_time(self, time):
        self.bias = 20.0 * (0.31 < time < 0.36)


@pytest.mark.ranks(1, long=[3])
def test_a_pulse_in_a_distributed_model(world):
    keys = {"horizon": 1.0, "step": 0.1, "level": 0.75, "ranks_per_realization": world.size}
    model = Struck(cells=6)
    model.find_states = lambda _: {
        name: tams.Grid(world, (6,), ("u",)).vector(u=u) for name, u in (("A", -1.0), ("B", 1.0))
    }
    with pytest.raises(tams.InputError, match=r"near time 0\.3 they miss or stretch"):
        tams.estimate(model, **keys, **FEW)


@cache
def pushed(push=0.0, idle=0.0):
    return tams.SDE(lambda x: -1.0 * x + push, 0.3, 0.0, coordinate=position)


@pytest.mark.long
def test_a_spike_of_the_forcing():
    forcing = {"push": {"times": [0, 3.495, 3.5, 3.505], "values": [0, 0, 20, 0]}}
    result, _ = remedied(pushed, r"\[forcing\] push changes", **AT_FOUR, **LINES, forcing=forcing)
    assert_agrees(result, tail(0.1, 3.495, 3.505), precision=0.05, slack=0.01)


@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("seed", range(5))
def test_ramps_jumps_cycles_and_jitter_pass(seed, theta):
    random, times = np.random.default_rng(seed), np.linspace(0, 10, 2001)
    jump, period = random.uniform(0, 9), random.uniform(0.8, 5)
    for ramp in (
        Ramp([0, 0.1], [0, 5]),
        Ramp([jump, jump + 1e-6], [0, 5]),
        Ramp(np.cumsum(random.uniform(0.5, 2, 6)), random.normal(size=6)),
        Ramp(times, np.sin(2 * np.pi * times / period + jump)),
        Ramp(times, times + 0.03 * random.normal(size=len(times))),
    ):
        signals = ramp_signals({"key": ramp}, {"key": ramp.values[0]}, theta)
        require_resolved(signals, Clock.of(0.1), 100, "years")
    spike = Ramp([jump, jump + 0.01, jump + 0.02], [0, 1, 0])
    with pytest.raises(tams.InputError, match="miss or stretch"):
        require_resolved(ramp_signals({"key": spike}, {"key": 0}, theta), Clock.of(0.1), 100, "")


def test_a_forcing_that_begins_after_the_horizon_changes_nothing():
    keys, forcing = AT_FOUR | LINES, {"push": {"times": [5, 6], "values": [0, 1]}}
    (plain,), (idle,) = (
        tams.Job(pushed, **keys).run(),
        tams.Job(pushed, **keys, forcing=forcing).run(),
    )
    assert (idle.engine, idle.notes, list(idle.estimates)) == (
        "compiled",
        (),
        list(plain.estimates),
    )


def test_a_forcing_with_no_effect_is_refused():
    with pytest.raises(tams.InputError, match="changes neither the drift nor the noise"):
        tams.Job(pushed, **AT_FOUR, forcing={"idle": {"times": [0, 4], "values": [0, 1]}}).run()
