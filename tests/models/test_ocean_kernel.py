"""The ocean's kernel, held to the equations of the distributed model."""

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.ocean2d import Ocean2D

from tams_hpc.compiling.kernel import invoke
from tams_hpc.linalg.layout import from_pieces, gather
from tams_hpc.linalg.linear import residual

CASES = {
    "plain": {"beta": 0.22},
    "convective": {"beta": 0.02, "ny": 12, "nz": 4, "convective_adjustment": True},
}


@pytest.fixture(scope="module", params=CASES)
def case(request, make_setup):
    keys = CASES[request.param]
    setup = make_setup("amoc", *(f"model.{k}={str(v).lower()}" for k, v in keys.items()))
    return keys, gather(setup.system, setup.states["A"])


@pytest.mark.parametrize(
    ("step", "theta", "tolerance", "sigma"),
    [(2.0, 0.5, 1e-6, 0.1), (2.0, 1.0, 1e-10, 1.0), (0.5, 0.7, 1e-3, 1.0), (1e-4, 0.0, 1e-6, 1.0)],
)
def test_a_step_solves_the_theta_equation_to_the_tolerance(case, step, theta, tolerance, sigma):
    keys, old = case
    model = Ocean2D(**keys, sigma=sigma, salt_balance="volume").on(MPI.COMM_SELF)
    kernel, noise = model.kernel(step, theta, tolerance), model.noise(model.grid.vector())[:, :]
    field, is_top = np.arange(len(old)) % 5, np.arange(len(old)) // 5 % model.nz == model.nz - 1
    allowed = tolerance * (1 + theta * step * model.basin.relaxation * (is_top & (field == 3)))
    old = kernel.unpack(kernel.pack(old))
    for normals in np.random.default_rng(0).normal(size=(30, model.ny)):
        assert invoke(kernel.step, kernel.work, normals, 0)
        new = kernel.unpack(kernel.work[: kernel.size].copy())
        before, after = (residual(model, from_pieces(model, [(0, x)])).array for x in (old, new))
        change = step * ((1 - theta) * before + theta * after) + step**0.5 * noise @ normals
        # Putting back the salt that leaked moves S by up to one more tolerance.
        assert (abs(new - old - change) <= 2 * allowed)[field >= 3].all()
        assert abs(after[field < 3]).max() < 1e-10
        old = new


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e200])
def test_a_failed_step_keeps_the_state_and_leaves_no_trace(case, poison):
    keys, start = case
    kernel = Ocean2D(**keys).kernel(2.0, 0.5, 1e-6)
    state, normals = kernel.pack(start), np.cos(np.arange(keys.get("ny", 32)))
    ends = []
    for _ in range(2):
        kernel.unpack(state)
        assert invoke(kernel.step, kernel.work, normals, 0)
        ends.append(kernel.work[: kernel.size].copy())
        assert not invoke(kernel.step, kernel.work, poison * normals, 1)
        assert np.array_equal(kernel.work[: kernel.size], ends[-1])
    assert np.array_equal(*ends)
