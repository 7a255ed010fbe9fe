"""The small, dense Lyapunov equation that a projection leaves."""

from collections.abc import Callable
from inspect import signature

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gmres

_UNBLOCKED = 48
# SciPy 1.12 renamed the argument.
_TOLERANCE = {"rtol" if "rtol" in signature(gmres).parameters else "tol": 1e-13}


def solve_dense(
    schur: tuple[np.ndarray, np.ndarray],
    discount: float,
    forcing: np.ndarray,
    bilinear: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """Y with (T - α) Y + Y (T - α)ᵀ + bilinear(Y) + forcing = 0, from T's real Schur form.

    This is Bartels and Stewart's method. With a bilinear term it preconditions GMRES.
    """
    triangle, rotation = schur
    triangle = triangle - discount * np.eye(len(triangle))

    def plain(source: np.ndarray) -> np.ndarray:
        rotated = _sylvester(triangle, triangle, -rotation.T @ source @ rotation)
        solution = rotation @ rotated @ rotation.T
        return np.asarray((solution + solution.T) / 2)

    first = plain(forcing)
    if bilinear is None or not np.isfinite(first).all():
        return first

    # Preconditioned from the right, so that GMRES minimizes the residual of the equation itself.
    def operator(source: np.ndarray) -> np.ndarray:
        return np.asarray(source - bilinear(plain(source.reshape(first.shape))).ravel())

    equation = LinearOperator((first.size, first.size), operator, dtype=float)
    # The caller measures the true residual, so a solve that stops short is not mistaken for one.
    source, _ = gmres(equation, forcing.ravel(), restart=40, maxiter=3, atol=0.0, **_TOLERANCE)
    return plain(source.reshape(first.shape))


def _sylvester(left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
    """X with left·X + X·rightᵀ = side, for Schur forms.

    LAPACK's routine works entry by entry. Halving leaves most of the work to matrix products.
    """
    if max(side.shape) <= _UNBLOCKED:
        solution, scale, _ = scipy.linalg.lapack.dtrsyl(left, right, side, tranb="T")
        return np.asarray(solution / scale)
    if len(left) < len(right):
        return _sylvester(right, left, side.T).T
    half = len(left) // 2
    half += left[half, half - 1] != 0  # a complex pair stays together
    lower = _sylvester(left[half:, half:], right, side[half:])
    upper = _sylvester(left[:half, :half], right, side[:half] - left[:half, half:] @ lower)
    return np.vstack([upper, lower])
