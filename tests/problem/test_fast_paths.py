"""Compiled code is the user's model, or is not used."""

from dataclasses import dataclass

import numba
import numpy as np
import pytest
from exact import Chain, assert_agrees, position, well
from mpi4py import MPI
from support import expecting
from tams_models.allen_cahn import AllenCahn
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams
from benchmarks.harness.problems import on_engine, settings_for

pytestmark = expecting(
    ".* needed the slower",
    "Numba cannot compile",
    "the basis was not checked",
    "the compiled .* gives",
    "the model's Jacobian is not",
)

KEYS = {"horizon": 2.0, "level": 0.5, "step": 0.05, "theta": 0.0}
FEW = KEYS | {"trajectories": 20, "realizations": 3}


def estimates(model, **keys):
    return list(tams.estimate(model, **FEW | keys).estimates)


@pytest.fixture(scope="module")
def right():
    return estimates(tams.SDE(well, 0.5, -1.0, coordinate=position))


def test_integer_constants_give_the_exact_probability_and_stay_compiled():
    half, power, digits = 1000, 8, 3

    def lake(x):
        return 450 - x + 1500 * x**power / (half**power + x**power) + 2000 * 10**-digits

    model = tams.SDE(lake, 200.0, [450.0], coordinate=position)
    keys = {"horizon": 5.0, "level": 1500.0, "engine": "compiled", "realizations": 20}
    result = tams.estimate(model, **KEYS | keys)
    half = 1000.0
    exact = Chain(200.0, 1500.0, 0.05, drift=lake, bottom=-600.0).probability(5.0, start=450.0)
    assert_agrees(result, exact, precision=0.05)
    assert result.warnings == []


def one(x):
    """One in Python. Compiled, it is zero where x is near the saddle, far from the start."""
    digits = len(x) + 2
    return 1000 * 10**-digits if abs(x[0]) < 0.05 else 1.0


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("role", "arguments"),
    [
        ("drift", {"drift": lambda x: well(x) * one(x)}),
        ("noise", {"noise": lambda x: 0.5 * one(x)}),
        ("coordinate", {"coordinate": lambda x: x[0] + 1 - one(x)}),
        ("score", {"score": lambda x, time: x[0] - 1 + one(x)}),
    ],
)
def test_a_function_that_compiles_to_another_runs_in_python_and_says_so(right, role, arguments):
    plain = {"drift": well, "noise": 0.5, "start": -1.0, "coordinate": position}
    model = tams.SDE(**plain | arguments)
    result = tams.estimate(model, **FEW)
    assert list(result.estimates) == right
    (note,) = result.notes
    assert f"the compiled {role} gives" in note
    with pytest.raises(tams.InputError, match=f"refused: the compiled {role} gives"):
        tams.estimate(model, **FEW, engine="compiled")


@pytest.mark.long(most=1)
@pytest.mark.parametrize("engine", ["auto", "petsc"])
def test_so_does_a_helper_that_the_user_compiled(engine):
    digits = 3

    @numba.njit
    def force(x):
        return (x - x**3) * (1000 * 10**-digits)

    keys = {"engine": engine, "trajectories": 6, "realizations": 1}
    result = tams.estimate(
        tams.SDE(lambda x: force(x), 0.5, -1.0, coordinate=position), **FEW | keys
    )
    assert list(result.estimates) == estimates(
        tams.SDE(well, 0.5, -1.0, coordinate=position), **keys
    )
    assert "Python originals" in result.notes[0]


@pytest.mark.long
@pytest.mark.usefixtures("unchecked")
def test_a_reused_buffer_and_a_changed_argument_do_no_harm():
    out, spread = np.zeros(1), np.zeros(1)

    def drift(x):
        out[:] = well(x)
        x[:] = 0.0
        return out

    def noise(x):
        spread[:] = 0.5
        return spread

    model, plain = (
        tams.SDE(*each, -1.0, coordinate=position) for each in ((drift, noise), (well, 0.5))
    )
    assert estimates(model, theta=0.5) == estimates(plain, theta=0.5)
    made = model.on(MPI.COMM_SELF)
    assert made.jacobian(made.find_states(None)["A"])[0, 0] == pytest.approx(-2)


@pytest.mark.parametrize("name", ["residual", "jacobian", "noise", "mass", "set_time", "kernel"])
def test_an_sde_whose_equations_are_replaced_is_refused(name):
    changed = type("Changed", (tams.SDE,), {name: lambda *_: None})
    patched = tams.SDE(well, 0.5, -1.0, coordinate=position)
    setattr(patched, name, lambda *_: None)
    for model in changed(well, 0.5, -1.0, coordinate=position), patched:
        with pytest.raises(tams.InputError, match=f"its {name} cannot be replaced"):
            tams.estimate(model, **FEW)


@pytest.mark.long
def test_a_subclass_that_only_builds_an_sde_has_its_estimates():
    class Tilted(tams.SDE):
        def __init__(self, tilt):
            super().__init__(lambda x: well(x) + tilt, 0.5, -1.0, coordinate=position)

    plain = tams.SDE(lambda x: well(x) + 0.3, 0.5, -1.0, coordinate=position)
    assert estimates(Tilted(0.3)) == estimates(plain)


class Noisier(Ocean2D):
    def noise(self, state):
        return super().noise(state) * 1.02


