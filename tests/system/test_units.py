"""No answer depends on the units of the unknowns, of the equations or of time."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from exact import Chain, assert_agrees
from mpi4py import MPI
from petsc4py import PETSc
from support import expecting
from tams_models.allen_cahn import AllenCahn
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.checks.stability import leading_eigenvalues
from tams_hpc.config.sections import Branch
from tams_hpc.equations.problem import EquationsProblem
from tams_hpc.equilibria.newton import polish
from tams_hpc.linalg.layout import gather
from tams_hpc.problem.branch import trace_diagram
from tams_hpc.projection.basis import stored_basis
from tams_hpc.stepping.noise import Noise

pytestmark = expecting("Numba cannot compile", "passing the level")

FOLD = 2 / 27**0.5


def powers(seed, count):
    """Random powers of ten from 1e-9 to 1e18. The first seeds give the extremes."""
    if seed < 2:
        return np.resize([1e-9, 1e18], count + 1)[seed : count + seed]
    return 10.0 ** np.random.default_rng(seed).integers(-9, 19, count)


def setup_of(model, comm=MPI.COMM_SELF, steady=False, **keys):
    settings = settings_for(model, **{"horizon": 1.0, "step": 1.0} | keys)
    return problem_of(settings, comm, None, steady=steady)


def coupled(sizes, time, **keys):
    """A double well, a noiseless unknown that follows it from zero, and one that only it feels."""

    def drift(state):
        x, y, z = state[0] / sizes[0], state[1] / sizes[1], state[2] / sizes[2]
        return (
            (x - x**3 + 0.2 * y + 0.3 * z) * sizes[0] / time,
            (3 * (x + 1) - 2 * y - y**3) * sizes[1] / time,
            (-z - 4 * z**3) * sizes[2] / time,
        )

    noise, start = np.array([0.4, 0.0, 0.5]) * sizes / time**0.5, np.array([-1.0, 0, 0]) * sizes
    unit = sizes[1]
    return tams.SDE(drift, noise, start, coordinate=lambda state: state[1] / unit, **keys)


def coupled_estimate(sizes, time, **keys):
    event = {"horizon": 4 * time, "step": 0.2 * time, "level": 1.2}
    sample = {"trajectories": 30, "realizations": 4, "keep_paths": 1, "path_states": True}
    return tams.estimate(coupled(sizes, time), **event, **sample | keys)


@pytest.fixture(scope="module")
def plain():
    return coupled_estimate(np.ones(3), 1.0)


@pytest.mark.long(most=2)
@pytest.mark.parametrize("seed", range(8))
def test_rescaling_each_unknown_and_time_leaves_the_estimate(plain, seed):
    *sizes, time = powers(seed, 4)
    result = coupled_estimate(np.array(sizes), time)
    assert 0 < plain.mean < 0.2
    assert result.estimates == pytest.approx(plain.estimates, rel=1e-9)
    assert result.paths[0].states / sizes == pytest.approx(plain.paths[0].states, abs=1e-4)
    assert result.warnings == plain.warnings
    assert not any(each.rescued_steps for each in result.realizations)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    "keys",
    [
        {"engine": "petsc", "trajectories": 8, "realizations": 1},
        {"engine": "projected", "trajectories": 8, "realizations": 1},
        {"method": "importance"},
        {"score": "adjoint"},
    ],
    ids=str,
)
@pytest.mark.usefixtures("unchecked")
def test_so_it_does_on_the_other_engines_and_with_the_adjoint(keys):
    *sizes, time = powers(0, 4)
    awkward, ordinary = (
        coupled_estimate(*each, **keys) for each in ((np.array(sizes), time), (np.ones(3), 1.0))
    )
    assert ordinary.mean > 0
    assert awkward.estimates == pytest.approx(ordinary.estimates, rel=0.02)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("unit", "offset"), [(1e-7, 0.0), (1e12, 0.0), (1e-6, 288e-3), (1.0, 1e7), (1e5, -1e15)]
)
def test_a_double_well_has_its_exact_probability(unit, offset):
    def drift(x):
        return (x - offset) - (x - offset) ** 3 / unit**2

    model = tams.SDE(drift, 0.3 * unit, [offset - unit], coordinate=lambda x: x[0])
    result = tams.estimate(
        model, horizon=10.0, step=0.2, level=offset + 0.5 * unit, realizations=30
    )
    assert_agrees(result, Chain(0.3, 0.5, 0.2, theta=0.5).probability(10.0), precision=0.06)


@pytest.mark.parametrize("seed", range(12))
def test_eigenvalues_follow_the_units(seed):
    *sizes, time = powers(seed, 4)
    setup = setup_of(coupled(np.array(sizes), time), steady=True)
    found = leading_eigenvalues(setup, "A", polish(setup.system, setup.states["A"]))
    exact = np.linalg.eigvals([[-2, 0.2, 0.3], [3, -2, 0], [0, 0, -1]])
    assert found * time == pytest.approx(np.sort(exact)[::-1], rel=1e-5)


@pytest.mark.parametrize("size", [1e-9, 1e18])
def test_an_unknown_that_nothing_moves_has_its_eigenvalue_too(size):
    def drift(x):
        return x[0] - x[0] ** 3, size * (1 - np.exp(5 * x[1] / size))

    setup = setup_of(tams.SDE(drift, [0.3, 0], [-1, 0], [1, 0]), steady=True)
    assert leading_eigenvalues(setup, "A", setup.states["A"]) == pytest.approx([-2, -5], rel=1e-4)


def test_a_and_b_are_told_apart_by_the_size_of_each_unknown():
    def states(end):
        sizes = np.array([1e-9, 1e18])
        return setup_of(tams.SDE(lambda x: sizes - x, 0.1 * sizes, sizes, end * sizes)).states

    assert len(states(np.array([2, 1]))) == 2
    with pytest.raises(tams.InputError, match="A and B are the same"):
        states(np.array([1 + 1e-12, 1 - 1e-12]))


@pytest.mark.long
def test_the_default_coordinate_is_refused_when_it_adds_up_unlike_units():
    def run(sizes):
        model = tams.SDE(np.negative, sizes, -sizes, sizes)
        return tams.estimate(model, horizon=0.2, step=0.1, level=0.9, method="monte_carlo")

    with pytest.raises(tams.InputError, match="sees only the largest"):
        run(np.array([1e-9, 1e18]))
    assert not any("sees only" in note for note in run(np.array([1e-9, 3e-9])).notes)


def test_a_front_may_reach_cells_that_the_linearized_model_does_not():
    """Noise acts on the first cell alone, and its linear response falls to 1e-19 at the last."""

    def drift(u):
        out = -20 * u * (u - 0.1) * (u - 1)
        out[1:] += 3 * (u[:-1] - u[1:])
        out[:-1] += 3 * (u[1:] - u[:-1])
        return out

    model = tams.SDE(drift, np.eye(56)[0], np.zeros(56), coordinate=lambda u: u[-1])
    assert (setup_of(model, horizon=20.0).sizes.rounded == 1).all()


@dataclass
class Boxes(tams.Model):
    """A double well x, an algebraic q = x³, and two boxes that keep their sum and feel x."""

    sizes: tuple = (1.0,) * 4
    rows: tuple = (1.0,) * 4
    time: float = 1.0
    tilt: float = 0.1
    tilt_unit: float = 1.0
    error: float = 1.0

    def setup(self):
        self.grid = tams.Grid(self.comm, (4,), ("x",))
        self.dm = self.grid.dm

    def whole(self, state):
        return np.concatenate(self.comm.allgather(state.array_r)) / self.sizes

    def matrix(self, dense, columns):
        local = self.grid.local_shape[0]
        matrix = PETSc.Mat().createAIJ(((local, 4), (local, 4)), nnz=(4, 4), comm=self.comm)
        values = np.array(self.rows)[:, None] * dense / columns
        matrix.setValues(range(4)[self.grid.rows], range(4), values[self.grid.rows])
        matrix.assemble()
        return matrix

    def residual(self, state, out):
        x, q, a, b = self.whole(state)
        flux = b - a + 0.5 * x
        drift = np.array([x - q + self.tilt / self.tilt_unit, x**3 - q, flux, -flux])
        out.array[:] = (drift * self.rows)[self.grid.rows]

    def jacobian(self, state):
        x = self.whole(state)[0]
        slopes = [[1, -1, 0, 0], [3 * x * x, -1, 0, 0], [0.5, 0, -1, 1], [-0.5, 0, 1, -1]]
        return self.matrix(self.error * np.array(slopes), np.array(self.sizes))

    def mass(self):
        return self.matrix(self.time * np.diag([1.0, 0, 1, 1]), np.array(self.sizes))

    def noise(self, state):
        return self.matrix(np.diag([0.8 * self.time**0.5, 0, 0, 0]), 1.0)

    def conserved(self):
        return [self.grid.vector(x=(np.array([0, 0, 1, 1]) / self.rows)[self.grid.rows])]

    def find_states(self, search):
        states = {}
        for name, x in ("A", -1.2), ("B", 1.2):
            guess = self.grid.vector(x=(np.array([x, 0, 1, 1]) * self.sizes)[self.grid.rows])
            states[name] = search.follow(search.newton(guess, tilt=0.0), "tilt", 0.0, self.tilt)
        return states | {"C": search.round_fold(states["A"], "tilt", +1)}

    def coordinate(self, state):
        return self.whole(state)[0]


def boxes(seed):
    *sizes, time, unit = powers(seed, 6).tolist()
    rows = tuple(powers(seed + 100, 4).tolist())
    return Boxes(tuple(sizes), rows, time, 0.1 * unit, unit)


@pytest.mark.long(but=3, most=5)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("seed", range(6))
def test_a_distributed_model_has_the_same_states_and_eigenvalues(world, seed):
    model = boxes(seed)
    setup = setup_of(model, world, steady=True)
    for name, x in zip("ACB", np.sort(np.roots([-1, 0, 1, 0.1])), strict=True):
        state = gather(setup.own, setup.own_states[name]) / model.sizes
        assert state == pytest.approx([x, x**3, 1 + x / 4, 1 - x / 4], rel=1e-7)
        found = leading_eigenvalues(setup, name, setup.states[name])
        assert found * model.time == pytest.approx(sorted([1 - 3 * x * x, -2])[::-1], rel=1e-6)


@pytest.mark.long(but=2)
@pytest.mark.ranks(1, long=[2])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("unchecked")
def test_and_takes_the_steps_of_the_theta_recursion(world, seed):
    """With Newton's method on x alone, from the noise that the kept path must have had."""
    model = boxes(seed)
    keys = {"horizon": 8 * model.time, "step": 0.4 * model.time, "level": 0.0}
    result = tams.estimate(
        model, **keys, method="monte_carlo", trajectories=1, realizations=3, keep_paths=1,
        path_states=True, ranks_per_realization=world.size,
    )  # fmt: skip
    assert result.paths
    for each in (each for each in result.realizations if each.paths):
        x, q, a, b = (each.paths[0].states / model.sizes).T
        stream = Noise(1, settings_for(model, **keys).model.parameter_hash, each.index)
        push = 0.8 * 0.4**0.5 * stream.normals(0, 0, 4 * (len(x) - 1))[::4]
        drift = x - x**3 + 0.1
        assert np.diff(x) == pytest.approx(0.2 * (drift[1:] + drift[:-1]) + push, abs=1e-5)
        assert (q, a + b) == (pytest.approx(x**3, abs=1e-5), pytest.approx(2, abs=1e-9))


