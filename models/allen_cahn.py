"""The stochastic Allen–Cahn equation: the worked example of a distributed model.

    du = (κ u'' + u - u³ + bias) dt + noise dW    on [0, 1], with u' = 0 at both ends,

where W is white in space and time. It tips from u ≈ -1 to u ≈ +1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from petsc4py import PETSc

from tams_hpc import Grid, InputError, Model, StateSearch, Term


@dataclass
class AllenCahn(Model):
    """The fields of a model's dataclass are the keys of the job's [model] section."""

    cells: int = 32
    kappa: float = 0.05
    bias: float = 0.0
    noise_strength: float = 0.35

    branch_ranges = MappingProxyType({"bias": (-1.0, 1.0)})  # the default of `tams branch`

    def __post_init__(self) -> None:
        for key in "cells", "kappa":
            if getattr(self, key) <= 0:
                raise InputError(
                    f"[model] {key} must be positive, not {getattr(self, key)}", key=f"model.{key}"
                )

    def setup(self) -> None:
        # Each rank gets a stretch of the cells. All arrays below cover that stretch only.
        self.grid = Grid(self.comm, shape=(self.cells,), fields=("u",))
        self.dm = self.grid.dm
        cell, rate = np.arange(self.cells)[self.grid.rows], self.kappa * self.cells**2
        self._left, self._right = rate * (cell > 0), rate * (cell < self.cells - 1)
        # White noise averaged over a cell has a variance of one over the cell's width.
        self._noise = self.grid.matrix(
            [Term("u", "u", (0,), self.noise_strength * self.cells**0.5)]
        )
        self._jacobian: PETSc.Mat | None = None

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        at = self.grid.neighbours(state)
        u = at("u")
        diffusion = self._left * (at("u", -1) - u) + self._right * (at("u", +1) - u)
        self.grid.owned(out, "u")[:] = diffusion + u - u**3 + self.bias

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        self._jacobian = self.grid.matrix(self._derivatives(state), out=self._jacobian)
        return self._jacobian

    def _derivatives(self, state: PETSc.Vec) -> Iterator[Term]:
        u = self.grid.owned(state, "u")
        yield Term("u", "u", (-1,), self._left)
        yield Term("u", "u", (+1,), self._right)
        yield Term("u", "u", (0,), 1 - 3 * u**2 - self._left - self._right)

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._noise

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        # The uniform states are known with no bias; continuation takes them to the job's bias.
        return {
            name: search.follow(self.grid.vector(u=value), "bias", 0.0, self.bias)
            for name, value in (("A", -1.0), ("B", 1.0))
        }

    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]:
        return {"mean": state.sum() / self.cells, **super().diagnostics(state)}
