"""The projected equations of a quadratic model, as small arrays that are made from F alone.

With x = x_A + V y and the W of the projected engine,

    Wᵀ F(x) = c + L y + Σⱼ≤ₖ Hⱼₖ yⱼ yₖ.

F along each basis vector, in both directions, gives L and Hₖₖ. F at the sum of two vectors then
gives Hⱼₖ. That is *polarization*, and it takes about r²/2 values of F for r vectors.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import islice
from typing import Any

import numpy as np

from ..bindings import Vec
from ..farm.journal import UNWATCHED, Journal
from ..linalg.linear import differential_rows, largest, largest_over, local_rows, reduced
from ..system.system import System

_AT_ONCE = 32
"""How many values of F are projected by one matrix product."""


@dataclass(frozen=True)
class Operators:
    """The projected operators, alike on every rank. Each array's last axis runs over the equations.

    Attributes:
        linear: c, and then row k is what yₖ adds to the drift.
        quadratic: Row k (k + 1) / 2 + j holds Hⱼₖ, so a smaller basis has the first rows.
        noise: Wᵀ g(x_A), a row for each Wiener process. If g depends on the state, it is followed
            by what each yₖ adds to it.
        gram: Vᵀ V in the model's distance.
        reach: No unknown of V y exceeds the 2-norm of reach · y.
        coordinate: The model's own coordinate at A, and what each yₖ adds to it; empty if the model
            has none that is linear.
        forcing: Row n is what the time adds to the drift at step n. The last row holds from there.
    """

    linear: np.ndarray
    quadratic: np.ndarray
    noise: np.ndarray
    gram: np.ndarray
    reach: np.ndarray
    coordinate: np.ndarray
    forcing: np.ndarray

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> "Operators | None":
        names = [f"operator_{each.name}" for each in fields(cls)]
        return cls(*(values[name] for name in names)) if names[0] in values else None

    def as_stored(self) -> dict[str, np.ndarray]:
        return {f"operator_{name}": value for name, value in vars(self).items()}

    @property
    def rank(self) -> int:
        return len(self.reach)

    def truncated(self, r: int) -> "Operators":
        """The operators of the first r vectors."""
        parts = (
            self.linear[: r + 1, :r],
            self.quadratic[: r * (r + 1) // 2, :r],
            self.noise[: r + 1, :, :r],
            self.gram[:r, :r],
            self.reach[:r],
            self.coordinate[: r + 1],
            self.forcing[:, :r],
        )
        return Operators(*map(np.ascontiguousarray, parts))

    def drift(self, y: np.ndarray) -> np.ndarray:
        products = np.outer(y, y)[np.tril_indices(self.rank)]
        return np.asarray(self.linear[0] + y @ self.linear[1:] + products @ self.quadratic)

    def slopes(self, y: np.ndarray) -> np.ndarray:
        """The transposed Jacobian of `drift`."""
        found = self.linear[1:].copy()
        for k in range(self.rank):
            rows = self.quadratic[k * (k + 1) // 2 :][: k + 1]
            found[k] += y[: k + 1] @ rows
            found[: k + 1] += y[k] * rows
        return found

    def push(self, y: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Wᵀ g(x) z."""
        return np.asarray(np.append(1.0, y)[: len(self.noise)] @ (normals @ self.noise))