class Hosed(Ocean2D):
    """It differs only once the sinking has weakened."""

    def residual(self, state, out):
        super().residual(state, out)
        if 3 < self.diagnostics(state)["psi_max"] < 6:
            out.scale(1.05)


class BySalt(Ocean2D):
    def distance_weights(self):
        return self.grid.vector(S=1.0)


class Described(Ocean2D):
    def diagnostics(self, state):
        return super().diagnostics(state) | {"norm": state.norm()}


@pytest.mark.long(but=1, most=1)
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (Noisier, "a step of"),
        (Hosed, "a step of"),
        (BySalt, "distance_weights"),
        (Described, None),
    ],
)
def test_a_kernel_is_dropped_for_a_subclass_that_it_does_not_solve(
    world, shared_folder, kind, words
):
    def chosen(engine):
        model = kind(ny=16, nz=8, beta=0.24)
        settings = settings_for(model, horizon=2000.0, step=4.0, engine=engine)
        return on_engine(settings, world, shared_folder)

    setup = chosen("auto")
    assert (setup.compiled, len(setup.notes)) == (words is None, words is not None)
    if words is not None:
        assert words in setup.notes[0]
        with pytest.raises(tams.InputError, match=words):
            chosen("compiled")


@dataclass
class Derived(AllenCahn):
    def __post_init__(self):
        self.gain = 2 * self.kappa


def test_attributes_that_were_set_on_a_model_are_kept():
    def remade(model, **changes):
        return settings_for(model, **KEYS).model.family.describe(**changes)

    model = Derived()
    model.coordinate, model.time_unit = len, "days"
    assert (remade(model).coordinate, remade(model).time_unit) == (len, "days")
    assert remade(model, kappa=1.0).gain == 2
    model.kappa = 3.0
    assert remade(model).gain == 6
    model.gain = 7
    assert remade(model).gain == 7
    assert not hasattr(remade(model.on(MPI.COMM_SELF)), "dm")


@pytest.mark.long(most=1)
@pytest.mark.parametrize("engine", ["compiled", "petsc", "projected"])
@pytest.mark.parametrize("error", [1e9, 1e18])
def test_a_wrong_jacobian_cannot_fake_convergence(engine, error, monkeypatch):
    def slope(x):
        return np.array([[error * (1 - 3 * x[0] ** 2)]])

    model = tams.SDE(well, 0.5, -1.0, 1.0, jacobian=slope)
    keys = FEW | {"theta": 0.5, "engine": engine, "check_paths": 0}
    found, plain = (tams.estimate(each, **keys) for each in (model, tams.SDE(well, 0.5, -1.0, 1.0)))
    assert found.estimates == pytest.approx(plain.estimates)
    assert "differences take its place" in found.notes[0]
    monkeypatch.setattr("tams_hpc.problem.equations.jacobian_fault", lambda *_: None)
    with pytest.raises(tams.SolverError, match="Jacobian is not the derivative"):
        tams.estimate(model, **keys)


def test_a_rough_jacobian_gives_the_right_estimate_and_a_note():
    rough = tams.SDE(well, 0.5, -1.0, coordinate=position, jacobian=lambda x: -np.ones((1, 1)))
    result = tams.estimate(rough, **FEW | {"theta": 0.5})
    assert list(result.estimates) == estimates(
        tams.SDE(well, 0.5, -1.0, coordinate=position), theta=0.5
    )
    assert "Jacobian is not the derivative" in result.notes[0]


@pytest.mark.long
@pytest.mark.parametrize("engine", ["compiled", "petsc"])
def test_a_very_stiff_step_still_converges(engine):
    model = tams.SDE(
        lambda x: (x[0] - x[0] ** 3, 1e13 * (x[0] - x[1])),
        [0.5, 0],
        [-1, -1],
        coordinate=lambda x: x[1],
    )
    keys = {"theta": 1.0, "trajectories": 6, "realizations": 1, "step": 0.2}
    plain = tams.SDE(lambda x: (x[0] - x[0] ** 3, 0.0), [0.5, 0], [-1, 0], coordinate=position)
    assert estimates(model, **keys, engine=engine) == estimates(plain, **keys)


@dataclass
class Spiral(AllenCahn):
    def residual(self, state, out):
        super().residual(state, out)
        out.array[:] = out.array * (1 + 0.5j)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tams.SDE(well, 0.5, np.array([-1 + 0.5j]), 1.0),
        lambda: tams.SDE(well, 0.5, lambda random: np.array([1j]), 1.0),
        lambda: tams.SDE(lambda x: (1 + 1j) * well(x), 0.5, -1.0, 1.0),
        lambda: tams.SDE(lambda x: np.emath.sqrt(-x), 0.5, -1.0, 1.0),
        lambda: tams.SDE(well, np.array([0.5j]), -1.0, 1.0),
        lambda: tams.SDE(well, lambda x: x * 1j, -1.0, 1.0),
        lambda: tams.SDE(well, 0.5, -1.0, coordinate=lambda x: x[0] + 0j),
        lambda: tams.SDE(well, 0.5, -1.0, 1.0, score=lambda x, time: np.exp(1j * x[0])),
        Spiral,
    ],
)
@pytest.mark.filterwarnings("ignore:Casting complex")
def test_complex_values_are_refused(make):
    with pytest.raises(tams.InputError, match="complex"):
        tams.estimate(make(), **FEW, engine="petsc")
