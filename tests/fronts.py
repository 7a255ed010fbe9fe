"""A model on any `Grid` whose linear theory is known exactly."""

from dataclasses import dataclass

import numpy as np

import tams_hpc as tams


@dataclass
class Fronts(tams.Model):
    """du = (κ Δu + u - u³ + bias · wave) dt + noise dW on a periodic unit box, in some `unit`.

    It has no constraint solver.
    """

    cells: int = 8
    axes: int = 3
    kappa: float = 0.02
    bias: float = 0.0
    unit: float = 1.0
    coarsest: int = 1000

    def setup(self):
        shape, axes = (self.cells,) * self.axes, range(self.axes)
        self.grid = tams.Grid(self.comm, shape, ["u"], periodic=axes, cut_axes=min(self.axes, 2))
        self.dm, self._matrix, self._rate = self.grid.dm, None, self.kappa * self.cells**2
        self._sides = [
            tuple(side * np.eye(self.axes, dtype=int)[n]) for n in axes for side in (-1, 1)
        ]
        places = np.ix_(
            *((np.arange(self.cells)[part] + 0.5) / self.cells for part in self.grid.box)
        )
        self._wave = 1 + np.cos(2 * np.pi * sum(places))
        self._here = (0,) * self.axes
        self._noise = self.grid.noise_matrix([tams.Term("u", "u", self._here, self.unit)])

    def residual(self, state, out):
        at = self.grid.neighbours(state)
        u = at("u") / self.unit
        mixing = self._rate * sum(at("u", *side) - at("u") for side in self._sides)
        self.grid.owned(out, "u")[...] = mixing + self.unit * (u - u**3 + self.bias * self._wave)

    def jacobian(self, state):
        own = 1 - 3 * (self.grid.owned(state, "u") / self.unit) ** 2 - self._rate * len(self._sides)
        terms = [tams.Term("u", "u", side, self._rate) for side in self._sides]
        self._matrix = self.grid.matrix(
            [*terms, tams.Term("u", "u", self._here, own)], self._matrix
        )
        return self._matrix

    def noise(self, state):
        return self._noise

    def find_states(self, search):
        return {
            name: search.follow(self.grid.vector(u=u * self.unit), "bias", 0.0, self.bias)
            for name, u in (("A", -1.0), ("B", 1.0))
        }

    def coarser(self):
        return {"cells": self.cells // 2} if self.cells > self.coarsest else None
