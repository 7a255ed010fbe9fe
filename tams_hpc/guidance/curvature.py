"""The directions in which the edge of B bends toward the origin of the noise.

Near z*, a noise with a small part e along such a direction needs a push that is shorter by
μ e² / (2 |z*|). So transitions have the variance 1 / (1 - μ) along it, and not one. The μ are the
eigenvalues of the Hessian of the final coordinate, across z*, scaled by |z*| over its gradient.
"""

import numpy as np

from ..errors import SolverError
from ..stepping.noise import CHECK_STREAM, Stream
from .search import InstantonSearch

_VECTORS = 6
_NUDGE = 0.25
_LEAST, _MOST = 0.08, 0.75
"""A smaller μ is not worth following, and a larger one is not to be trusted."""


def soft_directions(search: InstantonSearch, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal noises across the most likely `noise`, and the spread of transitions along each.

    They come from a few steps of Lanczos's method, on differences of the adjoint's gradient.
    Collective.
    """
    length, end = float(np.linalg.norm(noise)), len(noise)
    basis, images = [noise.ravel() / (length or 1.0)], list[np.ndarray]()

    def normal(nudge: np.ndarray) -> np.ndarray:
        gradient = search.gradient(noise + nudge.reshape(noise.shape), end)[:end].ravel()
        with np.errstate(all="ignore"):
            return np.asarray(gradient / (gradient @ basis[0]))

    def across(vector: np.ndarray) -> np.ndarray:
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        return vector

    try:
        if length:
            centre = normal(0 * noise)
            rough = across(Stream(0, 0, CHECK_STREAM).normals(0, 0, noise.size))
            image = length * (normal(_NUDGE * rough) - centre) / _NUDGE
            while len(images) < _VECTORS and 1e-3 < np.linalg.norm(new := across(image)) < np.inf:
                vector = new / np.linalg.norm(new)
                image = length * (normal(_NUDGE * vector) - centre) / _NUDGE
                if np.isfinite(image).all():
                    basis.append(vector)
                    images.append(image)
    except SolverError:  # those that were found so far will do
        pass
    vectors = np.reshape(basis[1:], (len(images), noise.size))
    small = vectors @ np.reshape(images, vectors.shape).T
    values, mixtures = np.linalg.eigh((small + small.T) / 2)
    kept = values > _LEAST
    directions = (mixtures[:, kept].T @ vectors).reshape(kept.sum(), *noise.shape)
    return directions, 1 / np.sqrt(1 - np.minimum(values[kept], _MOST))
