"""A random start as a function of standard normals, so that it counts as a part of the noise."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from .noise import KeyedGenerator


class DrivenGenerator(KeyedGenerator):
    """A generator that makes its normal, uniform and exponential draws from given `normals`.

    Any other draw, and any beyond those normals, comes from its `bits` as usual.

    Attributes:
        used: How many normals it has been asked for.
    """

    def __init__(self, bits: np.random.BitGenerator, normals: np.ndarray) -> None:
        super().__init__(bits)
        self._normals, self.used = normals, 0

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        """NumPy's `multivariate_normal` draws through this too."""
        return _delivered(self._next(size, out), dtype, out)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        inside = ndtr(self._next(size, out)).clip(1e-300, 1 - np.finfo(dtype).epsneg)
        return _delivered(inside, dtype, out)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = None, out: Any = None
    ) -> Any:
        return _delivered(-log_ndtr(-self._next(size, out)), dtype, out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + np.multiply(scale, self.standard_normal(_shape(size, loc, scale)))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + np.subtract(high, low) * self.random(_shape(size, low, high))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return np.multiply(scale, self.standard_exponential(_shape(size, scale)))

    def _next(self, size: Any, out: Any) -> np.ndarray:
        shape = out.shape if out is not None else () if size is None else size
        drawn = np.asarray(super().standard_normal(shape))
        given = self._normals[self.used : self.used + drawn.size]
        drawn.reshape(-1)[: len(given)] = given
        self.used += drawn.size
        return drawn


def _shape(size: Any, *parameters: Any) -> Any:
    return np.broadcast(*parameters).shape if size is None else size


def _delivered(values: np.ndarray, dtype: Any, out: Any) -> Any:
    if out is None:
        found = np.asarray(values, dtype)
        return found if found.ndim else float(found)
    out[...] = values
    return out
