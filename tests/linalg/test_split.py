"""The field split: the ocean's flow solver, multigrid, and a user's model on the same hook."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from support import expecting
from tams_models.ocean2d import Ocean2D
from tams_models.ocean3d import Ocean3D

import tams_hpc as tams
from tams_hpc.guidance.adjoint import ThetaAdjoint
from tams_hpc.linalg import split
from tams_hpc.linalg import split as coarsening
from tams_hpc.linalg.choice import preconditioners
from tams_hpc.linalg.layout import from_pieces, gather
from tams_hpc.linalg.linear import differential_rows
from tams_hpc.linalg.shifted import ShiftedSolver
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.stepper import PetscStepper
from tams_hpc.stepping.theta import Scheme
from tams_hpc.system.system import System

pytestmark = expecting(".* needed the slower")

SCHEME = Scheme(dt=2.0, theta=0.5, tolerance=1e-8)
INNER = "fieldsplit_differential_"


@contextmanager
def petsc_options(chosen):
    options = PETSc.Options()
    for name, value in chosen.items():
        options[name] = value
    try:
        yield
    finally:
        for name in chosen:
            del options[name]


@pytest.fixture
def multigrid(monkeypatch):
    """On grids that are quick to test."""
    monkeypatch.setattr(split, "_MOST_ON_ONE_GRID", 0)
    monkeypatch.setattr(split, "_COARSEST", 10)


def as_scipy(matrix):
    return scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], matrix.getSize())


def warm_tropics(model):
    """A stratified ocean at rest, the same on any grid."""
    height = np.exp(3 * ((np.arange(model.nz) + 0.5) / model.nz - 1))
    wave = np.cos(3 * model.basin.centres[model.grid.rows])
    return model.grid.vector(T=5 * np.outer(1 + wave, height))


def stepped(model, start, steps=2, scheme=SCHEME, carefully=False):
    """The whole last state, and the Krylov iterations of a linear solve."""
    solver = PetscStepper(System(model), scheme, start).solver
    first, last = solver.normals.getOwnershipRange()
    for step in range(steps):
        solver.normals.setArray(Noise(1, 0, 0).normals(step, first, last - first))
        solver.advance_carefully() if carefully else solver.advance()
    solver.drop_solver()
    used = solver.fallbacks[0] if carefully else solver.linear
    return gather(model, solver.state), used.iterations / used.solves


@pytest.mark.ranks(1, 3, 4)
@pytest.mark.parametrize(("ny", "nz"), [(13, 5), (4, 2), (6, 70)])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_flow_solver_inverts_the_algebraic_block(world, ny, nz, transposed):
    ocean = Ocean2D(ny=ny, nz=nz)
    whole, model = ocean.on(MPI.COMM_SELF), ocean.on(world)
    flow = np.arange(ocean.unknowns()) % 5 < 3
    block = as_scipy(whole.jacobian(whole.grid.vector()))[flow][:, flow].toarray()
    # v at the northern wall and p in the southern corner count as zero in the other equations.
    numbers = np.arange(len(block)).reshape(ny, nz, 3)
    for unknown in *numbers[-1, :, 0], numbers[0, -1, 2]:
        block[np.arange(len(block)) != unknown, unknown] = 0.0
    expected = np.random.default_rng(0).normal(size=len(block))
    mine = numbers[model.grid.rows].ravel()
    right_side, found = ((block.T if transposed else block) @ expected)[mine], np.empty(len(mine))
    model.constraint_solver()(right_side, found, transposed)
    assert found == pytest.approx(expected[mine], abs=1e-8)


@pytest.mark.ranks(1, 3, 4)
@pytest.mark.parametrize(
    "keys",
    [{"ny": 21, "nz": 9}, {"ny": 4, "nz": 12}, {"ny": 9, "nz": 6, "convective_adjustment": True}],
    ids=["odd", "fewer coarse slabs than ranks", "convection"],
)
def test_multigrid_steps_end_where_direct_ones_do(world, multigrid, keys):
    model = Ocean2D(**keys).on(world)
    scheme = Scheme(0.01 if model.convective_adjustment else 2.0, 0.5, 1e-8)
    direct, _ = stepped(model, warm_tropics(model), scheme=scheme, carefully=True)
    found, iterations = stepped(model, warm_tropics(model), scheme=scheme)
    assert abs(found - direct).max() < 1e-7
    assert iterations < 4


@pytest.mark.ranks(1, 2)
def test_multigrid_keeps_the_iterations_few_where_an_incomplete_factorization_does_not(world):
    """The diffusion of a far finer grid, on the smallest that gets multigrid by default."""
    model = Ocean2D(ny=144, nz=72, diffusivity_horizontal=1e5, diffusivity_vertical=1e-2).on(world)
    scheme = Scheme(2.0, 1.0, 1e-4)
    _, with_multigrid = stepped(model, warm_tropics(model), 1, scheme)
    with petsc_options({INNER + "pc_type": "asm"}):
        _, without = stepped(model, warm_tropics(model), 1, scheme)
    assert with_multigrid < min(4, without / 2)


@pytest.mark.ranks(1, 3)
def test_multigrid_halves_only_the_axes_that_diffusion_couples(world, multigrid, monkeypatch):
    model = Ocean3D(nx=8, ny=16, nz=12, diffusivity_horizontal=2e5).on(world)
    start, scheme = model.grid.vector(), Scheme(5.0, 1.0, 1e-4)
    matrix, tracers = model.jacobian(start), differential_rows(model.mass()).array_r != 0
    found = coarsening.grids(model.dm, 2, 200, coarsening.couplings(model.dm, matrix, tracers))
    assert [each.shape for each in found] == [(16, 8, 12), (8, 4, 12), (4, 2, 12)]
    _, adapted = stepped(model, start, 1, scheme)
    monkeypatch.setattr(coarsening, "_WEAK", 1e30)
    assert adapted < 0.7 * stepped(model, start, 1, scheme)[1]


@pytest.mark.ranks(1, 2)
def test_the_coarse_grids_follow_the_matrix_and_not_those_before(world, multigrid):
    models = [Ocean2D(ny=24, nz=12, diffusivity_horizontal=k).on(world) for k in (1e1, 1e5)]
    state = warm_tropics(models[0])

    def last_of(*models):
        ladder = preconditioners(models[0], steps_from=state)
        with ShiftedSolver(models[0].mass(), ladder, "", 1e-3) as solver:
            for model in models:
                solver.factor(model.jacobian(state), 1.0)
                solution = solver.solve(state)
        return gather(models[0], solution)

    assert (last_of(*models) == last_of(models[1])).all()


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("kind", ["asm", "mg", "gamg"])
def test_a_path_does_not_depend_on_the_one_before(world, multigrid, kind):
    model = Ocean2D(ny=24, nz=12).on(world)
    start = warm_tropics(model)

    def last_of(*starts):
        solver = PetscStepper(System(model), SCHEME, start).solver
        for each in starts:
            each.copy(solver.state)
            solver.forget()
            solver.advance()
            solver.advance()
        solver.drop_solver()
        return gather(model, solver.state)

    # On more than two ranks, even two identical runs with PETSc's GAMG differ in their last bits.
    rounding = 1e-12 if kind == "gamg" and world.size > 2 else 0.0
    with petsc_options({INNER + "pc_type": kind}):
        assert abs(last_of(start * 1.5, start) - last_of(start)).max() <= rounding


@pytest.mark.ranks(1, 2)
def test_salt_is_conserved_however_loose_the_solves(world):
    model = Ocean2D(ny=16, nz=8).on(world)
    with petsc_options({INNER + "pc_type": "jacobi"}):
        state, _ = stepped(model, warm_tropics(model), scheme=Scheme(2.0, 0.5, 1e-2))
    salt = state.reshape(16, 8, 5)[..., 4].sum(axis=1)
    assert abs(salt @ model.basin.cos) < 1e-13 < 0.01 < abs(salt).max()


@pytest.mark.ranks(1, 3)
def test_the_adjoint_solves_the_transposed_equation(world, multigrid):
    ocean = Ocean2D(ny=13, nz=6)
    model, whole = ocean.on(world), ocean.on(MPI.COMM_SELF)
    state, _ = stepped(model, warm_tropics(model))
    gradient = np.random.default_rng(0).normal(size=len(state))
    spread = from_pieces(model, [(0, state)])
    adjoint = ThetaAdjoint(PetscStepper(System(model), SCHEME, spread), spread)
    adjoint.begin(spread, from_pieces(model, [(0, gradient)]))
    implicit = scipy.sparse.diags(np.tile([2.0, 2, 2, 1, 1], 13 * 6))
    jacobian = as_scipy(whole.jacobian(from_pieces(whole, [(0, state)])))
    expected = spsolve((as_scipy(whole.mass()) - implicit @ jacobian).T.tocsc(), gradient)
    assert abs(gather(model, adjoint.multiplier) - expected).max() < 1e-6 * abs(expected).max()


@dataclass
class Rod(tams.Model):
    """du = (u'' - u + q / 2) dt + dW and 0 = u - 2q: a user's model with a constraint solver."""

    solver: str = "exact"

    def setup(self):
        self.grid = tams.Grid(self.comm, (12,), ("u", "q"))
        self.dm = self.grid.dm
        weights = ("u", "u", -3.0), ("u", "q", 0.5), ("q", "u", 1.0), ("q", "q", -2.0)
        self._matrix = self.grid.matrix(
            [tams.Term(row, column, (0,), weight) for row, column, weight in weights]
            + [tams.Term("u", "u", (side,), 1.0) for side in (-1, 1)]
        )
        self._on_u = self.grid.matrix([tams.Term("u", "u", (0,), 1.0)])
        self.calls = 0

    def residual(self, state, out):
        self._matrix.mult(state, out)

    def jacobian(self, state):
        return self._matrix

    def noise(self, state):
        return self._on_u

    def mass(self):
        return super().mass() if self.solver == "needless" else self._on_u

    def find_states(self, search):
        return {"A": self.grid.vector()}

    def coordinate(self, state):
        return state.norm()

    def constraint_solver(self):
        def solve(right_side, out, transposed):
            self.calls += 1
            if self.solver == "raises":
                raise KeyError("a slip")
            out[:] = right_side / {"exact": -2.0, "poor": 7.0, "broken": np.nan}[self.solver]

        return solve