class Projection:
    """The model's own functions, projected on `vectors`. Every call is collective.

    Attributes:
        lengths: For each vector, the yₖ with which its largest unknown is one.
    """

    def __init__(self, model: System, origin: Vec, vectors: Sequence[Vec], weights: Vec) -> None:
        self.model, self._origin, self._vectors = model, origin, list(vectors)
        mass, self._state, self._image = model.mass(), origin.duplicate(), origin.duplicate()
        self._rows = np.flatnonzero(differential_rows(mass).array_r)
        self._test = np.empty((len(vectors), len(self._rows)))  # Wᵀ
        for vector, row in zip(vectors, self._test, strict=True):
            mass.mult(vector, self._image)
            row[:] = self._image.array_r[self._rows] * weights.array_r[self._rows]
        self.lengths = 1 / np.array([largest(vector) for vector in vectors])

    def state(self, y: np.ndarray) -> Vec:
        """x, in a vector that the next call overwrites."""
        used = np.flatnonzero(y)
        self._origin.copy(self._state)
        if len(used):
            self._state.maxpy(y[used], [self._vectors[k] for k in used])
        return self._state

    def drift(self, y: np.ndarray, time: float | None = None) -> np.ndarray:
        return np.asarray(self.drifts([y], time)[0])

    def drifts(self, ys: Iterable[np.ndarray], time: float | None = None) -> np.ndarray:
        """Wᵀ F at each y, one to a row."""
        parts, stream, values = [], iter(ys), np.empty((_AT_ONCE, len(self._rows)))
        while chunk := list(islice(stream, _AT_ONCE)):
            for y, row in zip(chunk, values, strict=False):
                self.model.drift(self.state(y), time, self._image)
                self._image.array_r.take(self._rows, out=row, mode="clip")
            parts.append(values[: len(chunk)] @ self._test.T)
        return reduced(self.model.comm, np.concatenate(parts or [np.empty((0, len(self._test)))]))

    def noise(self, y: np.ndarray) -> np.ndarray:
        """Wᵀ g(x), a row for each Wiener process."""
        columns = local_rows(self.model.noise(self.state(y)))[self._rows].T.tocsr()
        return reduced(self.model.comm, np.column_stack([columns @ row for row in self._test]))

    def push(self, y: np.ndarray, normals: np.ndarray, time: float | None = None) -> np.ndarray:
        """Wᵀ g(x) z."""
        noise = self.model.noise(self.state(y), time)
        mine = noise.createVecRight()
        mine.setArray(normals[slice(*mine.getOwnershipRange())])
        noise.mult(mine, self._image)
        mine.destroy()
        return reduced(self.model.comm, self._test @ self._image.array_r[self._rows])

    def operators(self, is_additive: bool, journal: Journal = UNWATCHED) -> Operators:
        """The operators, which hold if F is quadratic, and g is constant or linear in the state."""
        rank, lengths = len(self.lengths), self.lengths[:, np.newaxis]
        probes, zero = np.diag(self.lengths), np.zeros(rank)
        constant, ahead, behind = self.drift(zero), self.drifts(probes), self.drifts(-probes)
        linear = np.vstack([constant, (ahead - behind) / (2 * lengths)])
        diagonal = ((ahead + behind) / 2 - constant) / lengths**2

        quadratic, done = np.zeros((rank * (rank + 1) // 2, rank)), 0
        if (entry := journal.recall()) and np.allclose(entry.values["linear"], linear):
            quadratic, done = entry.values["quadratic"], int(entry.values["done"])
        for k in range(done, rank):
            first = k * (k + 1) // 2
            excess = self.drifts(probes[:k] + probes[k]) - ahead[:k] - ahead[k] + constant
            quadratic[first : first + k] = excess / (lengths[:k] * lengths[k])
            quadratic[first + k] = diagonal[k]
            line = f"projecting the equations: {(k + 1) ** 2 / rank**2:.0%}"
            journal.note(line, linear=linear, quadratic=quadratic, done=k + 1)
        journal.close(linear=linear, quadratic=quadratic, done=rank)

        noise = [self.noise(zero)]
        for k in () if is_additive else range(rank):
            noise.append((self.noise(probes[k]) - noise[0]) / lengths[k])
        known = linear, quadratic, np.array(noise), self._gram(), self._reach()
        return Operators(*known, np.empty(0), np.zeros((1, rank)))

    def _gram(self) -> np.ndarray:
        weights = self.model.distance_weights().array_r.copy()
        counted = np.flatnonzero(weights)
        roots = np.sqrt(weights[counted])
        rows = np.array([vector.array_r[counted] * roots for vector in self._vectors])
        return reduced(self.model.comm, rows @ rows.T)

    def _reach(self) -> np.ndarray:
        squares = np.zeros(self._origin.getLocalSize())
        for vector, length in zip(self._vectors, self.lengths, strict=True):
            squares += (length * vector.array_r) ** 2
        most = largest_over(self.model.comm, squares.max(initial=0.0))
        return np.asarray(np.sqrt(most) / self.lengths)
