"""`SDE` and `estimate` as a user meets them."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from exact import Chain, assert_agrees, outcomes, position, well
from mpi4py import MPI
from support import expecting
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from benchmarks.harness.problems import settings_for
from tams_hpc.model.functions import SlowModelWarning
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.theta import Scheme, ThetaSolver
from tams_hpc.system.system import System

pytestmark = expecting("a transition lasts", "passing the level")

KEYS = {
    "horizon": 1.0,
    "level": -0.5,
    "step": 0.1,
    "theta": 0.0,
    "trajectories": 8,
    "realizations": 2,
}
SLOPE = np.array([[-1.0, 3.0], [-2.0, -40.0]])
MATRIX = np.array([[0.3, 0.0, 0.1], [0.2, 0.5, 0.0]])


def linear(x):
    return SLOPE @ x + 1.0


def slope(x):
    return SLOPE


def swelling(x):
    return MATRIX * (1 + x[0] ** 2)


@pytest.mark.parametrize("engine", ["compiled", "petsc"])
@pytest.mark.parametrize(
    ("noise", "theta", "jacobian"),
    [(0.3, 0.0, None), ([0.3, 0.1], 0.5, None), (MATRIX, 1.0, slope), (swelling, 0.3, None)],
    ids=["number", "vector", "matrix", "function"],
)
def test_a_path_is_the_theta_recursion_on_its_keyed_noise(engine, noise, theta, jacobian):
    model = tams.SDE(linear, noise, [0.0, 0.0], coordinate=position, jacobian=jacobian)
    keys = {"horizon": 20.0, "level": 0.6, "step": 0.04, "theta": theta, "solver_tolerance": 1e-10}
    result = tams.estimate(
        model, **keys, engine=engine, method="monte_carlo", trajectories=1, realizations=1,
        keep_paths=1, path_states=True, seed=5,
    )  # fmt: skip
    states, x = result.paths[0].states, np.zeros(2)
    stream = Noise(5, settings_for(model, **keys).model.parameter_hash, 0)
    assert result.engine == engine
    assert len(states) > 5
    for number, found in enumerate(states[1:]):
        g = np.asarray(noise(x) if callable(noise) else noise)
        g = g if g.ndim == 2 else np.eye(2) * g
        push = 0.2 * g @ stream.normals(0, number * g.shape[1], g.shape[1])
        known = x + 0.04 * ((1 - theta) * SLOPE @ x + 1.0) + push
        x = np.linalg.solve(np.eye(2) - 0.04 * theta * SLOPE, known)
        assert found == pytest.approx(x, abs=1e-8)


@pytest.mark.parametrize("jacobian", [None, slope, lambda x: np.asfortranarray(SLOPE)])
def test_the_jacobian_is_not_transposed(jacobian):
    model = tams.SDE(linear, 1.0, [0.0, 0.0], jacobian=jacobian).on(MPI.COMM_SELF)
    assert model.jacobian(model.dm.createGlobalVec())[:, :] == pytest.approx(SLOPE)


@pytest.mark.parametrize("method", ["tams", "monte_carlo", "gpa", "ams"])
def test_every_estimator_gives_the_same_on_both_engines(method):
    model = tams.SDE(well, 0.6, -1.0, coordinate=position)
    compiled, petsc = (
        tams.estimate(model, **KEYS, method=method, engine=e) for e in ("compiled", "petsc")
    )
    assert any(outcomes(compiled))
    assert outcomes(petsc) == pytest.approx(outcomes(compiled), rel=1e-6)


def test_a_drift_that_numba_cannot_compile_runs_with_one_note():
    def drift(x):
        return well(x) * scipy.linalg.det(np.eye(1))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        slow = tams.estimate(tams.SDE(drift, 0.6, -1.0, coordinate=position), **KEYS)
    notes = [str(each.message) for each in caught if each.category is SlowModelWarning]
    assert len(notes) == 1
    assert "Numba cannot compile the drift" in notes[0]
    fast = tams.estimate(tams.SDE(well, 0.6, -1.0, coordinate=position), **KEYS)
    assert list(slow.estimates) == list(fast.estimates)


@pytest.mark.filterwarnings("error::tams_hpc.model.functions.SlowModelWarning")
def test_helpers_and_default_arguments_are_compiled_too():
    model = tams.SDE(lambda x, gain=1.0: gain * well(x), 0.6, -1.0, coordinate=position)
    plain = tams.SDE(well, 0.6, -1.0, coordinate=position)
    assert list(tams.estimate(model, **KEYS).estimates) == list(
        tams.estimate(plain, **KEYS).estimates
    )


def test_a_changed_constant_is_not_served_from_old_code():
    push = 0.0

    def drift(x):
        return x * 0.0 + push

    model = tams.SDE(drift, 0.0, -1.0, coordinate=position)
    assert tams.estimate(model, **KEYS).mean == 0
    push = 1.0
    assert tams.estimate(model, **KEYS).mean == 1


def nan_beyond(x):
    return x * np.nan if x[0] > -0.55 else x * 0.0 + 1.0


def short_beyond(x):
    return np.ones(2 if x[0] > -0.55 else 1)


def raising_beyond(x):
    if x[0] > -0.55:
        raise ArithmeticError("too warm")
    return np.ones(1)


@pytest.mark.parametrize("engine", ["compiled", "petsc"])
@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (nan_beyond, "not finite"),
        (short_beyond, r"shape \(2,\), not \(1,\)"),
        (raising_beyond, "too warm"),
    ],
)
def test_a_failing_drift_names_the_realization_and_the_time(engine, drift, cause):
    model = tams.SDE(drift, 0.0, -1.0, coordinate=position)
    with pytest.raises(tams.TamsError, match=f"realization 0, at time 0.5: .*{cause}"):
        tams.estimate(model, **KEYS | {"level": 0.9, "engine": engine})


def test_a_failing_score_or_coordinate_does_too():
    def score(x, time):
        if time > 0.25:
            raise KeyError("late")
        return x[0]

    model = tams.SDE(well, 0.01, -1.0, coordinate=position)
    with pytest.raises(tams.ModelError, match=r"realization 0, at time 0.3: .*KeyError"):
        tams.estimate(model, **KEYS, score=score)
    with pytest.raises(
        tams.SolverError, match="at time 0: the reaction coordinate is not a finite"
    ):
        tams.estimate(model, **KEYS, coordinate=lambda x: np.sqrt(x[0]))


def test_an_explicit_step_that_blows_up_is_an_error():
    with pytest.raises(tams.InputError, match="unstable"):
        tams.estimate(tams.SDE(well, 0.1, -5.0, 1.0), horizon=100.0, step=1.0, theta=0.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda x: x[:1], 1.0, [0, 0], [1, 1]), r"time 0: .* shape \(1,\), not \(2,\)"),
        ((lambda x: x / 0, 1.0, [0, 0], [1, 1]), "drift is not finite at the start"),
        ((well, [1, 2, 3], [0, 0], [1, 1]), r"noise has shape \(3,\)"),
        ((well, 1.0, [0, 0], [1]), "end has 1 entries"),
        ((well, 1.0, [0, np.nan], [1, 1]), "finite numbers"),
        ((None, 1.0, 0, 1), "drift must be a function"),
        ((well, 1.0, 0), "needs an end state B, or a coordinate"),
        ((well, 1.0, 1, 1), "A and B are the same"),
    ],
)
def test_mistakes_are_named_before_any_work(arguments, message):
    with pytest.raises(tams.InputError, match=message):
        tams.estimate(tams.SDE(*arguments), **KEYS)


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(tams.InputError, match="did you mean 'trajectories'"):
        tams.estimate(tams.SDE(well, 1.0, -1, 1), **KEYS, trajectorys=3)


@pytest.mark.long(but=1, most=2)
@pytest.mark.ranks(2, 3, all=[4])
@pytest.mark.parametrize("group", [1, 2, 4])
@pytest.mark.parametrize(
    "keys", [{}, {"storage": "ancestors"}, {"method": "gpa"}, {"method": "ams"}], ids=str
)
def test_every_rank_gets_the_result_of_one_rank(world, group, keys):
    model = tams.SDE(well, 0.6, -1.0, coordinate=position)
    keys = KEYS | keys | {"realizations": 5, "discard": 3, "keep_paths": 1}
    shared = tams.estimate(model, **keys, ranks_per_realization=group)
    alone = tams.estimate(model, **keys, comm=MPI.COMM_SELF)
    np.testing.assert_array_equal(outcomes(shared), outcomes(alone))
    assert shared.steps == alone.steps
    assert list(shared.paths[-1].diagnostics["x0"]) == list(alone.paths[-1].diagnostics["x0"])


@pytest.mark.ranks(3, all=[4])
@pytest.mark.usefixtures("unchecked")
def test_a_spread_model_gives_the_result_of_one_rank(world):
    model = AllenCahn(cells=7, noise_strength=1.2)
    keys = {"horizon": 1.0, "step": 0.2, "level": 0.5, "trajectories": 5, "realizations": 2}
    spread = tams.estimate(model, **keys, storage="replay", ranks_per_realization=4)
    alone = tams.estimate(model, **keys, comm=MPI.COMM_SELF)
    assert spread.engine == "petsc"
    assert list(spread.estimates) == list(alone.estimates)
    assert spread.realizations[0].levels == pytest.approx(alone.realizations[0].levels, abs=1e-6)


def test_allen_cahn_in_one_cell_is_the_double_well():
    exact = Chain(noise=1.0, level=0.0, step=0.25, theta=1.0).probability(horizon=0.75)
    keys = {"horizon": 0.75, "step": 0.25, "theta": 1.0, "level": 0.0, "method": "monte_carlo"}
    model = AllenCahn(cells=1, noise_strength=1.0)
    result = tams.estimate(
        model, **keys, coordinate=lambda u: u.sum(), trajectories=1000, realizations=1
    )
    assert_agrees(result, exact, precision=0.12)


def test_the_last_resort_finds_a_root_far_from_the_start():
    """x - 3 (x - x³) + 4.5 = 0.6 has one root, beyond two turning points."""
    model = tams.SDE(lambda x: x - x**3 - 1.5, 0.0, 0.6).on(MPI.COMM_SELF)
    solver = ThetaSolver(System(model), Scheme(3.0, 1.0, 1e-9), model.find_states(None)["A"])
    solver._prepare(0)
    solver._settle(solver.fallbacks[0])
    (root,) = (x.real for x in np.roots([3, 0, -2, 3.9]) if abs(x.imag) < 1e-9)
    assert solver.state.array_r[0] == pytest.approx(root, abs=1e-8)
