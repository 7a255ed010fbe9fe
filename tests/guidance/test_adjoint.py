"""The adjoint against finite differences."""

from dataclasses import dataclass

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.guidance import forced
from tams_hpc.guidance.searches import instanton_search
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions

TIGHT = "stepping.solver_tolerance=1e-11"


@dataclass
class Multiplicative(AllenCahn):
    """Noise that depends on the state, and a coordinate of the user's."""

    def noise(self, state):
        u = self.grid.owned(state, "u")
        self._noise = self.grid.matrix([tams.Term("u", "u", (0,), 1 + u / 2)], self._noise)
        return self._noise

    def coordinate(self, state):
        return (state.sum() + state.dot(state) / 4) / self.cells


def setup_of(model, compiled=False, **keys):
    settings = settings_for(model, solver_tolerance=1e-11, **keys)
    return problem_of(settings, MPI.COMM_WORLD, None, compiled)


def final_coordinate(setup, runner, noise):
    start, steps = runner.stepper.pack(setup.states["A"])[None], np.array([len(noise)])
    plan = SegmentOptions(len(noise), SaveAt.END, keep_states=False, tilt=noise, noise_scale=0.0)
    (result,) = runner.run(Noise(0, 0, 0), start, PathPoints.origins(1), np.array([0]), steps, plan)
    return result.points.scores[0]


def check_gradient(setup, size=1.0):
    runner, steps = setup.runner(setup.full_stepper()), setup.settings.last_step
    noise, nudge = np.random.default_rng(1).normal(size=(2, steps, runner.stepper.noise_size))
    noise *= size
    gradient = instanton_search(setup).gradient(noise, steps)
    for direction in nudge, gradient / np.linalg.norm(gradient):
        up, down = (final_coordinate(setup, runner, noise + h * direction) for h in (1e-3, -1e-3))
        assert np.vdot(gradient, direction) == pytest.approx((up - down) / 2e-3, rel=1e-4)
    return gradient


@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("compiled", [False, True])
def test_sde_with_state_dependent_noise(theta, compiled):
    model = tams.SDE(
        drift=lambda x: np.array([x[0] - x[0] ** 3 + x[1], -2 * x[1] + 0.3 * (1 - x[0] ** 2)]),
        noise=lambda x: np.array([[0.3, 0.1 * x[1], 0.0], [0.2 * x[0], 0.4, 0.1]]),
        start=[-1, 0],
        end=[1, 0],
    )
    check_gradient(setup_of(model, compiled, horizon=1.0, step=0.05, theta=theta))


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_compiled_sde_in_mixed_units(is_diagonal):
    units = np.array([1e9, 1e-7])

    def drift(x):
        u, v = x / units
        return units * np.array([v - u**3 - u, np.sin(u) - v])

    def noise(x):
        return 0.3 * units + 0.2 * x

    given = noise if is_diagonal else np.outer(units, [0.1, 0.2, 0.3])
    model = tams.SDE(drift, given, [0, 0], coordinate=lambda x: (x / units).sum())
    check_gradient(setup_of(model, True, horizon=1.0, step=0.1, level=9.0))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", [AllenCahn, Multiplicative])
def test_distributed_model(kind):
    check_gradient(setup_of(kind(cells=6), horizon=0.5, step=0.1))


@pytest.mark.ranks(1, 2)
def test_ocean_with_its_algebraic_equations(make_setup):
    check_gradient(make_setup("amoc", "model.beta=0.22", "event.horizon=12.0", TIGHT), size=10)


@pytest.mark.parametrize("theta", [0.5, 1.0])
def test_ocean_kernel(make_setup, theta):
    keys = "model.beta=0.22", "event.horizon=60.0", f"stepping.theta={theta}", TIGHT
    setup = make_setup("amoc", *keys, compiled=True)
    stepper = setup.full_stepper()
    assert stepper.adjoint(stepper.pack(setup.states["C"]), setup.states["B"].array.copy())
    check_gradient(setup, size=5)


@pytest.mark.ranks(1, long=[2])
@pytest.mark.parametrize("steps", [1, 8, 9, 11])
def test_checkpoints_give_the_same_gradient(monkeypatch, steps):
    setup = setup_of(AllenCahn(cells=4), horizon=0.1 * steps, step=0.1)
    noise = np.random.default_rng(2).normal(size=(steps, 4))
    whole = instanton_search(setup).gradient(noise, steps)
    monkeypatch.setattr(forced, "PATH_BYTES", 0)
    np.testing.assert_allclose(instanton_search(setup).gradient(noise, steps), whole, rtol=1e-7)


def test_checkpoints_hold_few_states(monkeypatch, make_setup):
    monkeypatch.setattr(forced, "PATH_BYTES", 0)
    setup = make_setup("double_well", compiled=True)
    paths = forced.ForcedPaths(setup.runner(setup.full_stepper()), setup.states["A"], 10_000)
    held = [len(states) for _, states in paths.backward(np.zeros((0, 2)), 10_000)]
    assert sum(held) == 10_001
    assert max(held) <= 102
