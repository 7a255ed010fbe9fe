"""The ocean with convective adjustment."""

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.ocean.parameters import YEAR
from tams_models.ocean2d import Ocean2D

from tams_hpc import InputError, estimate
from tams_hpc.compiling.kernel import invoke
from tams_hpc.linalg.linear import largest, residual

SMALL = "model.convective_adjustment=true", "model.ny=12", "model.nz=4"


def random_state(model, seed, size=1.0):
    state = model.grid.vector()
    whole = np.random.default_rng(seed).normal(size=state.getSize())
    state.array[:] = size * whole[slice(*state.getOwnershipRange())]
    return state


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("seed", range(3))
def test_jacobian_is_exact_and_salt_is_conserved(world, seed):
    model = Ocean2D(ny=11, nz=5, convective_adjustment=True).on(world)
    state, direction = random_state(model, seed, 0.1), random_state(model, seed + 10)
    ahead, behind = (residual(model, state + direction * h) for h in (1e-7, -1e-7))
    product = model.jacobian(state) * direction
    assert largest((ahead - behind) / 2e-7 - product) < 1e-8 * largest(product)
    assert abs(model.conserved()[0].dot(ahead)) < 1e-12 * largest(ahead)


@pytest.mark.parametrize("warming", [-0.3, 0.3])
def test_only_an_unstable_column_mixes(warming):
    """Two levels 250 m thick; the upper is warmer by `warming`."""
    drifts = []
    for is_on in False, True:
        model = Ocean2D(ny=4, nz=2, depth=500.0, convective_adjustment=is_on).on(MPI.COMM_SELF)
        drift = residual(model, model.grid.vector(T=[0.0, warming]))
        drifts.append(model.grid.owned(drift, "T")[0].copy())
    gradient = -1e3 * 1e-4 * warming / 250
    flux = 2.5 * max(np.tanh((gradient / 1.25e-4) ** 3), 0) * warming / 250
    assert drifts[1] - drifts[0] == pytest.approx(np.array([1, -1]) * YEAR * flux / 250)


@pytest.mark.long
@pytest.mark.ranks(1, all=[2])
def test_petsc_steps_solve_the_theta_equation(make_setup):
    keys = "model.beta=0.02", "event.horizon=20", "stepping.engine=petsc"
    problem = make_setup("amoc_paper_score", *SMALL, *keys)
    model, states = problem.system, problem.states
    north, south = (sum(model.diagnostics(states[name]).values()) for name in "AB")
    assert north > 5 > -5 > south
    assert max(largest(residual(model, state)) for state in states.values()) < 1e-8

    stepper, old = problem.full_stepper(), states["A"]
    stepper.load(stepper.pack(old))
    noise = model.noise(old)
    normals, (salt,) = noise.createVecRight(), model.conserved()
    for seed in range(8):
        drawn = np.random.default_rng(seed).normal(size=model.original.ny)[
            slice(*stepper.noise_range)
        ]
        stepper.normals[:] = normals.array[:] = drawn
        routines = stepper.advance, stepper.rescue
        assert any(invoke(each, stepper.work, stepper.normals, seed) for each in routines)
        new = stepper.unpack(stepper.work[: stepper.size]).copy()
        change = residual(model, old) + residual(model, new) + noise * normals * 2**0.5
        assert largest(model.mass() * (new - old - change)) < 1e-3
        assert abs(salt.dot(new)) < 1e-5
        old = new


@pytest.mark.long
def test_splitting_agrees_with_monte_carlo_and_replays_its_paths(unchecked):
    model = Ocean2D(ny=12, nz=4, beta=0.02, sigma=4.0, convective_adjustment=True)
    job = {"horizon": 400.0, "step": 2.0, "trajectories": 50, "realizations": 30}
    plain, split = (estimate(model, **job, method=each) for each in ("monte_carlo", "tams"))
    error = np.hypot(plain.standard_error, split.standard_error)
    assert abs(split.mean - plain.mean) < 3 * error < 0.5 * plain.mean
    assert split.engine == "compiled"
    replayed = estimate(model, **job | {"realizations": 2}, storage="replay")
    assert list(replayed.estimates) == list(split.estimates[:2])


@pytest.mark.long
def test_beta_beyond_the_collapse_is_refused(make_setup):
    with pytest.raises(InputError, match="northern sinking collapses between"):
        _ = make_setup("amoc_paper_score", *SMALL, "model.beta=0.9").states