def exact_rod_steps(steps=2):
    """With q = u / 2 eliminated."""
    drift = np.eye(12, k=1) + np.eye(12, k=-1) - 2.75 * np.eye(12)
    u = np.zeros(12)
    for step in range(steps):
        push = 2**0.5 * Noise(1, 0, 0).normals(step, 0, 24)[::2]
        u = np.linalg.solve(np.eye(12) - drift, u + drift @ u + push)
    return np.column_stack([u, u / 2]).ravel()


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("solver", ["exact", "poor"])
@pytest.mark.parametrize("levels", ["one grid", "multigrid"])
def test_a_users_constraint_solver_changes_only_the_cost(world, request, solver, levels):
    if levels == "multigrid":
        request.getfixturevalue("multigrid")
    model = Rod(solver).on(world)
    found, _ = stepped(model, model.grid.vector())
    assert model.calls > 0
    assert found == pytest.approx(exact_rod_steps(), abs=1e-8)


@pytest.mark.ranks(1, 2)
def test_fields_that_differ_from_cell_to_cell_get_algebraic_multigrid(world, multigrid):
    class Mixed(Rod):
        """q has inertia in the first cell."""

        def mass(self):
            first = (np.arange(12) == 0)[self.grid.rows]
            return self.grid.matrix(
                [tams.Term("u", "u", (0,), 1), tams.Term("q", "q", (0,), first)]
            )

    model = Mixed().on(world)
    direct, _ = stepped(model, model.grid.vector(), carefully=True)
    assert model.calls == 0
    assert stepped(model, model.grid.vector())[0] == pytest.approx(direct, abs=1e-8)
    assert model.calls > 0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("options", "uses_hook"),
    [
        ({"pc_type": "jacobi"}, False),
        ({"pc_factor_mat_solver_type": "petsc"}, False),
        ({"pc_fieldsplit_type": "additive"}, True),
        ({INNER + "pc_type": "gamg"}, True),
        ({"fieldsplit_algebraic_pc_type": "jacobi"}, False),
    ],
    ids=str,
)
def test_petsc_options_override_the_split(world, multigrid, options, uses_hook):
    if world.size > 1 and "pc_factor_mat_solver_type" in options:
        options = {"pc_type": "redundant"}  # PETSc's own LU is serial
    model = Rod().on(world)
    with petsc_options(options):
        found, _ = stepped(model, model.grid.vector())
    assert (model.calls > 0) == uses_hook
    assert found == pytest.approx(exact_rod_steps(), abs=1e-8)


@dataclass
class Broken(Rod):
    solver: str = "broken"  # as a default, so that the noise is that of `Rod()`


def estimate(model):
    keys = {"horizon": 4.0, "step": 2.0, "level": 2.3, "trajectories": 6, "realizations": 2}
    return tams.estimate(model, method="monte_carlo", seed=1, ranks_per_realization=2, **keys)


@pytest.mark.ranks(1, 2)
def test_a_solve_that_fails_is_never_used(world):
    model = Broken().on(world)
    with pytest.raises(tams.SolverError, match="linear solver stopped"):
        stepped(model, model.grid.vector())
    good = estimate(Rod())
    assert 0 < good.mean < 1
    assert list(estimate(Broken()).estimates) == list(good.estimates)


def test_mistakes_in_the_hook_are_named():
    with pytest.raises(tams.ModelError, match="KeyError: 'a slip'"):
        estimate(Rod("raises"))
    with pytest.raises(tams.InputError, match="must mark some rows as algebraic"):
        estimate(Rod("needless"))
