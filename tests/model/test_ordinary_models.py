"""Models as people write them: sparse noise, jumps in the drift, children of a generator."""

import numpy as np
import pytest
import scipy.sparse
from exact import Chain, assert_agrees, position, well
from scipy.stats import norm

import tams_hpc as tams

FEW = {"horizon": 1.0, "step": 0.1, "method": "monte_carlo", "trajectories": 30, "realizations": 1}


def first_path(model, **keys):
    """Its states, up to the horizon."""
    keys = FEW | {"level": -1e9, "at_horizon": True, "trajectories": 1} | keys
    return tams.Job(model, **keys, keep_paths=1, path_states=True).run()[0].paths[0].states


@pytest.mark.long(but=6)
@pytest.mark.filterwarnings("ignore:Numba cannot")
@pytest.mark.parametrize("engine", ["compiled", "petsc"])
@pytest.mark.parametrize("size", [3, 250])
@pytest.mark.parametrize("varies", [False, True])
def test_a_sparse_noise_gives_the_paths_of_the_dense_one(size, varies, engine):
    matrix = scipy.sparse.diags([1.0, 0.5], [0, -1], (size, size - 1))

    def path(form):
        def noise(x):
            return form(scipy.sparse.diags(x) @ matrix + matrix.multiply(matrix == 1))

        given = noise if varies else form(matrix)
        model = tams.SDE(lambda x: -x, given, np.zeros(size), coordinate=position)
        return first_path(model, engine=engine, theta=0.0)

    sparse = path(scipy.sparse.coo_array)
    assert sparse == pytest.approx(path(lambda each: each.toarray()))
    assert sparse[-1, :-1].all()


def friction(x):
    return -np.sign(x)


@pytest.mark.long(but=1, most=1)
@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
def test_dry_friction(theta):
    model = tams.SDE(friction, 0.5, 0.0, coordinate=position)
    keys = {"horizon": 1.0, "step": 0.01, "level": 0.8, "realizations": 20}
    result = tams.estimate(model, **keys, theta=theta)
    exact = Chain(0.5, 0.8, 0.01, drift=friction, bottom=-1.5).probability(1.0, start=0.0)
    assert_agrees(result, exact, precision=0.08, slack=0.15 * theta)
    assert result.warnings == []
    assert sum(each.rescued_steps for each in result.realizations) < 1e-4 * result.steps


@pytest.mark.parametrize("engine", ["compiled", "petsc"])
def test_an_implicit_step_ends_on_the_jump(engine):
    """x - y slides to zero and stays, while x + y decays."""

    def drift(x):
        return -x + np.sign(x[0] - x[1]) * np.array([-1.0, 1.0])

    model = tams.SDE(drift, 0.0, [1.0, 0.5], coordinate=position)
    x, y = first_path(model, engine=engine, theta=1.0).T
    assert x + y == pytest.approx(1.5 / 1.1 ** np.arange(11), abs=1e-4)
    assert x[3:] == pytest.approx(y[3:], abs=1e-4)


@pytest.mark.parametrize("role", ["drift", "noise"])
@pytest.mark.parametrize("theta", [0.0, 0.5])
def test_the_root_of_a_negative_number_is_named_with_its_state(role, theta):
    parts = {"drift": well, "noise": 2.0, role: lambda x: 2 * np.sqrt(x)}
    model = tams.SDE(**parts, start=0.1, coordinate=position)
    with pytest.raises(tams.SolverError, match=rf"the {role} is not finite at the state \[-"):
        tams.estimate(model, **FEW, level=50.0, theta=theta)


class Coupled(tams.Simulator):
    def start(self, rng):
        return 0.0

    def advance(self, x, time, step, rng):
        (air,), (sea,) = rng.spawn(1), rng.spawn(1)
        return x + air.standard_normal() + 0.5 * sea.spawn(1)[0].standard_normal()

    def coordinate(self, x, time):
        return x


@pytest.mark.ranks(1, long=[3])
def test_a_simulator_may_spawn_generators():
    keys = {"horizon": 2.0, "step": 1.0, "level": 2.0, "at_horizon": True, "realizations": 10}
    result = tams.estimate(Coupled(), **keys, method="monte_carlo")
    assert_agrees(result, norm.sf(2 / 2.5**0.5), precision=0.1)


@pytest.mark.parametrize("command", ["states", "branch"])
def test_differences_stand_in_for_a_jacobian_that_is_wrong_only_at_b(command):
    def model(tilt=0.0):
        def slope(x):
            return np.array([[-2.0]]) if x[0] < 0 else np.array([[3.0]])

        return tams.SDE(lambda x: x - x**3 + tilt, 0.3, -1.0, 1.0, jacobian=slope)

    found = getattr(tams.Job(model), command)()
    assert "differences take its place" in found.warnings[0]
    if command == "states":
        assert found.eigenvalues["B"] == pytest.approx([-2.0])
    else:
        assert abs(found.folds) == pytest.approx([2 / 27**0.5] * 2)
