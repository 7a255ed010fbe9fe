"""The Lyapunov solver, against SciPy's dense one and against the ocean's known covariance."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

import tams_hpc as tams
from tams_hpc.linalg.layout import gather
from tams_hpc.projection.pod import covariance_at
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions

parallel = pytest.mark.ranks(1, 4)


def spread(dense):
    first, last = PETSc.Vec().createMPI(len(dense)).getOwnershipRange()
    rows = scipy.sparse.csr_matrix(dense[first:last])
    return PETSc.Mat().createAIJ(dense.shape, csr=(rows.indptr, rows.indices, rows.data))


def solve(jacobian, noise, mass=None, bilinear=(), **options):
    """The result for dense matrices, and its C."""
    mass = None if mass is None else spread(mass)
    bilinear = [spread(n) for n in bilinear]
    options = {"tolerance": 1e-10, **options}
    result = tams.lyapunov(spread(jacobian), spread(noise), mass, bilinear=bilinear, **options)
    comm = PETSc.COMM_WORLD.tompi4py()
    rows = [np.concatenate(comm.allgather(v.array_r.copy())) for v in result.vectors]
    vectors = np.reshape(rows, (-1, len(jacobian))).T
    return result, vectors * result.variances @ vectors.T


def dense(jacobian, noise):
    return scipy.linalg.solve_continuous_lyapunov(jacobian, -noise @ noise.T)


def assert_close(found, exact, error=1e-7):
    assert np.linalg.norm(found - exact, 2) <= error * np.linalg.norm(exact, 2)


def transport(size):
    """Advection and diffusion, a matrix that is far from normal."""
    return size * (1.5 * np.eye(size, k=-1) - 2 * np.eye(size) + 0.5 * np.eye(size, k=1))


def oscillators(growth, random):
    """Slow, barely damped oscillations, the first of which grows at this rate, in a skew frame."""
    pairs = zip([growth, -2e-3, -1e-3], [0.05, 0.3, 1.0], strict=True)
    blocks = [[[rate, turn], [-turn, rate]] for rate, turn in pairs]
    frame = np.eye(40) + 0.1 * random.normal(size=(40, 40))
    return frame @ scipy.linalg.block_diag(*blocks, transport(34)) @ np.linalg.inv(frame)


@pytest.mark.ranks(1, long=[4])
@pytest.mark.parametrize(("size", "processes"), [(1, 1), (5, 2), (30, 30), (120, 2)])
def test_agrees_with_scipy(size, processes):
    jacobian, noise = transport(size), np.random.default_rng(size).normal(size=(size, processes))
    result, covariance = solve(jacobian, noise)
    assert_close(covariance, dense(jacobian, noise))
    assert result.discount == 0
    assert size < 100 or len(result.vectors) < size / 2


@pytest.mark.parametrize("seed", [pytest.param(0, marks=parallel), 1, 2, 3])
def test_algebraic_constraints_agree_with_their_elimination(seed):
    random, free, bound = np.random.default_rng(seed), 40, 15
    drive, follow = 0.3 * random.normal(size=(free, bound)), 0.3 * random.normal(size=(bound, free))
    own = np.eye(bound) + 0.1 * random.normal(size=(bound, bound))
    inertia = np.eye(free) + 0.2 * np.eye(free, k=1)
    forcing = random.normal(size=(free, 2))
    lift = np.vstack([np.eye(free), -np.linalg.solve(own, follow)])
    reduced = np.hstack([transport(free), drive]) @ lift
    exact = lift @ dense(*(np.linalg.solve(inertia, a) for a in (reduced, forcing))) @ lift.T

    order = random.permutation(free + bound)
    mixed = np.ix_(order, order)
    jacobian = np.block([[transport(free), drive], [follow, own]])[mixed]
    mass = scipy.linalg.block_diag(inertia, 0 * own)[mixed]
    _, covariance = solve(jacobian, np.pad(forcing, ((0, bound), (0, 0)))[order], mass)
    assert_close(covariance, exact[mixed])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_the_reported_residual_is_the_true_one(tolerance):
    jacobian, noise = transport(150), np.random.default_rng(0).normal(size=(150, 3))
    result, covariance = solve(jacobian, noise, tolerance=tolerance)
    forcing = noise @ noise.T
    residual = jacobian @ covariance + covariance @ jacobian.T + forcing
    true = np.linalg.norm(residual, 2) / np.linalg.norm(forcing, 2)
    assert result.residual == pytest.approx(true, rel=0.02)
    assert result.residual <= tolerance


@parallel
def test_complex_eigenvalues_near_the_axis():
    random = np.random.default_rng(1)
    jacobian, noise = oscillators(-1e-4, random), random.normal(size=(40, 1))
    assert_close(solve(jacobian, noise, tolerance=1e-8)[1], dense(jacobian, noise), 1e-6)


@pytest.mark.ranks(1, long=[4])
def test_an_unstable_state_is_refused_or_discounted():
    random = np.random.default_rng(2)
    jacobian, noise = oscillators(5e-4, random), random.normal(size=(40, 2))
    with pytest.raises(tams.SolverError, match=r"grows at the rate 0\.0005"):
        solve(jacobian, noise, tolerance=1e-8)
    for options, discount in ({"discount": 2e-3}, 2e-3), ({"horizon": 2000.0}, 7.5e-4):
        result, covariance = solve(jacobian, noise, tolerance=1e-8, **options)
        assert result.discount == pytest.approx(discount, rel=1e-4)
        assert_close(covariance, dense(jacobian - result.discount * np.eye(40), noise), 1e-6)


def test_a_random_walk_has_a_covariance_only_with_a_horizon():
    jacobian, noise = np.diag([0.0, -1.0]), np.eye(2)
    with pytest.raises(tams.SolverError):
        solve(jacobian, noise)
    assert solve(jacobian, noise, horizon=50.0)[1][0, 0] == pytest.approx(50.0)


@parallel
def test_a_conserved_quantity_stays_zero():
    size = 30
    jacobian = transport(size) - np.diag(transport(size).sum(axis=0))
    noise = np.random.default_rng(3).normal(size=(size, 3))
    noise -= noise.mean(axis=0)
    ones = PETSc.Vec().createMPI(size)
    ones.set(1.0)
    result, covariance = solve(jacobian, noise, conserved=[ones], horizon=1e3)
    plane = scipy.linalg.null_space(np.ones((1, size)))
    assert_close(covariance, plane @ dense(plane.T @ jacobian @ plane, plane.T @ noise) @ plane.T)
    assert result.discount == 0


def kronecker(jacobian, noise, bilinear):
    one = np.eye(len(jacobian))
    operator = np.kron(one, jacobian) + np.kron(jacobian, one)
    operator += sum(np.kron(n, n) for n in bilinear)
    return np.linalg.solve(operator, -(noise @ noise.T).ravel()).reshape(one.shape)


@parallel
def test_the_bilinear_term_agrees_with_the_kronecker_form():
    random = np.random.default_rng(4)
    jacobian, noise = transport(24), random.normal(size=(24, 2))
    bilinear = [0.3 * random.normal(size=(24, 24)), np.diag(random.uniform(0, 2, 24))]
    exact = kronecker(jacobian, noise, bilinear)
    assert np.trace(exact) > 1.2 * np.trace(dense(jacobian, noise))
    assert_close(solve(jacobian, noise, bilinear=bilinear)[1], exact)


def test_noise_that_makes_the_variance_grow_is_refused_or_discounted():
    # The variance of dx = -x dt + (1 + 2x) dW grows at the rate 2.
    problem = {"jacobian": -np.eye(1), "noise": np.eye(1), "bilinear": [2 * np.eye(1)]}
    with pytest.raises(tams.SolverError, match="state-dependent noise"):
        solve(**problem)
    result, covariance = solve(**problem, horizon=10.0)
    assert covariance[0, 0] == pytest.approx(1 / (2 * result.discount - 2))


def test_the_bilinear_term_of_a_model_comes_from_its_noise(world):
    random = np.random.default_rng(5)
    jacobian, noise = transport(4), random.normal(size=(4, 2))
    bilinear = 0.5 * random.normal(size=(2, 4, 4))
    model = tams.SDE(
        drift=lambda x: jacobian @ x,
        noise=lambda x: noise + np.sin(bilinear @ x).T,
        start=np.zeros(4),
        jacobian=lambda x: jacobian,
    ).on(world)
    result = covariance_at(model, model.find_states(None)["A"], 1e-9, 1e3, 10)
    vectors = np.array([v.array_r for v in result.vectors]).T
    assert_close(vectors * result.variances @ vectors.T, kronecker(jacobian, noise, bilinear))


@parallel
def test_failure_names_the_residual_reached():
    with pytest.raises(tams.SolverError, match=r"reached a relative residual of 0\.\d+, not 1e-10"):
        solve(transport(60), np.eye(60)[:, :2], max_rank=4)


def test_no_noise_gives_no_covariance():
    result, _ = solve(transport(5), np.zeros((5, 1)))
    assert (result.vectors, result.residual) == ([], 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": np.ones((4, 1))}, "noise is 4 × 1"),
        ({"mass": np.eye(4)}, "mass is 4 × 4"),
        ({"mass": np.zeros((3, 3))}, "mass is zero"),
        ({"mass": np.diag([1.0, 1.0, 0.0])}, "noise acts on an algebraic equation"),
        ({"jacobian": np.full((3, 3), np.nan)}, "not finite"),
        ({"tolerance": 0.0}, "tolerance must be"),
        ({"horizon": -1.0}, "horizon must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(tams.InputError, match=message):
        solve(**{"jacobian": -np.eye(3), "noise": np.ones((3, 1)), **changes})


def ocean_covariance(setup, name, tolerance):
    model, state = setup.system, setup.states[name]
    matrices = model.jacobian(state), model.noise(state), model.mass()
    return tams.lyapunov(*matrices, conserved=model.conserved(), tolerance=tolerance)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "trace", "salt", "leading"),
    [("A", 2.266, 0.08225, [1.639, 0.5540, 0.04392]), ("B", 0.05626, 0.01330, [])],
)
def test_the_ocean_agrees_with_an_independent_implementation(
    make_setup, name, trace, salt, leading
):
    setup = make_setup("amoc", "model.beta=0.205")
    result = ocean_covariance(setup, name, 1e-5)
    in_salt = [(gather(setup.system, v)[4::5] ** 2).sum() for v in result.vectors]
    assert result.variances.sum() == pytest.approx(trace, rel=3e-3)
    assert result.variances @ in_salt == pytest.approx(salt, rel=3e-3)
    assert result.variances[: len(leading)] == pytest.approx(leading, rel=3e-3)


@pytest.mark.long
def test_the_ocean_agrees_with_a_long_simulation_in_weak_noise(make_setup):
    # The trapezoidal rule has the stationary covariance of the linear equation at any step.
    overrides = "model.ny=16", "model.nz=8", "model.beta=0.1", "model.sigma=0.001"
    setup = make_setup("amoc", *overrides, compiled=True)
    result, stepper = ocean_covariance(setup, "A", 1e-6), setup.full_stepper()
    runner, start, batches = setup.runner(stepper), setup.states["A"], 20
    state = stepper.pack(start)[np.newaxis]
    plan, last = SegmentOptions(0, SaveAt.PATH, stride=100), np.array([100 * 50 * (batches + 1)])
    (path,) = runner.run(Noise(1, 0, 0), state, PathPoints.origins(1), np.array([0]), last, plan)
    changes = [stepper.unpack(x) - start for x in runner.pool.rows[path.points.handles[51:]]]
    patterns = [setup.system.mass() * v for v in result.vectors[:10]]
    squares = np.array([[change.dot(p) ** 2 for p in patterns] for change in changes])
    ratios = squares.reshape(batches, 50, -1).mean(axis=1) / result.variances[:10]
    errors = ratios.std(axis=0, ddof=1) / np.sqrt(batches)
    assert errors.max() < 0.12
    assert (np.abs(ratios.mean(axis=0) - 1) < 3.5 * errors).all()


@parallel
@pytest.mark.parametrize("leak", [1.0, 1e-5, 0.0])
def test_noise_that_breaks_a_constraint_of_index_two_is_named(leak):
    random, flow = np.random.default_rng(1), -np.diag(np.arange(1.0, 41)) + 0.5 * np.eye(40, k=1)
    gradient, force = random.normal(size=(40, 10)), random.normal(size=(40, 1))
    free = scipy.linalg.null_space(gradient.T)
    noise = np.r_[leak * force + (1 - leak) * free @ free.T @ force, np.zeros((10, 1))]
    jacobian = np.block([[flow, gradient], [gradient.T, np.zeros((10, 10))]])
    mass = np.diag(1.0 * (np.arange(50) < 40))
    if leak:
        with pytest.raises(tams.InputError, match=r"constraint of index 2.*Project the noise"):
            solve(jacobian, noise, mass)
    else:
        exact = free @ dense(free.T @ flow @ free, free.T @ force) @ free.T
        assert_close(solve(jacobian, noise, mass)[1][:40, :40], exact)
