"""Flexible GMRES on plain arrays, for a solve within a preconditioner.

PETSc's own would need a matrix and a preconditioner that call back into Python. Those keep their
owner alive until they are destroyed collectively, and the owner here holds gigabytes.
"""

from collections.abc import Callable

import numpy as np

from ..bindings import Comm
from .linear import reduced

Operator = Callable[[np.ndarray, np.ndarray], None]
"""Writes what it makes of this rank's part of a vector to its second argument."""

_RESTART = 120


class Gmres:
    """Solves for vectors of which this rank holds `length` entries. Every call is collective."""

    def __init__(self, comm: Comm, length: int) -> None:
        self._comm = comm
        # Only the rows that a solve comes to take any memory.
        self._basis, self._directions = np.empty((2, _RESTART + 1, length))

    def norm(self, vector: np.ndarray) -> float:
        return float(reduced(self._comm, np.array([vector @ vector]))[0] ** 0.5)

    def improve(
        self,
        apply: Operator,
        precondition: Operator,
        rest: np.ndarray,
        solution: np.ndarray,
        goal: float,
        most: int,
    ) -> tuple[float, int]:
        """Add to `solution` until its residual `rest`, which is kept up to date, is down to `goal`.

        Returns:
            The norm that is left, and the number of iterations, which is at most `most`.
        """
        size, done = self.norm(rest), 0
        while goal < size < np.inf and done < most:
            count = min(_RESTART, most - done)
            size, count = self._cycle(apply, precondition, rest, solution, size, goal, count)
            done += count
        return size, done

    def _cycle(
        self,
        apply: Operator,
        precondition: Operator,
        rest: np.ndarray,
        solution: np.ndarray,
        size: float,
        goal: float,
        most: int,
    ) -> tuple[float, int]:
        basis, directions = self._basis, self._directions
        hessenberg, across = np.zeros((most + 1, most)), np.ones(most + 1)
        np.divide(rest, size, out=basis[0])
        for count in range(1, most + 1):
            known, new, column = basis[:count], basis[count], hessenberg[: count + 1, count - 1]
            precondition(known[-1], directions[count - 1])
            apply(directions[count - 1], new)
            for _ in range(2):  # a second pass only if the first has cancelled most digits
                overlaps = reduced(self._comm, known @ new)
                new -= overlaps @ known
                column[:-1] += overlaps
                column[-1] = self.norm(new)
                if not column[-1] < 1e-2 * np.linalg.norm(overlaps):
                    break
            if not np.isfinite(column).all():
                return np.inf, count
            if column[-1] == 0:
                break
            new *= 1 / column[-1]
            # The least residual lies along the one vector that is at right angles to all columns.
            across[count] = -(across[:count] @ column[:-1]) / column[-1]
            if size <= goal * np.linalg.norm(across[: count + 1]):
                break
        small, wanted = hessenberg[: count + 1, :count], size * np.eye(count + 1)[0]
        weights = np.linalg.lstsq(small, wanted, rcond=None)[0]
        solution += weights @ directions[:count]
        if (size := float(np.linalg.norm(left := wanted - small @ weights))) > goal:
            np.dot(left, basis[: count + 1], out=rest)
        return size, count
