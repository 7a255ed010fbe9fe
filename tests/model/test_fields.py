"""Jacobians by colouring, for fields in plain NumPy and for models that bring none."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse
from exact import position
from support import expecting
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from benchmarks.harness.problems import settings_for
from tams_hpc.clock import Clock
from tams_hpc.compiling.translate import translate
from tams_hpc.linalg.layout import pattern
from tams_hpc.linalg.linear import largest
from tams_hpc.model.differences import found_sparsity
from tams_hpc.stepping.noise import Noise

pytestmark = expecting("Numba cannot compile")


N = 15
KEYS = {"horizon": 0.4, "step": 0.1, "theta": 1.0, "level": -0.9, "solver_tolerance": 1e-9}
KEYS |= {"trajectories": 4, "realizations": 1, "keep_paths": 1, "path_states": True}
RING = scipy.sparse.diags([1.0, 1.0, -2.0, 1.0, 1.0], [1 - N, -1, 0, 1, N - 1], (N, N))
LAPLACIAN = scipy.sparse.kronsum(RING, RING).tocsr()


def field(x):
    u = x.reshape(N, N)
    around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
    return (3 * (around - 4 * u) + u - u**3).ravel()


def slopes(x):
    return 3 * LAPLACIAN + scipy.sparse.diags(1 - 3 * x**2)


def as_sde(unit=1.0, **more):
    more = {"coordinate": lambda x: x[0] / unit} | more
    return tams.SDE(lambda x: unit * field(x / unit), unit, np.full(N * N, -unit), **more)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_pattern_is_found_and_differenced(seed):
    """Each unknown has its own unit, and the terms switch off at half of all states."""
    random = np.random.default_rng(seed)
    size = random.integers(150, 400)
    matrix = scipy.sparse.random(size, size, 3 / size, "csr", random_state=random)
    units, state = 10.0 ** random.integers(-9, 9, size), random.normal(size=size)

    def function(x):
        return matrix @ np.maximum(x / units, 0) ** 2

    found = found_sparsity(function, [0 * units], units)
    exact = matrix @ scipy.sparse.diags(2 * np.maximum(state, 0))
    scaled = found.differences(function, units * state, units) @ scipy.sparse.diags(units)
    assert abs(scaled - exact).max() < 1e-5
    assert found.colours.max() < 30


@pytest.mark.parametrize(
    ("engine", "more"),
    [
        ("compiled", {}),
        ("petsc", {"unit": 1e-9}),
        ("compiled", {"unit": 1e12, "sparsity": LAPLACIAN}),
        ("compiled", {"jacobian": slopes}),
        ("petsc", {"jacobian": lambda x: slopes(x).toarray()}),
    ],
)
def test_implicit_steps_of_a_field_solve_their_equation(engine, more):
    model = as_sde(**more)
    result = tams.estimate(model, **KEYS, engine=engine, method="monte_carlo")
    states = result.paths[0].states / more.get("unit", 1.0)
    pushes = np.diff(states, axis=0) - 0.1 * np.array([field(x) for x in states[1:]])
    stream = Noise(1, settings_for(model, **KEYS).model.parameter_hash, 0)
    noises = [0.1**0.5 * stream.normals(n, 0, pushes.size) for n in range(4)]
    assert min(abs(pushes.ravel() - each).max() for each in noises) < 1e-7
    assert not result.realizations[0].rescued_steps
    assert model._parts.copy().sparsity.pattern.nnz == LAPLACIAN.nnz or more.get("unit")


def test_a_wrong_pattern_is_refused():
    with pytest.raises(tams.InputError, match="sparsity lacks an entry"):
        tams.estimate(as_sde(sparsity=scipy.sparse.kron(np.eye(N), RING)), **KEYS)
    with pytest.raises(tams.InputError, match=r"shape \(225, 225\)"):
        as_sde(sparsity=np.eye(3))


@pytest.mark.long
@pytest.mark.usefixtures("unchecked")
def test_a_drift_that_couples_all_stays_dense():
    def drift(x):
        return x.mean() - 2 * x

    model = tams.SDE(drift, 1.0, np.zeros(210), coordinate=position)
    assert model._parts.copy().sparsity is None
    keys = KEYS | {"level": 0.3}
    first, second = (tams.estimate(model, **keys, engine=each) for each in ("compiled", "petsc"))
    assert first.paths[0].states == pytest.approx(second.paths[0].states, abs=1e-7)
    with pytest.warns(UserWarning, match="too many others"):
        assert tams.SDE(drift, 1.0, np.zeros(1200), coordinate=position)._parts.sparsity is None


TABLE, CONSTANTS = scipy.interpolate.interp1d([0, 1], [0, 1]), {"a": 1.0}
STENCIL = scipy.sparse.eye(N * N).tocsr()


def in_place(x):
    x[0] = 1.0
    return x


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (field, "with slices"),
        (lambda x: TABLE(x), "np.interp"),
        (lambda x: CONSTANTS["a"] * x, "dictionary"),
        (in_place, "into a copy"),
        (lambda x: np.concatenate([x[:2], x[2:]]), "a tuple"),
        (lambda x: np.array([x[:2], x[2:4]]).ravel(), "a tuple"),
        (lambda x: np.r_[x[:2], x[2:]], "a tuple"),
        (lambda x: STENCIL @ x, "sparse matrix"),
        (np.negative, "def or lambda"),
    ],
)
def test_a_function_that_numba_refuses_is_told_what_to_change(function, words):
    """The cause quotes the line of code, and with it the words that are looked for."""
    cause, remedy = translate(function, N * N, (N * N,), None, Clock.of(1.0), False).split(
        "To have it compiled"
    )
    assert words in remedy
    assert function is not field or re.search(r"line \d+ of test_fields.py \(around = ", cause)


@dataclass
class Reacting(tams.Model):
    """Two fields in far-apart units, with only a residual, a noise and random starts."""

    periodic: bool = False

    def setup(self):
        wraps = [0, 1] if self.periodic else []
        self.grid = tams.Grid(self.comm, (7, 5), ("u", "v"), periodic=wraps)
        self.dm = self.grid.dm
        self._noise = self.grid.matrix([tams.Term("u", "u", (0, 0), 1e-8)])

    def residual(self, state, out):
        at = self.grid.neighbours(state)
        u, v = at("u") / 1e-8, at("v") / 1e6
        self.grid.owned(out, "u")[:] = at("u", 1, 1) + at("u", -1, 0) + 1e-8 * (v - 3 * u - u**3)
        self.grid.owned(out, "v")[:] = at("v", 0, -1) + 1e6 * (u**2 - 2 * v)

    def noise(self, state):
        return self._noise

    def draw_start(self, generator):
        return self.grid.vector(u=1e-9 * generator.normal(), v=1e6)

    def coordinate(self, state):
        return state.strideMax(0)[1] / 1e-8


class Derived(Reacting):
    def jacobian(self, state):
        u, term = self.grid.owned(state, "u") / 1e-8, tams.Term
        terms = [
            term("u", "u", (1, 1), 1.0),
            term("u", "u", (-1, 0), 1.0),
            term("v", "v", (0, -1), 1.0),
        ]
        terms += [term("u", "u", (0, 0), -3 - 3 * u**2), term("u", "v", (0, 0), 1e-14)]
        return self.grid.matrix(
            [*terms, term("v", "u", (0, 0), 2e14 * u), term("v", "v", (0, 0), -2.0)]
        )


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.ranks(1, 2, 3)
def test_a_model_needs_no_jacobian_and_no_steady_states(world, periodic):
    found, exact = (kind(periodic).on(world) for kind in (Reacting, Derived))
    units = found.grid.vector(u=1e-8, v=1e6)
    for seed in 0, 2:
        state, direction = units * pattern(found, seed), units * pattern(found, seed + 1)
        error = found.jacobian(state) * direction - exact.jacobian(state) * direction
        assert largest(error / units) < 1e-5
    keys = KEYS | {"level": 1.0, "theta": 0.5}
    first, second = (tams.estimate(kind(periodic), **keys) for kind in (Reacting, Derived))
    assert first.estimates == second.estimates
    assert first.paths[0].states == pytest.approx(second.paths[0].states, rel=1e-5)
    assert not first.notes


def test_steady_states_and_their_stability_with_no_jacobian():
    class Plain(AllenCahn):
        jacobian = tams.Model.jacobian

    first, second = (tams.Job(kind(cells=8, bias=0.1)).states() for kind in (Plain, AllenCahn))
    for name in "AB":
        assert first[name] == pytest.approx(second[name], abs=1e-9)
        assert first.eigenvalues[name] == pytest.approx(second.eigenvalues[name], rel=1e-5)


def test_a_residual_beyond_the_stencil_is_named():
    class Far(AllenCahn):
        jacobian = tams.Model.jacobian

        def residual(self, state, out):
            super().residual(state, out)
            out.shift(-(state.sum() / self.cells + 1))

        def find_states(self, search):
            return {"A": self.grid.vector(u=-1.0), "B": self.grid.vector(u=1.0)}

    with warnings.catch_warnings(action="ignore"):
        result = tams.estimate(Far(cells=8), **KEYS | {"level": 0.01})
    assert any("beyond the DMDA's stencil" in note for note in result.notes)


def test_a_model_with_no_start_is_refused():
    class Startless(Reacting):
        draw_start = None

    with pytest.raises(tams.InputError, match="has no start"):
        tams.estimate(Startless(), **KEYS)
