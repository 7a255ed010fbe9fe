"""A low-rank solver for the generalized Lyapunov equation

    (J - αM) C Mᵀ + M C (J - αM)ᵀ + Σⱼ Nⱼ C Nⱼᵀ + B Bᵀ = 0.

This checks the problem; `iteration.py` has the method.
"""

from collections.abc import Sequence

import numpy as np

from ..bindings import Mat, PETSc, Vec
from ..errors import InputError, SolverError
from ..farm.journal import UNWATCHED, Journal
from ..linalg.ksp import Direct
from ..linalg.linear import local_rows
from ..model.contract import diagonal_matrix
from .galerkin import BilinearTerm, Projection, Slope, slope_of_matrices
from .iteration import Covariance, Iteration
from .pencil import Pencil


def lyapunov(
    jacobian: Mat,
    noise: Mat,
    mass: Mat | None = None,
    *,
    bilinear: Sequence[Mat] = (),
    conserved: Sequence[Vec] = (),
    tolerance: float = 1e-8,
    discount: float = 0.0,
    horizon: float | None = None,
    max_rank: int = 1500,
) -> Covariance:
    """The stationary covariance of  M dx = (J - αM) x dt + Σⱼ (bⱼ + Nⱼ x) dWⱼ, in low rank.

    Collective over the communicator of the matrices, which are sparse.

    Args:
        jacobian: J.
        noise: B, with a column bⱼ for each Wiener process.
        mass: M; the identity by default. A row of zeros marks an algebraic equation.
        bilinear: The Nⱼ.
        conserved: Vectors c with cᵀJ = 0. Unless the noise changes it, c·Mx stays zero.
        tolerance: The relative residual at which to stop.
        discount: α. An unstable state has a covariance only if this exceeds its growth rate.
        horizon: If given, α is raised until every variance settles within about this time.
        max_rank: The most vectors that the search space may hold.

    Raises:
        SolverError: If the tolerance is not met, or the state is unstable.
    """
    _check_matrices(jacobian, noise, mass, bilinear)
    rules = (
        ("tolerance", tolerance, 0 < tolerance < 1, "between 0 and 1"),
        ("discount", discount, 0 <= discount < np.inf, "zero or positive"),
        ("horizon", horizon, horizon is None or horizon > 0, "positive"),
        ("max_rank", max_rank, max_rank >= 1, "at least 1"),
    )
    for name, value, holds, rule in rules:
        if not holds:
            raise InputError(f"{name} must be {rule}, not {value!r}")
    if mass is None:
        ones = jacobian.createVecLeft()
        ones.set(1.0)
        mass = diagonal_matrix(ones)
    pencil = Pencil(jacobian, mass, conserved, noise, [Direct(many_solves=True)])
    slope = slope_of_matrices(bilinear) if bilinear else None
    covariance = approximate(pencil, noise, slope, tolerance, discount, horizon, max_rank)
    if covariance.residual > tolerance:
        raise SolverError(
            f"the Lyapunov solver reached a relative residual of {covariance.residual:.2g}, not "
            f"{tolerance:g}; raise the tolerance or max_rank, which is {max_rank}, or discount"
        )
    return covariance


def approximate(
    pencil: Pencil,
    noise: Mat,
    slope: Slope | None,
    tolerance: float,
    discount: float,
    horizon: float | None,
    max_rank: int,
    journal: Journal = UNWATCHED,
) -> Covariance:
    """The covariance of `lyapunov`, whose residual the caller must check. Collective."""
    in_algebraic_rows = local_rows(noise)[pencil.differential.array_r == 0].count_nonzero()
    if noise.comm.tompi4py().allreduce(in_algebraic_rows):
        raise InputError(
            "the noise acts on an algebraic equation, so that the state has no finite covariance"
        )
    if pencil.breaks_constraint(noise):
        raise InputError(
            "the noise breaks an algebraic constraint of index 2, as a forcing that is not free of "
            "divergence does in an incompressible flow, so the unknown that enforces it, such as "
            "the pressure, has no finite variance. Project the noise onto the directions that the "
            "constraint allows; that leaves the paths of the other unknowns as they are"
        )
    space = Projection(pencil, noise, BilinearTerm(slope) if slope else None)
    try:
        return Iteration(space, tolerance, discount, horizon).run(max_rank, journal)
    finally:
        pencil.destroy()


def _check_matrices(jacobian: Mat, noise: Mat, mass: Mat | None, bilinear: Sequence[Mat]) -> None:
    named = [("jacobian", jacobian), ("noise", noise), *(("bilinear", n) for n in bilinear)]
    for name, matrix in named if mass is None else [*named, ("mass", mass)]:
        if not isinstance(matrix, PETSc.Mat):
            raise InputError(f"{name} takes PETSc matrices, not a {type(matrix).__name__}")
        size, local = jacobian.size[0], jacobian.local_size[0]
        axes = 1 if name == "noise" else 2
        fits = matrix.size[:axes] == (size,) * axes and matrix.local_size[:axes] == (local,) * axes
        if not all(jacobian.comm.tompi4py().allgather(fits)):
            raise InputError(
                f"{name} is {matrix.size[0]} × {matrix.size[1]}; it must fit a state of {size} "
                "unknowns, spread over the ranks as the rows of the jacobian are"
            )
        if not np.isfinite(matrix.norm()):
            raise InputError(f"{name} has entries that are not finite")
    if mass is not None and mass.norm() == 0:
        raise InputError("mass is zero, which leaves no differential equation")
