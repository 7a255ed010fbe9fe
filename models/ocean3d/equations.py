"""What longitude and rotation add to the shared equations.

Arrays are indexed [latitude, longitude, level]. A cell holds u on its eastern face, and the row of
u holds its momentum equation, or u = 0 at the eastern wall. The water does not slip along a wall:
the value beyond it counts as minus the value before it.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from tams_hpc import Term, jit

from ..ocean.basin import V_UNIT, Basin
from ..ocean.equations import TRACERS, Equations, Face, exchange
from ..ocean.parameters import YEAR
from .parameters import Parameters3D

FIELDS = ("u", "v", "w", "p", "T", "S")
_U, _V, _W, _P, _T, _S = range(len(FIELDS))


class Equations3D(Equations):
    """The equations of `ocean3d` on the latitudes `rows`.

    Attributes:
        zonal_friction: The rate at which v is drawn to its eastern and western neighbours.
    """

    fields = FIELDS
    HERE, NORTH, SOUTH, UP, DOWN = (0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 0, 1), (0, 0, -1)
    EAST, WEST = (0, 1, 0), (0, -1, 0)

    def __init__(self, basin: Basin, rows: slice) -> None:
        super().__init__(basin, rows)
        self._parameters = p = cast(Parameters3D, basin.parameters)
        longitude = np.arange(p.nx)[:, np.newaxis]
        self._open_east = 1.0 * (p.periodic | (longitude < p.nx - 1))
        self._open_west = 1.0 * (p.periodic | (longitude > 0))
        self.open_faces["u"] = self._open_east
        self._corner = self._corner * (longitude == 0)
        self._dlambda = np.radians(p.basin_width) / p.nx
        self._aspect = self.column(basin.dtheta / (self._dlambda * basin.cos))  # dy / dx
        at_faces = self.column(basin.dtheta / (self._dlambda * np.cos(basin.faces[1:])))
        self.zonal_friction = self.open_faces["v"] * at_faces**2

        across = YEAR * V_UNIT / basin.dy * self._aspect
        self._outflows = [np.ravel(face.outflow) for face in self._faces] + [across.ravel()]
        self._faces += [
            Face(self.EAST, "u", self.HERE, across * self._open_east),
            Face(self.WEST, "u", self.WEST, -across * self._open_west),
        ]

    def add_advection(self, padded: np.ndarray, out: np.ndarray) -> None:
        _add_advection(padded, *self._outflows, self._open_east[:, 0], self._open_west[:, 0], out)

    def momentum(self) -> Iterator[Term]:
        yield from super().momentum()
        yield from self._zonal_friction_of_v()
        for term in *self._friction_of_u(), *self._pressure_on_u():
            yield term._replace(coefficient=np.multiply(self._open_east, term.coefficient))
        yield Term("u", "u", self.HERE, self._open_east - 1)
        yield from self._cross_terms()

    def convergence(self, row: str) -> Iterator[Term]:
        """The part of continuity that the horizontal velocities give, in the row named."""
        for _, velocity, holder, outflow in self._faces:
            if velocity != "w":
                yield Term(row, velocity, holder, -outflow / self._upward)

    def _zonal_friction_of_v(self) -> Iterator[Term]:
        rate = self.zonal_friction
        for offset, is_open in (self.EAST, self._open_east), (self.WEST, self._open_west):
            yield Term("v", "v", offset, rate * is_open)
            yield Term("v", "v", self.HERE, -rate * (2 - is_open))

    def _friction_of_u(self) -> Iterator[Term]:
        basin, cos = self._basin, np.cos(self._basin.faces)
        for offset, side in (self.SOUTH, slice(-1)), (self.NORTH, slice(1, None)):
            rate, is_open = (
                self.column(cos[side] / basin.cos),
                self.column(basin.face_cos[side] > 0),
            )
            yield Term("u", "u", offset, rate * is_open)
            yield Term("u", "u", self.HERE, -rate * (2 - is_open))
        yield Term("u", "u", self.EAST, self._aspect**2 * np.roll(self._open_east, -1))
        yield Term("u", "u", self.WEST, self._aspect**2)
        yield Term("u", "u", self.HERE, -2 * self._aspect**2)
        curvature = (1 - np.tan(basin.centres) ** 2) * basin.dtheta**2
        yield Term("u", "u", self.HERE, self.column(curvature))

    def _pressure_on_u(self) -> Iterator[Term]:
        force = self._basin.pressure_force * self._aspect
        yield Term("u", "p", self.EAST, -force)
        yield Term("u", "p", self.HERE, force)

    def _cross_terms(self) -> Iterator[Term]:
        """The Coriolis force and the metric terms, by which each velocity feels four of the other.

        The Coriolis force goes by way of the cell centres, where f is. With v cos θ in the equation
        of u, the two forces of each pair of velocities then do opposite work.
        """
        basin, p = self._basin, self._parameters
        coriolis = 2 * p.rotation * np.sin(basin.centres) * basin.dy**2 / p.viscosity_horizontal

        def metric(latitudes: np.ndarray) -> np.ndarray:
            slope = np.sin(latitudes) / np.cos(latitudes) ** 2 * basin.dtheta**2 / self._dlambda
            return self.column(slope)

        for north, face_cos in (-1, basin.face_cos[:-1]), (0, basin.face_cos[1:]):
            turning = self.column(coriolis * face_cos / basin.cos) / 4
            for east, sign in (0, -1), (1, +1):
                weight = turning - sign * metric(basin.centres) * self.column(face_cos > 0)
                yield Term("u", "v", (north, east, 0), self._open_east * weight)
        for north in 0, 1:
            turning = self.column(np.roll(coriolis, -north)) / 4
            for east, sign, is_open in (-1, -1, self._open_west), (0, +1, self._open_east):
                weight = sign * metric(basin.faces[1:]) - turning
                yield Term("v", "u", (north, east, 0), self.open_faces["v"] * is_open * weight)

    def _mixing(self) -> Iterator[Term]:
        yield from super()._mixing()
        rate = YEAR * self._parameters.diffusivity_horizontal * (self._aspect / self._basin.dy) ** 2
        for tracer in TRACERS:
            yield from exchange(tracer, self.EAST, rate * self._open_east)
            yield from exchange(tracer, self.WEST, rate * self._open_west)


@jit
def _add_advection(
    x: np.ndarray,
    north: np.ndarray,
    south: np.ndarray,
    up: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    open_east: np.ndarray,
    open_west: np.ndarray,
    out: np.ndarray,
) -> None:
    """Minus the divergence of the flux, with the tracers averaged to the faces."""
    gain = out.reshape(len(north), len(open_east), len(up), len(FIELDS))
    for j in range(len(north)):
        for i in range(len(open_east)):
            here, northern, southern = x[j + 1, i + 1], x[j + 2, i + 1], x[j, i + 1]
            eastern, western = x[j + 1, i + 2], x[j + 1, i]
            east, west = across[j] * open_east[i], -across[j] * open_west[i]
            for k in range(len(up)):
                to_north, to_south = north[j] * here[k + 1, _V], south[j] * southern[k + 1, _V]
                to_east, to_west = east * here[k + 1, _U], west * western[k + 1, _U]
                to_above, to_below = up[k] * here[k + 1, _W], down[k] * here[k, _W]
                for tracer in range(_T, _S + 1):
                    value = here[k + 1, tracer]
                    gain[j, i, k, tracer] -= 0.5 * (
                        to_north * (value + northern[k + 1, tracer])
                        + to_south * (value + southern[k + 1, tracer])
                        + to_east * (value + eastern[k + 1, tracer])
                        + to_west * (value + western[k + 1, tracer])
                        + to_above * (value + here[k + 2, tracer])
                        + to_below * (value + here[k, tracer])
                    )
