"""The flow that a density drives: frictional geostrophy under a rigid lid, on a C grid.

    λu − fv = −∂p/∂x / ρ₀ + τx / (ρ₀ dz₁),   λv + fu = −∂p/∂y / ρ₀ + τy / (ρ₀ dz₁)

A cell holds u on its eastern face, v on its northern and w on its upper one. The rows of u and v
hold these equations, solved for the velocity. The row of w holds continuity, and that of p the
hydrostatic balance or, in the top level, w = 0. Velocities are in m/s, w in mm/s and p in dbar.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tams_hpc import Term

from .mesh import centres, shifted
from .world import World

DAY = 86400.0
YEAR = 365 * DAY
DENSITY, GRAVITY, ROTATION = 1025.0, 9.81, 7.292e-5
W_UNIT, P_UNIT = 1e-3, 1e4
HERE, UP, DOWN = (0, 0, 0), (0, 0, -1), (0, 0, 1)
EAST, WEST, NORTH, SOUTH = (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0)

Stencil = dict[tuple[int, int], np.ndarray]
"""The factors on a field in the columns so many cells to the north and to the east."""


class Forces(NamedTuple):
    """Accelerations, or velocities, on the eastern and on the northern faces."""

    u: Stencil
    v: Stencil


class Flow:
    """The coefficients of the flow's equations, for the whole world.

    Attributes:
        is_open: For "u" and "v", whether the face lies between two wet cells.
        of_pressure: The velocities for a unit of p.
        of_wind: The velocities that the wind drives directly, by field.
        pin: The column whose top level has p = 0. Its w = 0 follows from that of all others.
    """

    def __init__(self, world: World, friction_days: float, wind_factor: float) -> None:
        self._mesh, self._friction, wet = world.mesh, 1 / (friction_days * DAY), world.wet
        self.is_open = {"u": wet & shifted(wet, 0, 1), "v": wet & shifted(wet, 1, 0)}
        self.pin = divmod(int(world.levels.argmax()), world.levels.shape[1])
        mesh, (open_u, open_v) = world.mesh, self.is_open.values()
        along = open_u * _rows(P_UNIT / DENSITY / mesh.dx(centres(mesh.latitudes)))
        across = open_v * (P_UNIT / DENSITY / mesh.dy)
        gradient = Forces({(0, 0): along, (0, 1): -along}, {(0, 0): across, (1, 0): -across})
        self.of_pressure = self.velocities(gradient)

        on_top = (np.arange(mesh.shape[2]) == 0) * wind_factor / (DENSITY * mesh.dz[0])
        east, north = (each[..., np.newaxis] * on_top for each in world.stress)
        east, north = open_u * (east + shifted(east, 0, 1)), open_v * (north + shifted(north, 1, 0))
        driven = self.velocities(Forces({(0, 0): east / 2}, {(0, 0): north / 2}))
        self.of_wind = {name: np.sum([*x.values()], axis=0) for name, x in driven._asdict().items()}

    def velocities(self, forces: Forces) -> Forces:
        """The velocities that these forces drive.

        Each face feels λ / (λ² + f²) of its own force. It feels f / (λ² + f²) of the other faces'
        by way of the centres of its two cells, so that rotation does no work.
        """
        mesh = self._mesh
        middle, edge = centres(mesh.latitudes), mesh.latitudes[1:]
        turning = _rows(mesh.areas * self._response(middle).imag) / 4
        of_v = _summed((turning, forces.v, (0, 0)), (turning, forces.v, (-1, 0)))
        of_u = _summed((-turning, forces.u, (0, 0)), (-turning, forces.u, (0, -1)))
        u_share = self.is_open["u"] / _rows(mesh.dx(middle) * mesh.dy)
        v_share = self.is_open["v"] / _rows(mesh.dx(edge) * mesh.dy)
        u_own, v_own = (_rows(self._response(each).real) for each in (middle, edge))
        return Forces(
            _summed((u_own, forces.u, (0, 0)), (u_share, of_v, (0, 0)), (u_share, of_v, (0, 1))),
            _summed((v_own, forces.v, (0, 0)), (v_share, of_u, (0, 0)), (v_share, of_u, (1, 0))),
        )

    def terms(self, rows: slice) -> Iterator[Term]:
        """The part of the flow's equations that is linear, on these rows of latitude."""
        mesh = self._mesh
        for name, stencil in self.of_pressure._asdict().items():
            yield Term(name, name, HERE, -1.0)
            for offset, factor in stencil.items():
                yield Term(name, "p", (*offset, 0), factor[rows])

        to_w = mesh.dz / _rows(mesh.areas) / W_UNIT
        east = self.is_open["u"] * mesh.dy
        north = self.is_open["v"] * _rows(mesh.dx(mesh.latitudes[1:]))
        yield Term("w", "u", HERE, -(to_w * east)[rows])
        yield Term("w", "u", WEST, (to_w * shifted(east, 0, -1))[rows])
        yield Term("w", "v", HERE, -(to_w * north)[rows])
        yield Term("w", "v", SOUTH, (to_w * shifted(north, -1, 0))[rows])
        yield Term("w", "w", HERE, -1.0)
        yield Term("w", "w", DOWN, 1.0)

        has_lid = np.zeros(mesh.shape)
        has_lid[..., 0], has_lid[self.pin] = 1.0, 0.0
        yield Term("p", "w", HERE, -has_lid[rows])
        yield Term("p", "p", HERE, has_lid[rows] - 1)
        yield Term("p", "p", UP, 1.0)

    def _response(self, latitudes: np.ndarray) -> np.ndarray:
        """(λ + if) / (λ² + f²). Friction is three times as strong on the equator."""
        friction = self._friction * (1 + 2 * np.exp(-((latitudes / 10) ** 2)))
        return np.asarray(1 / (friction - 2j * ROTATION * np.sin(np.radians(latitudes))))


def _rows(values: np.ndarray) -> np.ndarray:
    """A value for each latitude, to go with whole arrays."""
    return values[:, np.newaxis, np.newaxis]


def _summed(*parts: tuple[np.ndarray, Stencil, tuple[int, int]]) -> Stencil:
    """The sum of stencils, each times a factor, and taken at an offset."""
    total: Stencil = defaultdict(lambda: np.zeros(1))
    for factor, stencil, (north, east) in parts:
        for (j, i), values in stencil.items():
            place = j + north, i + east
            total[place] = total[place] + factor * shifted(values, north, east)
    return dict(total)
