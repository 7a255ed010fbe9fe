"""Red noise as a filter on the standard normals ξ of a path.

A step gets u = √((1 - ρ)/(1 + ρ)) z, where z is a stationary AR(1) series of unit variance. So

    u₀ = √((1 - ρ)/(1 + ρ)) ξ₀,    uₙ = ρ uₙ₋₁ + (1 - ρ) ξₙ.

The ξ stay independent. Tilts, lines and likelihood ratios act on them, and need not know of this.
"""

import numpy as np

from ..compiling.jit import jit


def first_gain(correlation: float) -> float:
    return float(np.sqrt((1 - correlation) / (1 + correlation)))


def reddened(normals: np.ndarray, correlation: float) -> np.ndarray:
    """u, a row for each step."""
    if not correlation:
        return normals
    return _summed(_gains(len(normals), correlation) * normals, correlation)


def carried_back(gradient: np.ndarray, correlation: float) -> np.ndarray:
    """The gradient of a function with respect to ξ, from that with respect to u."""
    if not correlation:
        return gradient
    return _gains(len(gradient), correlation) * _summed(gradient[::-1].copy(), correlation)[::-1]


def _gains(steps: int, correlation: float) -> np.ndarray:
    gains = np.full((steps, 1), 1 - correlation)
    gains[:1] = first_gain(correlation)
    return gains


@jit
def _summed(rows: np.ndarray, correlation: float) -> np.ndarray:
    for n in range(1, len(rows)):
        for j in range(rows.shape[1]):
            rows[n, j] += correlation * rows[n - 1, j]
    return rows
