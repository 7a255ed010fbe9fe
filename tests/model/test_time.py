"""The model gets the time that its author meant."""

from decimal import Decimal
from functools import partial

import numpy as np
import pytest
from exact import position

import tams_hpc as tams
from tams_hpc.clock import Clock
from tams_hpc.compiling.time_argument import takes_time

CALM = {"horizon": 0.9, "step": 0.3, "theta": 0.0, "method": "monte_carlo", "at_horizon": True}
CALM |= {"trajectories": 1, "realizations": 1, "keep_paths": 1, "level": -1.0}


def end_of(model, **keys):
    return tams.estimate(model, **CALM | keys).paths[0].diagnostics["x0"][-1]


def by_keyword(x, *, time):
    return time + 0 * x


@pytest.mark.long(but=2, most=5)
@pytest.mark.filterwarnings("ignore:Numba cannot")
@pytest.mark.parametrize("engine", ["compiled", "petsc"])
@pytest.mark.parametrize(
    "drift",
    [
        lambda x, t=0.0: t + 0 * x,
        lambda t, x: t + 0 * x,
        lambda x, gain=1.0, time=0.0: gain * time + 0 * x,
        lambda x, now: now + 0 * x,
        by_keyword,
        partial(lambda gain, t, x: gain * t + 0 * x, 1.0),
    ],
    ids=["default", "first", "third", "any second", "keyword", "partial"],
)
def test_each_way_to_take_the_time(drift, engine):
    model = tams.SDE(drift, 0.0, 0.0, coordinate=position)
    assert end_of(model, engine=engine) == pytest.approx(0.3 * (0 + 0.3 + 0.6))


def test_a_coordinate_may_take_it_first():
    model = tams.SDE(np.negative, 0.0, 0.0, coordinate=lambda t, x: x[0] + t)
    with pytest.warns(UserWarning, match="Numba cannot"):
        assert tams.estimate(model, **CALM | {"level": 0.8}).mean == 1


@pytest.mark.parametrize(
    "function", [lambda t: t, lambda t, gain=1.0: t, lambda _, y: y, lambda x, y: x]
)
@pytest.mark.parametrize("role", ["drift", "noise", "coordinate"])
def test_arguments_that_could_be_mixed_up_are_refused_by_name(function, role):
    parts = {"drift": np.negative, "noise": 1.0, "start": 0.0, "coordinate": position}
    with pytest.raises(tams.InputError, match=rf"the {role} takes .*f\(x, t\) or f\(t, x\)"):
        tams.SDE(**parts | {role: function})


def test_a_function_that_ignores_or_has_fixed_its_time_does_not_change():
    unchanging = lambda t, x: -x, lambda x, t=0.0: -x, partial(lambda x, t: t * x, t=2.0)
    assert not any(map(takes_time, unchanging))
    assert takes_time(lambda t, x: [t * each for each in x])


@pytest.mark.parametrize("seed", range(5))
def test_times_are_decimal_multiples_and_end_at_the_horizon(seed):
    random = np.random.default_rng(seed)
    for _ in range(50):
        step = Decimal(int(random.integers(1, 1000))).scaleb(int(random.integers(-7, 4)))
        steps, horizon = np.arange(random.integers(2, 500)), random.uniform(0.1, 10)
        meant = [float(n * step) for n in steps.tolist()]
        assert Clock.of(float(step), meant[-1]).times(steps).tolist() == meant
        assert Clock.of(horizon / steps[-1], horizon).at(steps[-1]) == horizon
    assert Clock.of(1 / 365).at(730) == 2


@pytest.mark.parametrize("engine", ["compiled", "petsc"])
def test_a_pulse_of_one_step_and_a_table_up_to_the_horizon(engine):
    def drift(x, t):
        return (1.0 if 0.9 <= t < 1.2 else 0.0) + (np.nan if t > 2.1 else 0.0) + 0 * x

    model = tams.SDE(drift, 0.0, 0.0, coordinate=position)
    for theta in 0.0, 0.5:
        assert end_of(model, horizon=2.1, engine=engine, theta=theta) == pytest.approx(0.3)


class Stopwatch(tams.Simulator):
    def start(self, rng):
        return rng.random()

    def advance(self, state, time, step, rng):
        return rng.random() + (time == 0.9)

    def coordinate(self, time, state):
        return state - 2 * (time != 1.2)


def test_a_simulator_gets_those_times_too():
    keys = CALM | {"horizon": 1.2, "level": 1.0, "keep_paths": 0}
    assert tams.Job(Stopwatch(), **keys).run()[0].mean == 1
