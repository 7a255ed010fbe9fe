"""The ocean's preconditioning matrix: the tracers' Jacobian, with the waves that are local.

Planetary waves couple the flow to the density from one cell to the next, most of all at the
equator, so no preconditioner can leave the flow frozen. But all that reaches far is the surface
pressure. With the depth mean taken out of each face's transport in its place, the flow of a density
is dense within a column and nine columns wide.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from tams_hpc import Grid, jit

from .flow import Flow
from .mesh import shifted
from .tracers import FIELDS, HALINE, Cells

_AROUND = [(north, east) for north in (-1, 0, 1) for east in (-1, 0, 1)]
_BESIDE = np.array([_AROUND.index(each) for each in ((0, 1), (0, -1), (1, 0), (-1, 0))])
_OWN, _T = _AROUND.index((0, 0)), FIELDS.index("T")


class Columns(NamedTuple):
    """For each of a rank's columns, and the nine around it.

    Attributes:
        levels: How many of their cells are wet.
        first: The number of the unknown T in their top cell.
        order: The nine, sorted by that number.
    """

    levels: np.ndarray
    first: np.ndarray
    order: np.ndarray


class Waves:
    """Builds the matrix on the latitudes of this rank."""

    def __init__(self, grid: Grid, flow: Flow) -> None:
        self._comm, self._shape = grid.dm.comm, grid.local_shape
        first = np.stack([grid.index("T", *offset, 0)[..., 0] for offset in _AROUND], -1)
        levels = np.stack([grid.wet(*offset, 0).sum(axis=2) for offset in _AROUND], -1)
        self._columns = Columns(levels, first, np.argsort(first, axis=-1))
        # The velocity on each face at the side, for a unit of p in each column around.
        self._velocities = np.zeros((*self._shape[:2], 4, len(_AROUND), self._shape[2]), np.float32)
        u, v = flow.of_pressure
        for face, (stencil, north, east) in enumerate(
            [(u, 0, 0), (u, 0, -1), (v, 0, 0), (v, -1, 0)]
        ):
            for (j, i), factor in stencil.items():
                place = _AROUND.index((j + north, i + east))
                self._velocities[:, :, face, place] = shifted(factor, north, east)[grid.rows]

    def matrix(
        self, cells: Cells, slopes: np.ndarray, thermal: np.ndarray, damping: np.ndarray
    ) -> PETSc.Mat:
        """The matrix for the `slopes` that `transport` gives. Collective.

        Args:
            thermal: The `thermal_slope` in this rank's cells and in their ghosts.
            damping: The rates at which T and S are restored at the surface.
        """
        levels = self._columns.levels
        counts = np.zeros((*self._shape, len(FIELDS)), PETSc.IntType)
        is_wet = np.arange(self._shape[2]) < levels[..., _OWN, np.newaxis]
        counts[..., _T:] = (is_wet * 2 * levels.sum(axis=-1, keepdims=True))[..., np.newaxis]
        starts = np.append(0, np.cumsum(counts)).astype(PETSc.IntType)
        numbers, values = np.empty(starts[-1], PETSc.IntType), np.empty(starts[-1])
        arrays = self._velocities, slopes.transpose(2, 3, 4, 1, 0).copy(), thermal, damping
        _fill(cells, self._columns, *arrays, numbers, values)
        sizes = (counts.size, None), (counts.size, None)
        return PETSc.Mat().createAIJ(sizes, csr=(starts, numbers, values), comm=self._comm)


@jit
def _fill(
    cells: Cells,
    columns: Columns,
    velocities: np.ndarray,
    slopes: np.ndarray,
    thermal: np.ndarray,
    damping: np.ndarray,
    numbers: np.ndarray,
    values: np.ndarray,
) -> None:
    most, start = len(cells.dz), 0
    flows = np.empty((6, most, most))  # on each face, at each level, for the density at each level
    for j in range(slopes.shape[0]):
        for i in range(slopes.shape[1]):
            levels, here = columns.levels[j, i], slopes[j, i]
            bottom, width, offset = levels[_OWN], 2 * levels.sum(), 0
            for n in columns.order[j, i]:
                _flows(cells, j, levels, velocities[j, i, :, n], levels[n], flows)
                for k in range(bottom):
                    for tracer in range(2):
                        row = start + (2 * k + tracer) * width + offset
                        for level in range(levels[n]):
                            gain = 0.0
                            for face in range(6):
                                gain += here[k, face, 2 + tracer] * flows[face, k, level]
                            entry, number = row + 2 * level, columns.first[j, i, n] + 6 * level
                            values[entry] = gain * thermal[j + n // 3, i + n % 3, level + 1]
                            values[entry + 1] = gain * HALINE
                            numbers[entry], numbers[entry + 1] = number, number + 1
                        diagonal = row + 2 * k + tracer
                        for face in range(6):
                            if n == _OWN:
                                values[diagonal] += here[k, face, 0]
                            if face < 4 and n == _BESIDE[face] and k < levels[n]:
                                values[diagonal] += here[k, face, 1]
                        if n == _OWN and k > 0:
                            values[diagonal - 2] += here[k, 4, 1]
                        if n == _OWN and k + 1 < bottom:
                            values[diagonal + 2] += here[k, 5, 1]
                        if n == _OWN and k == 0:
                            values[diagonal] -= damping[tracer]
                offset += 2 * levels[n]
            start += 2 * bottom * width


@jit
def _flows(
    cells: Cells, j: int, levels: np.ndarray, velocities: np.ndarray, count: int, out: np.ndarray
) -> None:
    """The velocities on the faces of a column, for the density of `count` levels of another."""
    bottom = levels[_OWN]
    for level in range(count):
        for face in range(4):
            depth, total, thickness = min(bottom, levels[_BESIDE[face]]), 0.0, 1e-300
            for k in range(bottom):
                pressure = cells.weights[level] * ((0 < level <= k) + (level < k))
                out[face, k, level] = pressure * velocities[face, k]
            for k in range(depth):
                total += out[face, k, level] * cells.dz[k]
                thickness += cells.dz[k]
            for k in range(depth):
                out[face, k, level] -= total / thickness
        rising = 0.0
        for k in range(bottom - 1, -1, -1):
            out[5, k, level] = rising
            for face in range(4):
                rising -= cells.outflows[j, k, face] * out[face, k, level] / cells.outflows[j, k, 4]
            out[4, k, level] = rising
