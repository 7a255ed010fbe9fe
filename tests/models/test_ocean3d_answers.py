"""The three-dimensional ocean on 8 × 16 × 8 cells, against an independent implementation."""

from dataclasses import asdict
from itertools import pairwise

import numpy as np
import pytest
from mpi4py import MPI
from support import JOBS
from tams_models.ocean2d import Ocean2D
from tams_models.ocean3d import Ocean3D

import tams_hpc
from tams_hpc.checks.stability import leading_eigenvalues
from tams_hpc.equilibria.continuation import Branch, turns
from tams_hpc.equilibria.search import Search, find_states
from tams_hpc.linalg.layout import from_pieces, gather
from tams_hpc.linalg.linear import largest, residual
from tams_hpc.projection.pod import covariance_at
from tams_hpc.scores.coordinate import saddle_distance
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.theta import Scheme, ThetaSolver
from tams_hpc.system.family import Family
from tams_hpc.system.system import System


@pytest.fixture
def setup(make_setup):
    return make_setup("ocean3d", "model.sigma=0.1", "solver.kind=iterative")


def check(model, states):
    a, b, c = (model.diagnostics(states[name]) for name in "ABC")
    found = a["psi_max"], b["psi_min"], c["psi_max"]
    assert found == pytest.approx((6.9182, -9.7577, 4.4506), abs=1e-4)
    assert saddle_distance(model, states) == pytest.approx(0.19256, abs=1e-5)
    (salt,) = model.conserved()
    for state in states.values():
        assert largest(residual(model, state)) < 1e-9
        assert abs(salt.dot(state)) < 1e-8


def northern_fold(family, comm, state, beta):
    branch = Branch(family, comm, "beta", state, beta, 1.0)
    return branch.fold(*next(pair for pair in pairwise(branch.walk(+1)) if turns(*pair))).value


@pytest.mark.long
@pytest.mark.ranks(1, 2, 4)
def test_the_states(setup):
    """Whichever rank count comes first finds them, and the others read them."""
    check(setup.system, setup.states)


@pytest.mark.long
@pytest.mark.ranks(1, 2, all=[4])
def test_the_fold_and_the_stability_without_hosing(setup, world):
    fold = northern_fold(setup.settings.model.family, world, setup.states["A"], 0.04)
    assert fold == pytest.approx(0.0444, abs=3e-4)
    state = Search(setup.settings.model.family, world).follow(setup.states["A"], "beta", 0.04, 0.0)
    psi = setup.system.diagnostics(state)
    assert (psi["psi_max"], psi["psi_min"]) == pytest.approx((9.1993, -1.0291), abs=1e-4)
    # The hosing is no part of the Jacobian.
    assert leading_eigenvalues(setup, "unhosed", state)[0] == pytest.approx(-0.000747, abs=1e-6)


@pytest.mark.ranks(1, long=[2], all=[4])
def test_the_covariance(setup):
    model = setup.system
    covariance = covariance_at(model, setup.states["A"], 1e-4, 2000.0, 300)
    squares = [gather(model, v).reshape(-1, 6)[:, 4:] ** 2 for v in covariance.vectors]
    traces = covariance.variances @ np.sum(squares, axis=1)
    assert traces == pytest.approx([0.15927, 0.0051723], rel=2e-3)


@pytest.mark.ranks(1, long=[2], all=[4])
def test_steps_in_strong_noise_are_within_the_tolerance_of_exact_ones(setup):
    """The exact ones are by LU on one rank, and each starts where the step under test did."""
    model, whole = (
        setup.system,
        setup.settings.model.family.at(sigma=1.0).describe().on(MPI.COMM_SELF),
    )
    solver = ThetaSolver(model, Scheme(5.0, 0.5, 1e-6), setup.states["A"])
    exact = ThetaSolver(System(whole), Scheme(5.0, 0.5, 1e-11), whole.grid.vector())
    for n in range(6):
        exact.state = from_pieces(whole, [(0, gather(model, solver.state))])
        exact.normals.setArray(normals := Noise(1, 0, 0).normals(n, 0, 32))
        solver.normals.setArray(10 * normals[slice(*solver.normals.owner_range)])
        solver.advance()
        exact.advance_carefully()
        assert abs(gather(model, solver.state) - exact.state.array_r).max() < 1e-6


@pytest.mark.long
def test_the_papers_own_grid_has_the_states_and_the_fold_of_two_dimensions(world):
    keys = {key: value for key, value in asdict(Ocean2D()).items() if "convective" not in key}
    keys |= {"beta": 0.22, "nx": 4, "periodic": True, "rotation": 0.0}
    family = Family(Ocean3D, keys, solver="iterative")
    model = family.on(world)
    assert model.unknowns() == 12_288
    states = find_states(family, model)
    a, b, c = (model.diagnostics(states[name]) for name in "ABC")
    found = a["psi_max"], b["psi_min"], c["psi_max"]
    assert found == pytest.approx((10.346, -11.942, 8.965), abs=0.005)
    assert northern_fold(family, world, states["A"], 0.22) == pytest.approx(0.23198, abs=1e-4)


@pytest.mark.long(most=0)
def test_monte_carlo():
    """A coarse check, since paths are dear. The benchmark `ocean3d_probability` is the fine one."""
    keys = {"sampling.method": "monte_carlo", "event.horizon": 2000.0, "sampling.realizations": 3}
    keys["stepping.solver_tolerance"] = 1e-3
    (result,) = tams_hpc.Job.load(JOBS / "ocean3d.toml", keys).run()
    assert abs(result.mean - 164 / 400) < 3 * np.sqrt(0.41 * 0.59 * (1 / 30 + 1 / 400))
