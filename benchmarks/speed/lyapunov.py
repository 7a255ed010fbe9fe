"""Our Lyapunov solver beside pyMOR's low-rank ADI, on one core, in CPU time.

Both get the same matrices and the same tolerance on ‖R‖₂ / ‖BBᵀ‖₂, which SciPy then measures from
their factors. Both keep their defaults otherwise: pyMOR solves with SciPy's SuperLU, and we with
PETSc's LU. We are also told what is conserved, and return a compressed factor; pyMOR does not.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from scipy.sparse.linalg import LinearOperator, eigsh

import tams_hpc as tams
from tams_hpc.linalg.linear import local_rows

from ..harness import print_table, verdict
from ..memory.lyapunov_growth import load_state, store_state

PEERS = ("pymor",)


class Problem(NamedTuple):
    """J C Mᵀ + M C Jᵀ + B Bᵀ = 0."""

    jacobian: Any
    mass: Any
    noise: Any
    conserved: tuple[np.ndarray, ...] = ()


def ocean(cells: tuple[int, int] = (96, 48)) -> Problem:
    """At B for β = 0.205. M is singular, and each latitude has a Wiener process."""
    with tempfile.TemporaryDirectory() as name:
        store_state(cells, Path(name))
        model, state = load_state(cells, Path(name))
    matrices = model.jacobian(state), model.mass(), model.noise(state)
    jacobian, mass, noise = map(local_rows, matrices)
    return Problem(jacobian, mass, noise, tuple(each.array_r.copy() for each in model.conserved()))


def transport(sources: int, cells: int = 144) -> Problem:
    """u' = Δu - 10 x u_x - 100 y u_y on the unit square, with noise in strips, and M = I."""
    step = 1 / (cells + 1)
    place, one = step * np.arange(1, cells + 1), sparse.identity(cells)
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (cells, cells)) / step**2
    flow = sparse.diags(place) @ sparse.diags([-0.5, 0.5], [-1, 1], (cells, cells)) / step
    jacobian = sparse.kron(one, second - 10 * flow) + sparse.kron(second - 100 * flow, one)
    strip = np.tile((place * 2 * sources).astype(int), cells)
    noise = sparse.csr_matrix(strip[:, np.newaxis] == 2 * np.arange(sources), dtype=float)
    return Problem(jacobian.tocsr(), sparse.identity(cells**2, format="csr"), noise)


PROBLEMS = {
    "transport-1": lambda: transport(1),
    "transport-8": lambda: transport(8),
    "ocean": ocean,
}


def ours(problem: Problem, tolerance: float) -> np.ndarray:
    """Z, with C = Z Zᵀ."""
    jacobian, mass, noise = (
        PETSc.Mat().createAIJ(each.shape, csr=(each.indptr, each.indices, each.data))
        for each in problem[:3]
    )
    conserved = [PETSc.Vec().createWithArray(each) for each in problem.conserved]
    found = tams.lyapunov(jacobian, noise, mass, conserved=conserved, tolerance=tolerance)
    return np.column_stack([each.array_r for each in found.vectors]) * np.sqrt(found.variances)


def theirs(problem: Problem, tolerance: float) -> np.ndarray:
    matrices = problem.jacobian.tocsc(), problem.mass.tocsc(), problem.noise.toarray()
    solver = ADILyapunovSolver(adi_tol=tolerance)
    return LyapunovEquation.from_matrices(*matrices).solve_lr(solver).to_numpy()


def residual(problem: Problem, factor: np.ndarray) -> float:
    """‖R‖₂ / ‖BBᵀ‖₂ by Lanczos' method, in all rows."""
    jacobian, mass, noise = problem[:3]

    def times(vector: np.ndarray) -> np.ndarray:
        by_mass, by_jacobian = factor.T @ (mass.T @ vector), factor.T @ (jacobian.T @ vector)
        forcing = noise @ (noise.T @ vector)
        return jacobian @ (factor @ by_mass) + mass @ (factor @ by_jacobian) + forcing

    start = np.random.default_rng(0).normal(size=mass.shape[0])
    operator = LinearOperator(mass.shape, times, dtype=float)
    (largest,) = eigsh(operator, 1, v0=start, tol=1e-3, return_eigenvectors=False)
    return float(abs(largest) / np.linalg.norm((noise.T @ noise).toarray(), 2))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--tolerance", type=float, default=1e-6)


def main(arguments: argparse.Namespace) -> None:
    set_log_levels({"pymor": "WARNING"})
    passed = []

    def rows() -> Iterator[list[str]]:
        for name in arguments.problems:
            problem, times = PROBLEMS[name](), []
            row = [name, *(f"{size:,}" for size in problem.noise.shape)]
            for solve in ours, theirs:
                begun = time.process_time()
                factor = solve(problem, arguments.tolerance)
                times.append(time.process_time() - begun)
                reached = residual(problem, factor)
                passed.append(reached <= arguments.tolerance)
                row += [f"{times[-1]:.1f}", f"{factor.shape[1]:,}", f"{reached:.1e}"]
            passed.append(times[0] <= times[1])
            yield [*row, f"{times[1] / times[0]:.1f}"]

    heading = ["Problem", "Unknowns", "Columns of B"]
    heading += [f"{who}: {what}" for who in ("Ours", "pyMOR") for what in ("s", "rank", "residual")]
    print_table([*heading, "pyMOR over ours"], rows())
    verdict(all(passed), "no slower than pyMOR on any problem, and both within the tolerance")
