"""The dense products of a projected step, compiled so that Python is entered once for each.

Their cost is that of reading the matrix, so most are in single precision.
"""

import numpy as np

from ..compiling.jit import jit, largest_entry


@jit
def chord_update(
    inverse: np.ndarray, known: np.ndarray, weight: float, drift: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """inverse · (known + weight · drift - guess), in the precision of `inverse`."""
    defect = (known + weight * drift - guess).astype(inverse.dtype)
    return np.dot(inverse, defect).astype(np.float64)


@jit
def add_combination(
    weights: np.ndarray, rows: np.ndarray, limit: float, total: np.ndarray
) -> float:
    """Add weights · rows to `total`, in the precision of `rows`, unless an entry exceeds `limit`.

    Returns:
        The largest magnitude in the product, or infinity if an entry is not finite.
    """
    product = np.dot(weights.astype(rows.dtype), rows).astype(np.float64)
    size = largest_entry(product)
    if size <= limit:
        for i in range(len(total)):
            total[i] += product[i]
    return size


@jit
def project_change(
    values: np.ndarray, places: np.ndarray, before: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """(values[places] - before) · rows, in the precision of `rows`. Updates `before`."""
    change = np.empty(len(places), rows.dtype)
    for i in range(len(places)):
        value = values[places[i]]
        change[i], before[i] = value - before[i], value
    return np.dot(change, rows).astype(np.float64)


@jit
def project_sparse(values: np.ndarray, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """values[places] · rows. It skips zeros, because noise often acts on few rows."""
    total = np.zeros(rows.shape[1])
    for i in range(len(places)):
        value = values[places[i]]
        if value != 0:
            for j in range(len(total)):
                total[j] += value * rows[i, j]
    return total


@jit
def sparse_images(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """The rows at `places` of a CSR matrix, times the transpose of `rows`, in its precision."""
    vectors = np.ascontiguousarray(rows.T)
    images, weights = np.zeros((len(places), len(rows)), rows.dtype), values.astype(rows.dtype)
    for i in range(len(places)):
        image = images[i]
        for entry in range(starts[places[i]], starts[places[i] + 1]):
            weight, vector = weights[entry], vectors[columns[entry]]
            for j in range(len(image)):
                image[j] += weight * vector[j]
    return images
