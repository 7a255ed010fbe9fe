"""When the iteration of a theta step stops."""

import numpy as np
import pytest
from mpi4py import MPI

import tams_hpc as tams
from tams_hpc.stepping.theta import Scheme, ThetaSolver
from tams_hpc.system.system import System


@pytest.mark.parametrize("small", [1e-2, 1e-3, 1e-4, 1e-5])
def test_a_part_that_converges_slowly_cannot_hide_behind_a_large_one(small):
    """The Jacobian is right for x, which settles at once. For y each update halves the error."""
    sde = tams.SDE(
        drift=lambda x: -x, jacobian=lambda x: np.diag([-1.0, -3.0]), noise=[1, small], start=[0, 0]
    )
    model = sde.on(MPI.COMM_SELF)
    solver = ThetaSolver(System(model), Scheme(1.0, 1.0, 1e-6), 0 * model.dm.createGlobalVec())
    solver.normals.set(1.0)
    solver.advance()
    assert solver.state.array_r == pytest.approx([1 / 2, small / 2], abs=1e-5)
