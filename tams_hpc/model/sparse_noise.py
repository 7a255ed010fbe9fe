"""The noise of an `SDE` that is given as a sparse matrix of SciPy."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse

from .real import real_array


class NoisePattern:
    """The entries that a sparse noise may have. Its value is then the vector of those entries.

    Args:
        samples: Its values at some states. An entry that they store counts even if it is zero.
    """

    def __init__(self, samples: Iterable[Any]) -> None:
        marks = [scipy.sparse.csr_matrix(each, copy=True) for each in samples]
        for each in marks:
            each.data = np.ones(len(each.data))
        self._marks = sum(marks[1:], marks[0])
        self._marks.sum_duplicates()
        self.shape, self.starts = self._marks.shape, self._marks.indptr
        self.columns = self._marks.indices
        self._places = self._flat(self._marks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NoisePattern) and np.array_equal(self._places, other._places)

    def entries(self, noise: Any) -> np.ndarray:
        rows = scipy.sparse.csr_matrix(noise)
        if rows.shape != self.shape:
            raise ValueError(f"the noise has shape {rows.shape}, not {self.shape}")
        values = real_array(rows.data, "noise")
        values, wanted = values[values != 0], self._flat(rows)[values != 0]
        places = np.searchsorted(self._places, wanted)
        if (np.append(self._places, -1)[places] != wanted).any():
            raise ValueError(
                "the sparse noise has an entry that it lacked near the start; store the same "
                "entries at every state, even where they are zero"
            )
        return np.bincount(places, values, len(self._places))

    def entries_of(self, noise: Callable[[np.ndarray, float], Any]) -> Callable[..., np.ndarray]:
        return lambda x, time: self.entries(noise(x, time))

    def matrix(self, entries: np.ndarray) -> Any:
        return scipy.sparse.csr_matrix((entries, self.columns, self.starts), self.shape)

    def _flat(self, rows: Any) -> np.ndarray:
        numbers = np.repeat(np.arange(self.shape[0]), np.diff(rows.indptr))
        return np.asarray(numbers * self.shape[1] + rows.indices)