@pytest.mark.long(most=1)
@pytest.mark.parametrize("seed", range(2))
def test_and_the_same_folds_and_covariance_and_passes_the_doctor(seed):
    model = boxes(seed)
    unit, settings = (
        model.tilt_unit,
        settings_for(model, horizon=1e3 * model.time, step=model.time, level=0.0),
    )
    assert [
        check for check in EquationsProblem.checks(settings, MPI.COMM_SELF) if not check.passed
    ] == []

    setup = problem_of(settings)
    x = setup.own_states["A"].array_r[0] / model.sizes[0]
    rate, coupling = 3 * x * x - 1, 0.5 / (3 * x * x + 1)
    exact = 0.32 / rate * np.array([1, coupling / 4, coupling / 4])
    exact = exact @ (np.take(model.rows, [0, 2, 3]) * model.time) ** 2
    assert stored_basis(setup).covariances["A"].variances.sum() == pytest.approx(exact, rel=1e-4)

    wide = replace(settings, branch=Branch("tilt", (-unit, unit), max_step=0.2))
    diagram = trace_diagram(problem_of(wide, MPI.COMM_SELF, None, steady=True))
    assert np.array(diagram.values("fold")) / unit == pytest.approx([-FOLD, FOLD], rel=1e-6)


def test_a_jacobian_that_is_far_too_large_finds_no_steady_state():
    with pytest.raises(tams.SolverError, match="Jacobian is far larger"):
        setup_of(Boxes(error=1e12)).states  # noqa: B018


@dataclass
class Thin(AllenCahn):
    """The field in another unit."""

    unit: float = 1e-9

    def residual(self, state, out):
        super().residual(state / self.unit, out)
        out.scale(self.unit)

    def jacobian(self, state):
        return super().jacobian(state / self.unit)

    def noise(self, state):
        return self._noise * self.unit

    def find_states(self, search):
        return {
            n: search.newton(self.grid.vector(u=u * self.unit))
            for n, u in zip("AB", (-2, 2), strict=True)
        }


@pytest.mark.ranks(1, long=[2])
def test_a_large_field_gets_one_size(world):
    setup = setup_of(Thin(cells=3000, noise_strength=0.01), world)
    assert list(setup.sizes.rounded) == [2.0**-29]
    assert gather(setup.own, setup.own_states["A"]) == pytest.approx(-1e-9, rel=1e-9)


@pytest.mark.long
def test_models_of_order_one_are_left_as_they_are():
    class Undeclared(Ocean2D):
        is_order_one = False

    for model in AllenCahn(), coupled(np.ones(3), 1.0), Boxes(), Undeclared(beta=0.1, ny=16, nz=8):
        setup = setup_of(model, horizon=2000.0, level=0.5)
        assert setup.system is setup.own
