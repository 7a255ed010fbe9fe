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
from .tracers import FIELDS, density
from .world import World

_RESTORING_HEAT = 40.0
"""In W/m²/K."""
_RESTORING_SALT = 50 / (180 * DAY)
"""In m/s."""
_FREEZING = -1.9
_CONVECTIVE, _UNSTABLE = 1e-2, 1e-4
"""Convection adds the first, in m²/s, times the square of the unstable gradient over the second."""
_STEPS = np.minimum(1.35 ** np.arange(32), 300.0)
_LARGEST_CHANGE = 2.0
_DAMPED = 3.0
"""The steps take their Jacobian with so many times the horizontal and the convective mixing.

With the true one, some step comes near the e-folding time of an unstable column. It then magnifies
rounding errors a hundred thousand times at 4°, and at 2° the outcome is chaotic.
"""
TOLERANCE = 1e-9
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
    """The whole "state", fields last, and the "diffusivity" at the top of each cell. Collective."""
    ocean = _Restored(world, physics).on(comm)
    rows = ocean.grid.rows
    state = ocean.grid.vector(T=world.temperature[rows], S=world.salinity[rows])
    ocean.complete(state)
    for _ in range(3):
        ocean.diffusivity = _convective(ocean, state)
    for number, step in enumerate(_STEPS.tolist(), 1):
        change = implicit_change(ocean, state, step, TOLERANCE)
        state.array[:] += np.clip(change.array_r, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        ocean.complete(state)
        ocean.diffusivity = np.sqrt(ocean.diffusivity * _convective(ocean, state))
        _say(comm, f"step {number} of {len(_STEPS)}, of {step:.3g} years", change)
    ocean.damping, diffusivity = 1.0, ocean.diffusivity
    for number in range(1, 21):
        state.axpy(1.0, change := implicit_change(ocean, state, np.inf, 1e-5))
        _say(comm, f"Newton's update {number}", change)
        if change.norm(PETSc.NormType.INFINITY) < 1e-6:
            mine = {"state": state.array_r.reshape(*diffusivity.shape, -1)}
            mine["diffusivity"] = diffusivity
            return {name: np.concatenate(comm.allgather(each)) for name, each in mine.items()}
    raise SolverError("the ocean has no steady reference state with these keys and these data")


class _Restored(Circulation):
    """The ocean under `restoring`.

    Attributes:
        diffusivity: The present one, at the top of each of this rank's cells.
        damping: The factor on the mixing in the Jacobian.
    """

    def __init__(self, world: World, physics: Physics) -> None:
        self.world, self._physics = world, physics

    def setup(self) -> None:
        self._assemble(self.world, self._physics)
        self._force(restoring(self.world, self._physics))
        self.background, self.damping = _background(self.world, self._physics), _DAMPED
        self.diffusivity = np.broadcast_to(self.background, self.grid.local_shape)

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self._mix(self._physics.diffusivity_horizontal, self.diffusivity)
        super().residual(state, out)

    def _slopes(self, state: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        vertical = self.background + self.damping * (self.diffusivity - self.background)
        self._mix(self.damping * self._physics.diffusivity_horizontal, vertical)
        return super()._slopes(state)

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self.grid.noise_matrix([])

    def complete(self, state: PETSc.Vec) -> None:
        """Give `state` the flow of its density."""
        self.residual(state, defect := state.duplicate())
        wet, shape = self.grid.wet(), (*self.grid.local_shape, len(FIELDS))
        change = np.empty((wet.sum(), 4))
        self.constraint_solver()(
            defect.array_r.reshape(shape)[wet, :4].ravel(), change.ravel(), False
        )
        state.array.reshape(shape)[wet, :4] -= change


def _background(world: World, physics: Physics) -> np.ndarray:
    """The profile of Bryan and Lewis (1979), which rises to nearly twice its value at the top."""
    rise = 0.5 + np.arctan((world.mesh.depths[:-1] - 2500) / 220) / np.pi
    return np.asarray(physics.diffusivity_vertical * (1 + 6 / 7 * rise))


def _convective(ocean: _Restored, state: PETSc.Vec) -> np.ndarray:
    """The diffusivity at which the law of convection would carry the present flux of density."""
    diffusivity, background = ocean.diffusivity, ocean.background
    mesh, (t, s) = ocean.world.mesh, (ocean.grid.owned(state, name) for name in "TS")
    faces, gradient = mesh.depths[1:-1], np.zeros(diffusivity.shape)
    excess = density(t[..., :-1], s[..., :-1], faces) - density(t[..., 1:], s[..., 1:], faces)
    gradient[..., 1:] = np.maximum(excess, 0) / np.diff(centres(mesh.depths)) / _UNSTABLE
    # The one real root of u³ + 3 a² u = flux.
    flux, a = ocean.grid.wet() * diffusivity * gradient / _CONVECTIVE, background / _CONVECTIVE / 3
    root = 2 * a**0.5 * np.sinh(np.arcsinh(flux / (2 * a**1.5)) / 3)
    return np.asarray(background + _CONVECTIVE * root**2)


def _say(comm: Any, what: str, change: PETSc.Vec) -> None:
    size = change.norm(PETSc.NormType.INFINITY)
    if comm.rank == 0:
        logging.getLogger("tams_hpc").info(f"reference state: {what}; change {size:.1e}")
