"""The global ocean's equations as distributed vectors and matrices, under any surface fluxes."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from tams_hpc import ConstraintSolver, Grid, Model, Term, implicit_change

from .flow import DENSITY, HERE, UP, YEAR, Flow
from .flow_solver import FlowSolver
from .tracers import FACES, FIELDS, HALINE, TRACERS, Cells, thermal_slope, transport
from .waves import Waves
from .world import World

_HEAT_CAPACITY = 3990.0
_LARGEST_CHANGE = 2.0
_DAMPED = 3.0
"""`settle` takes its Jacobian with so many times the horizontal and the convective mixing.

With the true one, some step comes near the e-folding time of an unstable column. That magnifies
rounding errors a hundred thousand times at 4°, and at 2° the outcome is chaotic.
"""
_NO_SLOPES = np.empty((0, 0, 0, 0, 0))


class Physics(NamedTuple):
    """The keys that the reference state depends on."""

    diffusivity_horizontal: float
    diffusivity_vertical: float
    friction_days: float
    salt_adjustment: float


class Surface(NamedTuple):
    """The top level's T and S change by `sources` less `damping` times themselves, in a year."""

    damping: np.ndarray
    sources: np.ndarray


def heat_rate(world: World, exchange: float) -> float:
    """The yearly rate at which an `exchange` in W/m²/K restores the top level."""
    return float(YEAR * exchange / (DENSITY * _HEAT_CAPACITY * world.mesh.dz[0]))


class Circulation(Model):
    """An ocean but for its surface, its convection and its noise.

    Each rank holds whole water columns of a band of latitudes.

    Attributes:
        background: The vertical diffusivity at the top of each level, in m²/s.
        convection: What convection adds to that in each of this rank's cells.
    """

    time_unit = "years"
    is_order_one = True

    def _assemble(self, world: World, physics: Physics, wind_factor: float = 1.0) -> None:
        """The part of `setup` that comes before `convect` and `_force`."""
        self.grid = Grid(self.comm, world.mesh.shape, FIELDS, periodic=[1], mask=world.wet)
        self.dm, self.world, self._physics = self.grid.dm, world, physics
        # The profile of Bryan and Lewis (1979), which nearly doubles with depth.
        rise = 0.5 + np.arctan((world.mesh.depths[:-1] - 2500) / 220) / np.pi
        self.background = physics.diffusivity_vertical * (1 + 6 / 7 * rise)
        self._flow = Flow(world, physics.friction_days, wind_factor)
        self._linear = self.grid.matrix(self._flow.terms(self.grid.rows))
        self._jacobian: PETSc.Mat | None = None
        for name in "_mass", "_waves", "_flow_solver":  # a copy has those of its original
            vars(self).pop(name, None)

    def convect(self, convection: np.ndarray) -> None:
        self.convection = convection
        self._cells = self._for_slopes = self._mixed(1.0)

    def settle(self, state: PETSc.Vec, step: float, tolerance: float) -> None:
        """Move `state` on by about `step`, roughly but safely, on the way to a steady state."""
        self._for_slopes = self._mixed(_DAMPED)
        try:
            change = implicit_change(self, state, step, tolerance)
        finally:
            self._for_slopes = self._cells
        state.array[:] += np.clip(change.array_r, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        self.complete(state)

    def complete(self, state: PETSc.Vec) -> None:
        """Give `state` the flow of its density."""
        self.residual(state, defect := state.duplicate())
        wet, shape = self.grid.wet(), (*self.grid.local_shape, len(FIELDS))
        given = defect.array_r.reshape(shape)[wet, :4].ravel()
        self._flow_solver(given, change := np.empty(len(given)), False)
        state.array.reshape(shape)[wet, :4] -= change.reshape(-1, 4)

    def _mixed(self, factor: float) -> Cells:
        """The coefficients, with this factor on the horizontal and the convective mixing."""
        world, horizontal = self.world, factor * self._physics.diffusivity_horizontal
        vertical = self.background + factor * self.convection
        return Cells.of(world.mesh, world.levels, self.grid.rows, horizontal, vertical)

    def _force(self, surface: Surface) -> None:
        rows, on_top = self.grid.rows, np.arange(self.world.mesh.shape[2]) == 0
        fields = {name: each[rows] for name, each in self._flow.of_wind.items()}
        for name, source in zip(TRACERS, surface.sources, strict=True):
            fields[name] = source[rows, :, np.newaxis] * on_top
        self._damping, self._forcing = surface.damping, self.grid.vector(**fields)

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self._linear.multAdd(state, self._forcing, out)
        padded, cells = self.grid.padded(state), out.array.reshape(*self.grid.local_shape, -1)
        transport(padded, self._cells, cells, _NO_SLOPES)
        cells[:, :, 0, -2:] -= self._damping * padded[1:-1, 1:-1, 1, -2:]

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        terms = list(self._derivative(*self._slopes(state)))
        if self._jacobian is None:
            terms += self._flow.terms(self.grid.rows)
        self._jacobian = self.grid.matrix(terms, self._jacobian)
        return self._jacobian

    def preconditioning_matrix(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._waves.matrix(self._cells, *self._slopes(state), self._damping)

    def constraint_solver(self) -> ConstraintSolver:
        return self._flow_solver

    def mass(self) -> PETSc.Mat:
        return self._mass

    def _slopes(self, state: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the transport, and that of the density by T in the padded cells."""
        padded, shape = self.grid.padded(state), self.grid.local_shape
        slopes = np.zeros((4, len(FACES), *shape))
        transport(padded, self._for_slopes, np.zeros((*shape, len(FIELDS))), slopes)
        return slopes, thermal_slope(padded[..., -2], np.pad(self._cells.depths, 1))

    def _derivative(self, slopes: np.ndarray, thermal: np.ndarray) -> Iterator[Term]:
        """The derivative of what is not in the `Flow.terms`."""
        weights, on_top = self._cells.weights, np.arange(slopes.shape[-1]) == 0
        own = slopes[0].sum(axis=0)
        for number, tracer in enumerate(TRACERS):
            yield Term(tracer, tracer, HERE, own - self._damping[number] * on_top)
            for face, (offset, velocity, holder) in enumerate(FACES):
                yield Term(tracer, tracer, offset, slopes[1, face])
                yield Term(tracer, velocity, holder, slopes[2 + number, face])
        for offset, levels in (HERE, slice(1, -1)), (UP, slice(-2)):
            weight = ~on_top * np.pad(weights, 1)[levels]
            yield Term("p", "T", offset, weight * thermal[1:-1, 1:-1, levels])
            yield Term("p", "S", offset, weight * HALINE)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self.grid.matrix(Term(tracer, tracer, HERE, 1.0) for tracer in TRACERS)

    @cached_property
    def _waves(self) -> Waves:
        return Waves(self.grid, self._flow)

    @cached_property
    def _flow_solver(self) -> FlowSolver:
        return FlowSolver(self.grid, self._linear, self._flow.pin)
