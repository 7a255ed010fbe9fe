"""The distributed ocean's equations, and the two engines on the same noise."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from tams_models.ocean2d import Ocean2D

from tams_hpc.linalg.layout import from_pieces, gather
from tams_hpc.linalg.linear import largest, residual
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.observable import Observable
from tams_hpc.stepping.runner import Runner
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions
from tams_hpc.stepping.stepper import CompiledStepper, PetscStepper
from tams_hpc.stepping.target import Target
from tams_hpc.stepping.theta import Scheme
from tams_hpc.system.system import System

BALANCES = ["north_cell", "surface", "volume"]
SCHEME = Scheme(dt=2.0, theta=0.5, tolerance=1e-8)


def random_vector(model, seed):
    return from_pieces(model, [(0, np.random.default_rng(seed).normal(size=model.unknowns()))])


@pytest.fixture(scope="module")
def start(make_setup):
    setup = make_setup("amoc", "model.beta=0.22")
    return gather(setup.system, setup.states["A"])


def path(ocean, comm, start, engine, steps, scheme=SCHEME):
    """The whole states along one path, and how many steps were rescued."""
    model = ocean.on(comm)
    state = from_pieces(model, [(0, start)])
    if engine == "petsc":
        stepper = PetscStepper(System(model), scheme, state)
    else:
        kernel = model.kernel(scheme.dt, scheme.theta, scheme.tolerance)
        stepper = CompiledStepper(System(model), scheme, state, kernel)
    runner = Runner(stepper, Observable.from_python(lambda _: 0.0), Target(1.0), None)
    engine = ArrayEngine(runner, stepper.pack(state), MPI.COMM_SELF)
    marks = engine.run(
        Noise(1, 2, 3), PathPoints.origins(1), np.arange(1), SegmentOptions(steps, SaveAt.PATH)
    ).points
    return np.array([x for _, x in engine.describe(marks, whole=True)]), runner.rescued


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize(("ny", "nz"), [(32, 16), (7, 3), (5, 2)])
def test_the_jacobian_agrees_with_finite_differences(world, ny, nz):
    model = Ocean2D(ny=ny, nz=nz).on(world)
    state, direction = random_vector(model, 0), random_vector(model, 1)
    change = residual(model, state + 1e-4 * direction) - residual(model, state - 1e-4 * direction)
    assert largest(change / 2e-4 - model.jacobian(state) * direction) < 1e-9


@pytest.mark.ranks(3, 4)
@pytest.mark.parametrize("balance", BALANCES)
def test_each_rank_holds_a_share_of_the_same_equations(world, balance):
    ocean = Ocean2D(ny=13, nz=5, salt_balance=balance)
    spread, whole = ocean.on(world), ocean.on(MPI.COMM_SELF)
    found = []
    for model in spread, whole:
        state = random_vector(model, 0)
        normals = model.noise(state).createVecRight()
        normals.setArray(np.cos(np.arange(*normals.owner_range)))
        products = residual(model, state), model.mass() * state, model.noise(state) * normals
        found.append([gather(model, each) for each in products])
    assert np.array(found[0]) == pytest.approx(np.array(found[1]), abs=1e-12)
    state = random_vector(spread, 0)
    for matrix in spread.jacobian(state), spread.mass(), spread.noise(state):
        assert matrix.getLocalSize()[0] <= 5 * 5 * -(-13 // world.size)


@pytest.mark.parametrize("balance", BALANCES)
def test_the_noise_matrix_is_as_documented(world, balance):
    model = Ocean2D(ny=8, nz=4, salt_balance=balance).on(world)
    noise = model.noise(model.grid.vector())[:, :].reshape(8, 4, 5, 8)
    latitude = np.radians(np.arange(-52.5, 60, 15))
    cos = np.cos(latitude)
    size = 0.1 * 35 * 0.3 * 0.98167 / 1000 * np.cos(3 * latitude) / cos * np.sqrt(2.01853 * 8 / 32)
    expected, sink = np.zeros((8, 4, 8)), np.zeros((8, 4))
    expected[:, -1] = np.diag(size)
    sink[{"north_cell": np.s_[-1, -1], "surface": np.s_[:, -1], "volume": np.s_[:]}[balance]] = 1
    expected -= sink[..., np.newaxis] / (cos @ sink).sum() * cos * size
    assert noise[:, :, 4] == pytest.approx(expected, abs=1e-15)
    assert not noise[:, :, :4].any()


@pytest.mark.ranks(1, long=[4])
@pytest.mark.parametrize("balance", BALANCES)
def test_both_engines_take_the_same_path_and_conserve_salt(world, start, balance):
    ocean = Ocean2D(beta=0.22, sigma=0.3, salt_balance=balance)
    steps = 150 if world.size == 1 else 15
    spread, rescued = path(ocean, world, start, "petsc", steps)
    compiled, also_rescued = path(ocean, MPI.COMM_SELF, start, "compiled", steps)
    assert rescued == also_rescued == 0
    assert abs(spread[-1] - start).max() > 0.1
    assert abs(spread - compiled).max() < 10 * SCHEME.tolerance
    cos = np.cos(np.radians(np.linspace(-58.125, 58.125, 32)))
    for states in spread, compiled:
        assert abs(states.reshape(-1, 32, 16, 5)[..., 4].sum(axis=2) @ cos).max() < 1e-9


def test_the_second_order_surface_is_as_documented_on_both_engines(start):
    ocean = Ocean2D(surface_flux="second_order")
    model = ocean.on(MPI.COMM_SELF)
    drift = residual(model, model.grid.vector())
    heating = model.grid.owned(drift, "T")
    air = 10 * np.cos(3 * np.radians(np.linspace(-58.125, 58.125, 32)))
    resistance = 75 * 86400 / 250 + 250 / (2 * 1e-4)
    assert heating[:, -1] == pytest.approx(365.25 * 86400 * air / (250 * resistance))
    petsc, compiled = (path(ocean, MPI.COMM_SELF, start, e, 20)[0] for e in ("petsc", "compiled"))
    assert abs(petsc - compiled).max() < 10 * SCHEME.tolerance < 0.1 < abs(petsc - start).max()


def test_a_step_solves_the_theta_equation_with_the_constraints_at_the_new_time(world, start):
    ocean = Ocean2D(beta=0.22)
    model, scheme = ocean.on(world), replace(SCHEME, theta=0.7)
    inconsistent = start + 0.01 * (np.arange(len(start)) % 5 == 0)
    old, new = (
        from_pieces(model, [(0, x)])
        for x in path(ocean, world, inconsistent, "petsc", 1, scheme)[0]
    )
    push = model.noise(old)[:, :] @ Noise(1, 2, 3).normals(0, 0, 32) * 2**0.5
    before, after = residual(model, old).array, residual(model, new).array
    tracer = np.arange(len(start)) % 5 >= 3
    assert (new - old).array[tracer] == pytest.approx(
        (2 * (0.3 * before + 0.7 * after) + push)[tracer], abs=1e-8
    )
    assert abs(after[~tracer]).max() < 1e-8 < abs(before[~tracer]).max()


def test_a_step_too_long_for_the_kernel_is_rescued_on_the_same_noise(world, start):
    ocean, scheme = Ocean2D(diffusivity_horizontal=10.0), replace(SCHEME, dt=20.0)
    compiled, rescued = path(ocean, world, start, "compiled", 3, scheme)
    assert rescued == 3
    assert abs(compiled - path(ocean, world, start, "petsc", 3, scheme)[0]).max() < 1e-6


@pytest.mark.ranks(1, 2)
def test_petsc_options_reach_the_solver_and_its_failure_is_not_ignored(world, start):
    ocean, options = Ocean2D(beta=0.22), PETSc.Options()
    expected, _ = path(ocean, world, start, "petsc", 2)
    options["pc_type"], options["ksp_max_it"] = "none", 2
    try:
        found, rescued = path(ocean, world, start, "petsc", 2)
    finally:
        del options["pc_type"], options["ksp_max_it"]
    assert rescued == 2
    assert abs(found - expected).max() < 1e-7


@pytest.mark.ranks(1, 2)
def test_stepping_needs_no_external_solver(world, start, monkeypatch):
    class Bare:
        hasExternalPackage = staticmethod(lambda name: False)

    ocean = Ocean2D(beta=0.22)
    expected, _ = path(ocean, world, start, "petsc", 2)
    monkeypatch.setattr(PETSc, "Sys", Bare)
    found, rescued = path(ocean, world, start, "petsc", 2)
    assert rescued == 0
    assert abs(found - expected).max() < 1e-7
