"""The most likely path against known ones, and what is built on it."""

import gc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.stats import norm
from support import JOBS, sets, tams_json
from support import tams as command
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.guidance import adjoint
from tams_hpc.guidance import routes as guidance
from tams_hpc.guidance.routes import tipping_ratio
from tams_hpc.guidance.score import FOR_RECORDS
from tams_hpc.linalg.shifted import ShiftedSolver
from tams_hpc.projection.path_basis import tilted_states
from tams_hpc.stepping.stepper import CompiledStepper


def set_up(model, compiled=False, folder=None, **keys):
    return problem_of(settings_for(model, **keys), MPI.COMM_WORLD, folder, compiled)


def decay(noise=0.3, start=0.0, rest=0.0, coordinate=lambda x: x[0], **keys):
    model = tams.SDE(lambda x: rest - x, noise, [start], coordinate=coordinate)
    return set_up(model, **{"horizon": 1.0, "step": 0.1, "level": 1.0} | keys)


def check_score(setup, stepper):
    """On the path, ξ is -s but for the floor under s. At A, the score never rises."""
    (path, *others), score = guidance.instantons(setup), guidance.adjoint_score(setup, stepper)
    total, at_start = path.noise_norm**2, []
    for step, state in zip(path.steps, path.states, strict=True):
        if (left := (path.noise[step:] ** 2).sum()) > FOR_RECORDS.spent * total:
            stepper.load(stepper.pack(state))
            expected = norm.logcdf(-left / np.sqrt(left + FOR_RECORDS.least_variance * total))
            excess = score.value(stepper, step) - expected
            assert excess > -1e-6
            assert excess < 1e-6 or others  # another route may score higher
            stepper.load(stepper.pack(path.states[0]))
            at_start.append(score.value(stepper, step))
    assert len(at_start) > 3
    assert (np.diff(at_start) < 1e-6).all()


@pytest.mark.parametrize("seed", range(4))
def test_linear_model_has_the_analytic_path(seed):
    random, steps, step = np.random.default_rng(seed), 20, 0.1
    matrix, noise = random.normal(size=(3, 3)) - 2 * np.eye(3), random.normal(size=(3, 2))
    target, theta = random.normal(size=3), (0.0, 0.5, 0.7, 1.0)[seed]
    model = tams.SDE(lambda x: matrix @ x, noise, np.zeros(3), coordinate=lambda x: target @ x)
    setup = set_up(model, horizon=steps * step, step=step, theta=theta, level=2.0)
    (path,) = guidance.instantons(setup)

    inverse = np.linalg.inv(np.eye(3) - theta * step * matrix)
    onward = inverse @ (np.eye(3) + (1 - theta) * step * matrix)
    reach = [target @ np.linalg.matrix_power(onward, k) for k in reversed(range(steps))]
    gains = np.sqrt(step) * np.array(reach) @ inverse @ noise
    exact = 2.0 * gains / (gains**2).sum()
    assert path.noise_norm == pytest.approx(np.linalg.norm(exact), rel=1e-4)
    assert np.linalg.norm(path.noise - exact) < 0.011 * path.noise_norm


@pytest.mark.long(most=1)
@pytest.mark.parametrize("horizon", [20.0, 60.0])
def test_long_horizon_gives_the_barrier(make_setup, horizon):
    """In a gradient system, |z*|²/2 tends to 2 ΔV / noise²."""
    setup = make_setup("double_well", f"event.horizon={horizon}", compiled=True)
    assert guidance.instantons(setup)[0].noise_norm == pytest.approx(10**0.5, rel=2e-3)


@pytest.mark.long
def test_ocean(make_setup):
    setup = make_setup("amoc", "model.beta=0.22", compiled=True)
    (path,) = guidance.instantons(setup)
    assert path.noise_norm == pytest.approx(1.120, rel=0.01)  # an independent implementation
    assert not setup.notes
    check_score(setup, setup.full_stepper())


def test_projected_ocean_takes_its_paths_from_the_kernel(make_setup):
    setup = make_setup("amoc", "model.beta=0.22", "stepping.engine='projected'")
    states = list(x for n in range(6) for x in tilted_states(setup, n, 6, 10))
    assert 6 * 5 < len(states) <= 6 * 11
    assert min(setup.system.diagnostics(x)["psi_min"] for x in states) < -8
    check_score(setup, setup.full_stepper())


def test_stiff_allen_cahn_tips_like_one_cell():
    keys = {"horizon": 2.0, "step": 0.25, "level": 0.6}
    setup = set_up(AllenCahn(cells=6, kappa=1.0), **keys)
    cell = set_up(tams.SDE(lambda x: x - x**3, 0.35, [-1.0], [1.0]), **keys)
    found, expected = (guidance.instantons(each)[0] for each in (setup, cell))
    assert found.noise_norm == pytest.approx(expected.noise_norm, rel=1e-3)
    check_score(setup, setup.full_stepper())


def test_score_on_a_kernel_that_rescales_its_state(make_setup):
    setup = make_setup("double_well", compiled=True)
    kernel = setup.system.kernel(0.01, 0.0, 1e-6)
    scaled = replace(kernel, pack=lambda x: 2 * x, unpack=lambda x: x / 2)
    check_score(setup, CompiledStepper(setup.system, setup.scheme, setup.states["A"], scaled))


