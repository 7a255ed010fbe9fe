"""Diffusion in a lake with an island, whose author is careless on land, and its exact answers."""

from dataclasses import dataclass

import numpy as np

import tams_hpc as tams

SIDES = (1, 0), (-1, 0), (0, 1), (0, -1)


def shores(cells):
    y, x = (np.indices((cells, cells)) + 0.5) / cells
    return (np.hypot(x - 0.6, y - 0.5) > 0.2) & (x + y > 0.4)


@dataclass
class Lake(tams.Model):
    """du = (mixing ∇²u − current ∂u/∂x − u) dt + dW, in `unit`s of u and `seconds` of time."""

    cells: int = 8
    mixing: float = 0.05
    current: float = 0.0
    unit: float = 1.0
    seconds: float = 1.0

    def setup(self):
        self.grid = tams.Grid(self.comm, (self.cells,) * 2, ["u"], mask=shores(self.cells))
        self.dm, self._matrix = self.grid.dm, self.grid.matrix(self._terms())
        share = 1 / shores(self.cells).sum()
        self._mean = self.grid.vector(u=share / self.unit)

    def _terms(self):
        yield tams.Term("u", "u", (0, 0), -1 / self.seconds)
        for side in SIDES:
            rate = self.mixing * self.cells**2 + self.current * self.cells * (side == (0, -1))
            yield tams.Term("u", "u", side, rate / self.seconds)
            yield tams.Term("u", "u", (0, 0), -rate * self.grid.wet(*side) / self.seconds)

    def residual(self, state, out):
        self._matrix.mult(state, out)
        self.grid.owned(out, "u")[~self.grid.wet()] = np.nan

    def noise(self, state):
        size = self.unit / self.seconds**0.5
        return self.grid.noise_matrix([tams.Term("u", "u", (0, 0), size)])

    def coordinate(self, state):
        return self._mean.dot(state)

    def find_states(self, search):
        start = self.dm.createGlobalVec()
        start.set(self.unit)  # on land too
        return {"A": search.newton(start) if self.seconds == self.unit == 1 else 0 * start}


def dense(model):
    """The Jacobian on the wet cells, built cell by cell."""
    wet = shores(model.cells)
    places = {place: n for n, place in enumerate(zip(*np.nonzero(wet), strict=True))}
    matrix = -np.eye(len(places))
    for (y, x), row in places.items():
        for dy, dx in SIDES:
            if (other := places.get((y + dy, x + dx))) is not None:
                rate = model.mixing * model.cells**2 + model.current * model.cells * (dx == -1)
                matrix[row, [other, row]] += rate, -rate
    return matrix
