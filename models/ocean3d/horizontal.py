"""The horizontal problems of all vertical modes, dealt out to the ranks.

A rank holds all modes of its latitudes, but solves some modes on all latitudes. So the ranks
exchange their parts before the solves, and again after.
"""

from dataclasses import fields, replace
from functools import cached_property
from itertools import pairwise
from weakref import WeakValueDictionary

import numpy as np
import scipy.fft
from mpi4py import MPI

from ..ocean.basin import Basin
from .depth_mean import DepthMean
from .equations import Equations3D
from .modes import ModeSolver
from .parameters import Parameters3D

_COST_OF_THE_MEAN = 5
"""The depth mean takes about as long as so many other modes. The first rank solves it."""
_NOT_IN_THE_FLOW = "beta", "mu", "sigma"


class Horizontal:
    """Solves for the velocities on this rank's latitudes, given the forces. Calls are collective.

    Args:
        latitudes: How many each rank holds.
    """

    def __init__(self, p: Parameters3D, latitudes: list[int], comm: MPI.Comm) -> None:
        self._comm, self._columns = comm, p.nx * np.array(latitudes)
        shares = np.linspace(1 - _COST_OF_THE_MEAN, p.nz, comm.size + 1)
        self._edges = np.maximum(shares.round().astype(int), 1)
        self._problems = _Problems.shared(p, range(*self._edges[comm.rank : comm.rank + 2]))
        self._shape = 2 * p.ny, p.nx, len(self._problems.modes)
        self._cosines = scipy.fft.dct(np.eye(p.nz), norm="ortho")
        self._cosines[:, 0] = 1.0
        self._to_mean = np.full(p.nz, 1 / p.nz)

    def __call__(self, forces: np.ndarray, surface: np.ndarray, transposed: bool) -> None:
        """Overwrite both arrays.

        Args:
            forces: Indexed [latitude, u or v, longitude, level]. It becomes the velocities.
            surface: The mean continuity of each column. It becomes the surface pressure.
        """
        comm, problems, levels = self._comm, self._problems, forces.reshape(-1, forces.shape[-1])
        mean = np.empty((*surface.shape, 3))
        mean[..., :2] = (levels @ self._to_mean).reshape(forces.shape[:-1]).transpose(0, 2, 1)
        mean[..., 2] = surface
        parts = [levels @ self._cosines[:, first:last] for first, last in pairwise(self._edges)]
        if comm.size == 1:
            problems.depth_mean.solve(mean, transposed)
            parts = [problems.solve(parts[0].reshape(self._shape), transposed)]
        else:
            parts = self._solve_spread(mean, parts, transposed)
        surface[...] = mean[..., 2]
        parts.insert(0, mean[..., :2].transpose(0, 2, 1))
        modes = np.hstack([part.reshape(len(levels), -1) for part in parts if part.size])
        np.matmul(modes, self._cosines.T, out=levels)

    def _solve_spread(
        self, mean: np.ndarray, parts: list[np.ndarray], transposed: bool
    ) -> list[np.ndarray]:
        """Solve for `mean` in place. `parts` holds the modes that go to each rank."""
        comm, problems = self._comm, self._problems
        whole_mean = np.empty((self._columns.sum() if comm.rank == 0 else 0, 3))
        comm.Gatherv(mean, (whole_mean, 3 * self._columns))
        sizes, mine = [part.size for part in parts], 2 * self._columns * self._shape[2]
        by_mode, whole = np.concatenate(parts, axis=None), np.empty(self._shape)
        comm.Alltoallv((by_mode, sizes), (whole, mine))
        if comm.rank == 0:
            problems.depth_mean.solve(whole_mean, transposed)
        if whole.size:
            whole = np.ascontiguousarray(problems.solve(whole, transposed))
        comm.Alltoallv((whole, mine), (by_mode, sizes))
        comm.Scatterv((whole_mean, 3 * self._columns), mean)
        return list(np.split(by_mode, np.cumsum(sizes[:-1])))


class _Problems:
    """One rank's problems, each factored when it is first needed. Nothing is collective."""

    _in_use: WeakValueDictionary[tuple, "_Problems"] = WeakValueDictionary()  # noqa: RUF012

    def __init__(self, p: Parameters3D, modes: range) -> None:
        self._parameters, self.modes = p, modes
        self._solvers: dict[bool, ModeSolver] = {}

    @classmethod
    def shared(cls, p: Parameters3D, modes: range) -> "_Problems":
        """The problems of a living model with the same flow, as all along a branch in beta have."""
        names = (f.name for f in fields(Parameters3D) if f.init and f.name not in _NOT_IN_THE_FLOW)
        keys = {name: getattr(p, name) for name in names}
        return cls._in_use.setdefault((modes, *keys.values()), cls(Parameters3D(**keys), modes))

    @cached_property
    def depth_mean(self) -> DepthMean:
        p = self._parameters
        equations = Equations3D(Basin(p), slice(None))
        terms = *equations.momentum(), *equations.convergence("p")
        return DepthMean(terms, (p.ny, p.nx), p.periodic)

    def solve(self, forces: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed not in self._solvers:
            p = self._parameters
            basin = Basin(replace(p, periodic=True))
            channel = Equations3D(basin, slice(None))
            damping = 2 - 2 * np.cos(np.pi * np.array(self.modes) / p.nz)
            is_open = np.arange(2 * p.ny) < 2 * p.ny - 1  # the last row is v at the northern wall
            frictions = np.outer(is_open, basin.vertical_friction * damping)
            braking = None if p.periodic else channel.zonal_friction.ravel()
            solver = ModeSolver(channel.momentum(), p.nx, frictions, braking, transposed)
            self._solvers[transposed] = solver
        return self._solvers[transposed](forces)
