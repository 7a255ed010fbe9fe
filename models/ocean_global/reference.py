"""The reference state, which gives the global ocean its convection and its surface fluxes.

The surface is restored to the climatology while the ocean spins up, and convection follows the
state. Then the convective diffusivity is frozen, and Newton's method finds the steady state.
"""

import logging
from typing import Any

import numpy as np
from petsc4py import PETSc

from tams_hpc import SolverError, implicit_change

from .circulation import Circulation, Physics, Surface, heat_rate
from .flow import DAY, YEAR
from .mesh import centres
from .tracers import density
from .world import World

logger = logging.getLogger("tams_hpc")

_RESTORING_HEAT = 40.0
"""In W/m²/K."""
_RESTORING_SALT = 50 / (180 * DAY)
"""In m/s."""
_FREEZING = -1.9
_CONVECTIVE, _UNSTABLE = 1e-2, 1e-4
"""Convection adds the first, in m²/s, times the square of the unstable gradient over the second."""
_STEPS = np.minimum(1.35 ** np.arange(32), 300.0)
_ASTRAY = 100.0
_TOLERANCE = 1e-9
"""The relative residual of a step. Its error stays in the convection, on any number of ranks."""


def restoring(world: World, physics: Physics) -> Surface:
    """The surface that draws the top level to the climatology, or in the north to its winter.

    The northern Atlantic is also made saltier. That is the one constant which is tuned.
    """
    north = np.clip((centres(world.mesh.latitudes)[:, np.newaxis] - 30) / 20, 0, 1)
    temperature = np.maximum(world.temperature[..., 0] - north * world.winter, _FREEZING)
    salinity = world.salinity[..., 0] + physics.salt_adjustment * north * world.atlantic
    rates = heat_rate(world, _RESTORING_HEAT), YEAR * _RESTORING_SALT / world.mesh.dz[0]
    return Surface(np.array(rates), np.array([rates[0] * temperature, rates[1] * salinity]))


def reference_state(comm: Any, world: World, physics: Physics) -> dict[str, np.ndarray]:
    """The whole "state", fields last, and the "convection" at the top of each cell. Collective."""
    ocean = _Restored(world, physics).on(comm)
    rows, background = ocean.grid.rows, ocean.background
    state = ocean.grid.vector(T=world.temperature[rows], S=world.salinity[rows])
    ocean.complete(state)
    for _ in range(3):  # the climatology is unstable here and there
        ocean.convect(_convective(ocean, state) - background)
    for number, step in enumerate(_STEPS.tolist(), 1):
        ocean.settle(state, step, _TOLERANCE)
        halfway = np.sqrt((background + ocean.convection) * _convective(ocean, state))
        ocean.convect(halfway - background)
        if number % 4 == 0 and comm.rank == 0:
            logger.info(f"spinning up the reference state: step {number} of {len(_STEPS)}")
    for _ in range(20):
        state.axpy(1.0, change := implicit_change(ocean, state, np.inf, 1e-5))
        if (size := change.norm(PETSc.NormType.INFINITY)) < 1e-5:
            cells = state.array_r.reshape(*ocean.grid.local_shape, -1)
            mine = {"state": cells, "convection": ocean.convection}
            return {name: np.concatenate(comm.allgather(each)) for name, each in mine.items()}
        if size > _ASTRAY:
            break
    raise SolverError("Newton's method finds no steady state near the end of the spin-up")


class _Restored(Circulation):
    """The ocean under `restoring`."""

    def __init__(self, world: World, physics: Physics) -> None:
        self.world, self._physics = world, physics

    def setup(self) -> None:
        self._assemble(self.world, self._physics)
        self._force(restoring(self.world, self._physics))
        self.convect(np.zeros(self.grid.local_shape))

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self.grid.noise_matrix([])


def _convective(ocean: _Restored, state: PETSc.Vec) -> np.ndarray:
    """The diffusivity at which the law of convection would carry the present flux of density."""
    diffusivity, background = ocean.background + ocean.convection, ocean.background
    mesh, (t, s) = ocean.world.mesh, (ocean.grid.owned(state, name) for name in "TS")
    faces, gradient = mesh.depths[1:-1], np.zeros(diffusivity.shape)
    excess = density(t[..., :-1], s[..., :-1], faces) - density(t[..., 1:], s[..., 1:], faces)
    gradient[..., 1:] = np.maximum(excess, 0) / np.diff(centres(mesh.depths)) / _UNSTABLE
    # The one real root of u³ + 3 a² u = flux.
    flux, a = ocean.grid.wet() * diffusivity * gradient / _CONVECTIVE, background / _CONVECTIVE / 3
    root = 2 * a**0.5 * np.sinh(np.arcsinh(flux / (2 * a**1.5)) / 3)
    return np.asarray(background + _CONVECTIVE * root**2)
