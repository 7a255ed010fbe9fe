"""A method that does not suit is refused, and one that does is left in peace."""

from dataclasses import dataclass

import numpy as np
import pytest
from exact import position, well
from support import expecting
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams

pytestmark = expecting(".* hit the iteration cap", "Numba cannot compile", ".* declined")

FEW = {"level": 0.5, "step": 0.1, "theta": 0.0, "trajectories": 4, "realizations": 1}


def notes(model, **keys):
    return " ".join(tams.estimate(model, **FEW | {"max_iterations": 1} | keys).notes)


def refusal(model, **keys):
    try:
        assert notes(model, **keys) == ""
    except tams.InputError as error:
        return str(error)
    return ""


def forced(slopes, gain):
    """A double well that is tilted by the first of two more unknowns, which are linear."""
    slopes = np.array(slopes, float)

    def drift(x):
        rates = slopes[:, 0] * x[1] + slopes[:, 1] * x[2] + slopes[:, 2]
        return x[0] - x[0] ** 3 + gain * x[1], rates[0], rates[1]

    return drift


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("drift", "noise", "start", "is_stationary"),
    [
        (forced([[0, 0, 1], [0, 0, 0]], 1e-3), 0.0, 0.0, False),
        (forced([[0, 0, 1e-12], [0, 0, 0]], 1e9), 0.0, 0.0, False),
        (forced([[0, 0.05, 0], [-0.05, 0, 0]], 0.1), 0.0, 1.0, False),
        (forced([[0, 0, 0], [0, 0, 0]], 0.01), 1.0, 0.0, False),
        (forced([[-1, 0, 0], [0, 0, 0]], 0.1), 1.0, 1.0, True),
    ],
    ids=["ramp", "ramp in other units", "periodic", "random walk", "red noise"],
)
def test_ams_is_refused_if_the_model_is_not_stationary(drift, noise, start, is_stationary):
    model = tams.SDE(drift, [0.18, noise, 0], [-1, start, 0], coordinate=position)
    said = refusal(model, horizon=200.0, method="ams", theta=0.5)
    assert ("not stationary" in said) == ('method = "tams"' in said) == (not is_stationary)
    assert notes(model, horizon=200.0, theta=0.5) == ""


@pytest.mark.parametrize("keys", [{"method": "lines"}, {"score": "adjoint"}], ids=str)
@pytest.mark.parametrize(("horizon", "is_long"), [(5.0, False), (15.0, True)])
def test_guided_methods_say_when_the_horizon_is_long(keys, horizon, is_long):
    """At 15 the most likely path fills the horizon, by lingering at the saddle."""
    model = tams.SDE(well, 0.2, -1.0, coordinate=position)
    said = tams.estimate(model, horizon=horizon, **FEW | keys).reason
    assert ("times as long as a transition" in said) == ("declined" in said) == is_long


@pytest.mark.long(but=1, most=3)
@pytest.mark.parametrize(
    ("slopes", "theta", "step", "factor"),
    [
        ([[-50, 0], [0, -1]], 0.0, 0.05, 1.5),
        ([[-50, 0], [0, -1]], 0.0, 0.025, None),
        ([[-200, 0], [0, -1]], 0.25, 0.05, 6.5 / 3.5),
        ([[-200, 0], [0, -1]], 0.5, 0.05, None),
        ([[-0.1, 10], [-10, -0.1]], 0.0, 0.05, np.hypot(0.995, 0.5)),
        ([[2, 0], [0, -1]], 0.0, 0.05, None),
    ],
)
def test_an_unstable_explicit_step_is_named(slopes, theta, step, factor):
    model = tams.SDE(np.array(slopes, float).dot, 0.5, [0.01, 0], coordinate=position)
    try:
        said = notes(model, horizon=2.0, theta=theta, step=step)
    except tams.InputError as error:
        said = str(error)
    assert ("time step is unstable" in said) == (factor is not None)
    assert factor is None or f"by {factor:.5g}," in said
    assert factor is None or "theta = 0.5" in said


@pytest.mark.ranks(1, all=[3])
@pytest.mark.parametrize(("step", "is_unstable"), [(0.0012, True), (0.0009, False)])
def test_so_it_is_for_a_field(world, step, is_unstable):
    """Its limit is 2 / (4 κ cells² + 2), about 0.001."""
    keys = {"method": "monte_carlo", "trajectories": 1, "ranks_per_realization": world.size}
    said = refusal(AllenCahn(cells=100, noise_strength=0.01), horizon=8 * step, step=step, **keys)
    assert ("time step is unstable" in said) == is_unstable


@pytest.mark.parametrize("start", [1.0, lambda random: random.normal(1, 0.1, 1)])
def test_a_start_in_b_is_refused(start):
    model = tams.SDE(well, 0.3, start, coordinate=position)
    assert "already in B" in refusal(model, horizon=1.0, level=-0.5)
    assert notes(model, horizon=1.0, level=1.5) == ""


def test_a_forgotten_level_is_refused_only_for_a_coordinate_of_the_users():
    keys = {"horizon": 0.2, "step": 0.1, "realizations": 1}
    with pytest.raises(tams.InputError, match=r"needs an \[event\] level"):
        tams.estimate(tams.SDE(well, 0.3, -1.0, coordinate=position), **keys)
    assert tams.estimate(tams.SDE(well, 0.3, -1.0, 1.0), **keys).notes == ()


@dataclass
class Fussy(AllenCahn):
    """The last rank refuses states near the saddle, which these short paths never visit."""

    def residual(self, state, out):
        super().residual(state, out)
        if self.comm.rank == self.comm.size - 1 and abs(state.array_r).max() < 0.5:
            raise ValueError("out of range")


@pytest.mark.ranks(1, long=[2])
def test_a_model_may_refuse_the_states_that_only_the_checks_visit(world):
    keys = {"method": "monte_carlo", "theta": 1.0, "ranks_per_realization": world.size}
    assert notes(Fussy(noise_strength=0.01), horizon=0.2, **keys) == ""