def test_search_leaves_a_ridge_and_finds_both_routes():
    """On this ring the straight way through the centre is stationary, and no minimum."""
    model = tams.SDE(
        lambda x: 4 * x * (1 - x[0] ** 2 - x[1] ** 2) - np.array([0, x[1]]), 0.3, [-1, 0], [1, 0]
    )
    setup = set_up(model, compiled=True, horizon=5.0, step=0.05, theta=0.0, level=0.9)
    routes = guidance.instantons(setup)
    sides = sorted(max((x[1] for x in route.states), key=abs) for route in routes)
    assert sides == pytest.approx([-(0.75**0.5), 0.75**0.5], abs=0.02)  # the two saddles
    check_score(setup, setup.full_stepper())


def test_faint_noise_needs_no_hint():
    (faint,), (usual,) = (guidance.instantons(decay(noise)) for noise in (3e-6, 0.3))
    assert faint.noise_norm == pytest.approx(1e5 * usual.noise_norm, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "why"), [({"start": 2.0}, "already in B"), ({"rest": 5.0}, "with no noise")]
)
def test_path_that_needs_no_noise(keys, why, tmp_path):
    setup = decay(folder=tmp_path, **keys)
    assert guidance.instantons(setup)[0].noise_norm == 0
    assert guidance.adjoint_score(setup, setup.full_stepper()) is None
    assert tipping_ratio(setup, setup.full_stepper()) == 1
    (note,) = setup.notes
    assert why in note


@pytest.mark.parametrize("keys", [{"noise": 0.0}, {"coordinate": lambda x: np.tanh(x[0]) / 2}])
def test_level_out_of_reach(keys):
    with pytest.raises(tams.InputError, match=r"\[event\] level = 1 was not reached"):
        guidance.instantons(decay(**keys))


def test_trial_noise_may_leave_the_domain_of_the_model():
    def drift(x):
        if x[0] < -0.8:  # where the look for a second route goes
            raise ValueError("out of range")
        return -x

    model = tams.SDE(drift, 0.5, [0.0], coordinate=lambda x: x[0])
    (path,) = guidance.instantons(set_up(model, horizon=1.0, step=0.1, level=1.0))
    assert path.noise_norm == pytest.approx(guidance.instantons(decay(0.5))[0].noise_norm, 1e-4)


def test_the_likelier_of_two_close_routes_comes_first():
    """Either of two like chains may pass the level, and the second has 2% further to go."""
    model = tams.SDE(lambda x: -x, 1.0, [0.0, 0.0], coordinate=lambda x: max(x[0], 0.98 * x[1]))
    path = tams.Job(model, horizon=1.0, step=0.1, theta=0.0, level=3.0).path()
    assert path.noise_norm == pytest.approx(3 / np.sqrt(0.1 * (1 - 0.9**20) / 0.19), rel=1e-4)


def test_left_out_derivative_is_noted(monkeypatch):
    monkeypatch.setattr(adjoint, "MOST_DIFFERENCED", 0)
    setup = decay(noise=lambda x: 0.3 + x[0] ** 2)
    guidance.instantons(setup)
    assert "leaves its derivative out" in setup.notes[0]


@pytest.mark.parametrize(("factor", "ratio"), [(1, 1), (0.8, 1.25), (5, 0.2), (0.1, np.inf)])
def test_tipping_ratio_of_a_stepper_with_other_noise(factor, ratio):
    other = decay(noise=0.3 * factor).full_stepper()
    assert tipping_ratio(decay(), other) == pytest.approx(ratio, rel=1e-4)


@pytest.mark.long
def test_command_stores_and_draws_a_path_that_run_reuses(tmp_path):
    job = JOBS / "double_well.toml", "--out", tmp_path, "-n", 1
    found = tams_json("path", *job)
    assert found["arrival_time"] == 5.0
    with h5py.File(found["file"]) as file:
        state = np.array([-1.0, 0.0])
        for normals in file["noise"][:]:
            state += 0.01 * np.array([state[0] - state[0] ** 3, -2 * state[1]])
            state += np.sqrt(0.01 * 0.1) * normals
        assert file["states"][-1] == pytest.approx(state)
        assert file["series/coordinate"][-1] == pytest.approx(0.95, abs=1e-4)
        assert np.linalg.norm(file["noise"]) == pytest.approx(found["noise_norm"])
    assert {"path.png", "path_states.pdf"} < {each.name for each in tmp_path.iterdir()}
    done = command("run", *job, *sets("sampling.method=importance", "sampling.realizations=2"))
    assert done.returncode == 0, done.stderr
    assert "most likely path" not in done.stderr


def test_the_solvers_of_a_search_are_freed_once_it_has_ended(monkeypatch):
    def solvers():
        return sum(type(each) is ShiftedSolver for each in gc.get_objects())

    monkeypatch.setattr("tams_hpc.linalg.linear._WORTH_TRIMMING", 0)
    setup = decay(step=0.5)
    gc.collect()
    gc.disable()
    try:
        before = solvers()
        assert guidance.instantons(setup)
        assert solvers() == before
    finally:
        gc.enable()
