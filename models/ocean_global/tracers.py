"""Temperature and salinity: their transport, and the density that they give.

The flux through a face with the transport q is q times the tracer's mean, less √(k² + q²/4) times
its difference, where k is the diffusive conductance. That is upwinding with no kink at q = 0.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from tams_hpc import jit

from .flow import DOWN, EAST, GRAVITY, HERE, NORTH, P_UNIT, SOUTH, UP, W_UNIT, WEST, YEAR
from .mesh import Mesh, centres

FIELDS = ("u", "v", "w", "p", "T", "S")
TRACERS = "T", "S"
SALINITY = 35.0
_U, _V, _W, _P, _T, _S = range(len(FIELDS))
FACES = (
    (EAST, "u", HERE), (WEST, "u", WEST), (NORTH, "v", HERE), (SOUTH, "v", SOUTH),
    (UP, "w", HERE), (DOWN, "w", DOWN),
)  # fmt: skip
"""For each face of a cell: where it leads, its velocity, and the cell that holds that."""
HALINE = 0.77


def density(temperature: Any, salinity: Any, depth: Any) -> Any:
    """The departure from ρ₀ in kg/m³, in the simplified form of Roquet et al. (2015)."""
    thermal = -0.0055 * (temperature + 4.5) ** 2 - 2.5e-5 * depth * temperature
    return thermal + HALINE * (salinity - SALINITY)


def thermal_slope(temperature: Any, depth: Any) -> Any:
    """The derivative of `density` by the temperature."""
    return -0.011 * (temperature + 4.5) - 2.5e-5 * depth


class Cells(NamedTuple):
    """The coefficients of a rank's cells. All rates are per year.

    Attributes:
        levels: How many cells are wet, in its columns and in a ring of others around them.
        outflows: For each row, level and face, the rate of outflow for a unit of the velocity.
        mixing: For each row and each face at the side, the rate of exchange by diffusion.
        upward: For each cell, the diffusivity at its top over the distance that this spans.
        depths: The depth of each level's centre.
        weights: The rise in p over half of each level, for a unit of density.
    """

    levels: np.ndarray
    outflows: np.ndarray
    mixing: np.ndarray
    upward: np.ndarray
    dz: np.ndarray
    depths: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, mesh: Mesh, levels: np.ndarray, rows: slice, horizontal: float, vertical: np.ndarray
    ) -> "Cells":
        """`vertical` is the diffusivity at the top of each of this rank's cells, in m²/s."""
        ringed = np.pad(np.pad(levels, ((0, 0), (1, 1)), "wrap"), ((1, 1), (0, 0)))
        edges, dx = mesh.dx(mesh.latitudes), mesh.dx(centres(mesh.latitudes))
        sides = np.broadcast_arrays(mesh.dy, mesh.dy, edges[1:], edges[:-1])
        sides = YEAR * np.transpose(sides / mesh.areas)[rows]
        spans = np.transpose(np.broadcast_arrays(dx, dx, mesh.dy, mesh.dy))[rows]
        outflows = np.empty((len(sides), len(mesh.dz), len(FACES)))
        outflows[..., :4] = sides[:, np.newaxis] * [1, -1, 1, -1]
        outflows[..., 4:] = YEAR * W_UNIT / mesh.dz[:, np.newaxis] * [1, -1]
        depths = centres(mesh.depths)
        return cls(
            ringed[rows.start : rows.stop + 2].copy(),
            outflows,
            np.ascontiguousarray(horizontal * sides / spans),
            YEAR * vertical / np.diff(depths, prepend=-np.inf),
            mesh.dz,
            depths,
            GRAVITY * mesh.dz / 2 / P_UNIT,
        )


_density = numba.njit(inline="always")(density)


@jit
def transport(padded: np.ndarray, cells: Cells, out: np.ndarray, slopes: np.ndarray) -> None:
    """Add the convergence of the fluxes to the rows of T and S, and the weight to those of p.

    Args:
        slopes: Unless it is empty, it gets the derivatives for each face of each cell: by the
            cell's own tracer, by the neighbour's, and those of T and of S by the velocity.
    """
    levels, outflows, mixing, upward, dz, depths, weights = cells
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            bottom = levels[j + 1, i + 1]
            for k in range(bottom):
                t, s = padded[j + 1, i + 1, k + 1, _T], padded[j + 1, i + 1, k + 1, _S]
                heating = salting = 0.0
                for face in range(6):
                    axis, step = face // 2, 1 - 2 * (face % 2)
                    y, x, z = j + 1 + step * (axis == 1), i + 1 + step * (axis == 0), k + 1
                    z -= step * (axis == 2)
                    if not 0 < z <= levels[y, x]:
                        continue
                    if step > 0:
                        velocity = padded[j + 1, i + 1, k + 1, axis]
                    else:
                        velocity = padded[y, x, z, axis]
                    rate = outflows[j, k, face]
                    diffusion = mixing[j, face] if axis < 2 else upward[j, i, k + face % 2] / dz[k]
                    half = rate * velocity / 2
                    exchange = np.sqrt(diffusion * diffusion + half * half)
                    other_t, other_s = padded[y, x, z, _T], padded[y, x, z, _S]
                    # Salt is carried as a departure, so that an error of the flow moves less of it.
                    sum_t, sum_s = other_t + t, other_s + s - 2 * SALINITY
                    heating += exchange * (other_t - t) - half * sum_t
                    salting += exchange * (other_s - s) - half * sum_s
                    if len(slopes):
                        lean = half / exchange
                        slopes[0, face, j, i, k] = -exchange - half
                        slopes[1, face, j, i, k] = exchange - half
                        slopes[2, face, j, i, k] = rate / 2 * (lean * (other_t - t) - sum_t)
                        slopes[3, face, j, i, k] = rate / 2 * (lean * (other_s - s) - sum_s)
                out[j, i, k, _T] += heating
                out[j, i, k, _S] += salting
                weight = weights[k] * _density(t, s, depths[k])
                if k > 0:
                    out[j, i, k, _P] += weight
                if k + 1 < bottom:
                    out[j, i, k + 1, _P] += weight
