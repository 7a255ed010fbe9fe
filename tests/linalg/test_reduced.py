"""The preconditioner that is built on a model's own matrix, against dense solves."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse
from lake import Lake, dense, shores
from mpi4py import MPI

import tams_hpc as tams
from tams_hpc.linalg import gmres, two_level
from tams_hpc.linalg.blocks import Factors, Strips, with_fill
from tams_hpc.linalg.choice import preconditioners
from tams_hpc.linalg.layout import gather, pattern
from tams_hpc.linalg.shifted import ShiftedSolver, approximation
from tams_hpc.system.system import System

pytestmark = pytest.mark.long  # compiling the factorization takes ten seconds


@pytest.mark.parametrize("seed", range(4))
def test_factors_with_room_for_their_fill_solve_exactly(seed):
    random, transposed = np.random.default_rng(seed), seed % 2
    links = scipy.sparse.random(12, 12, 0.15, random_state=seed) + scipy.sparse.eye(12)
    order, filled = with_fill(links)
    sizes = random.integers(1, 6, 12)
    blocks = np.repeat(np.argsort(order), sizes)
    matrix = (links.toarray() != 0)[np.ix_(blocks, blocks)] * random.normal(size=(len(blocks),) * 2)
    matrix += 8 * np.eye(len(blocks))
    strips, numbers = (
        Strips.zeros(filled, sizes, np.float64),
        np.arange(len(blocks), dtype=np.int32),
    )
    strips.add(scipy.sparse.csr_matrix(matrix), 2.0, numbers, numbers)
    solution = (right_side := random.normal(size=len(blocks))).astype(np.float32)
    Factors(strips, filled, transposed).solve(solution)
    assert 2 * (matrix.T if transposed else matrix) @ solution == pytest.approx(
        right_side, abs=1e-5
    )


def test_gmres_goes_on_over_restarts(monkeypatch):
    monkeypatch.setattr(gmres, "_RESTART", 5)
    random = np.random.default_rng(0)
    matrix, wanted = np.eye(40) + 0.1 * random.normal(size=(40, 40)), random.normal(size=40)
    operators = lambda x, out: np.dot(matrix, x, out=out), lambda x, out: np.copyto(out, x)
    solver, solution = gmres.Gmres(MPI.COMM_SELF, 40), np.zeros(40)
    left, count = solver.improve(*operators, matrix @ wanted, solution, 1e-10, 500)
    assert 5 < count < 500
    assert left == pytest.approx(np.linalg.norm(matrix @ (solution - wanted)), rel=1e-3)
    assert solution == pytest.approx(wanted, abs=1e-9)


@dataclass
class Helped(Lake):
    """Its own matrix is `error` too large, and knows nothing of the current."""

    error: float = 1.3

    def jacobian(self, state):
        return self._matrix

    def preconditioning_matrix(self, state):
        return self.error * Lake(self.cells, self.mixing).on(self.comm)._matrix


def solved(model, comm, transposed=False):
    """The solution for a step of ten, the right side, and the iterations."""
    system = System(model.on(comm))
    right_side = pattern(system, 0)
    ladder = preconditioners(system, steps_from=right_side, transposed=transposed)[:1]
    with ShiftedSolver(system.mass(), ladder, "", 1e-9, transposed=transposed) as solver:
        solver.set_step(system.jacobian(right_side), 10.0, 1.0, approximation(system, right_side))
        solution = solver.solve(right_side)
        assert solver.iterations == 1
    return gather(system, solution), gather(system, right_side), ladder[0].iterations


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("transposed", [True, False])
def test_a_rough_matrix_gives_the_exact_solution(world, transposed):
    model, wet = Helped(cells=20, mixing=1.0, current=2.0), shores(20).ravel()
    solution, right_side, _ = solved(model, world, transposed)
    matrix = np.eye(wet.sum()) - 10 * dense(model)
    exact = np.linalg.solve(matrix.T if transposed else matrix, right_side[wet])
    assert solution[wet] == pytest.approx(exact, rel=1e-7)
    assert not solution[~wet].any()


@pytest.mark.ranks(1, 4)
def test_the_coarse_correction_keeps_the_iterations_from_growing(world, monkeypatch):
    few, many = (solved(Helped(cells, 10.0), world)[2] for cells in (32, 96))
    assert many < 1.35 * few
    monkeypatch.setattr(two_level, "_prolong", lambda fine, _, __, out: np.copyto(out, fine))
    assert solved(Helped(96, 10.0), world)[2] > 2 * many


@pytest.mark.ranks(1, 3)
def test_a_matrix_that_is_no_use_is_named_on_all_ranks(world):
    with pytest.raises(tams.SolverError, match="preconditioning matrix is singular, or a value"):
        solved(Helped(error=np.nan), world)


def test_lu_takes_over_from_a_useless_matrix_in_a_job(unchecked):
    keys = {"horizon": 1.0, "step": 0.25, "theta": 1.0, "level": 0.1, "method": "monte_carlo"}
    keys |= {"trajectories": 5, "realizations": 2}
    good, bad = (tams.Job(Helped, parameters={"error": x}, **keys).path() for x in (1.0, -1e-9))
    assert bad.noise_norm == pytest.approx(good.noise_norm, rel=1e-4)


def test_the_lyapunov_solver_uses_the_models_matrix_too():
    keys = {"horizon": 1.0, "step": 0.25, "theta": 1.0, "level": 0.1, "solver": "iterative"}
    model = Helped(cells=5)
    found = tams.Job(model, **keys).basis(rank=3, check_paths=0).variances["A"]
    exact = np.sort(-0.5 / np.linalg.eigvalsh(dense(model)))[::-1]
    assert found[:3] == pytest.approx(exact[:3], rel=1e-4)
