"""Solves the equations of the flow (v, w, p) for any right side, in time linear in the cells.

1. Hydrostatic balance gives p in each column, but for its value at the surface.
2. Continuity, summed over each column, gives the depth mean of v. The depth mean of the momentum
   equation then gives the surface pressure.
3. Cosines in depth are the modes of the vertical friction. That leaves one tridiagonal system in
   latitude for each of the other modes of v.
4. Continuity gives w.

v at the northern wall and p in the southern corner count as zero in the other equations, as they
are in every solution of the model. Ranks exchange only single columns and depth means.
"""

import numpy as np
import scipy.fft
from mpi4py import MPI

from tams_hpc import jit

from ..ocean.basin import V_UNIT, W_UNIT, Basin

_V, _W, _P = range(3)
_MOST_LEVELS_BY_MATRIX = 64
"""The most levels for which a product with the matrix of cosines beats the fast transform."""


class FlowSolver:
    """The ocean's `ConstraintSolver`, on the latitudes `rows`. Every call is collective."""

    def __init__(self, basin: Basin, rows: slice, comm: MPI.Comm) -> None:
        ny, nz = basin.parameters.ny, basin.parameters.nz
        self._comm, self._rows, self._force = comm, rows, basin.pressure_force
        self._is_spread = comm.size > 1
        self._shape = (rows.stop - rows.start, nz, 3)
        self._counts = 3 * np.array(comm.allgather(self._shape[0]))
        self._openings = basin.face_cos
        self._spread = V_UNIT * basin.dz / (W_UNIT * basin.dy * basin.cos)
        self._cosines = (
            scipy.fft.dct(np.eye(nz), norm="ortho") if nz <= _MOST_LEVELS_BY_MATRIX else None
        )

        self._friction = np.pad(basin.friction(), ((0, 0), (0, 1)))
        south, centre, north = self._friction
        south[0] = north[-2] = 0.0
        vertical = basin.vertical_friction * (2 * np.cos(np.pi * np.arange(nz) / nz) - 2)
        # Gaussian elimination from the south. Row 0 ends as the face before this rank's first.
        inverses = np.zeros((self._shape[0] + 1, nz))
        for j in range(min(rows.stop, ny - 1)):
            row = max(j + 1 - rows.start, 0)
            eliminated = south[j] * north[j - 1] * inverses[max(row - 1, 0)]
            inverses[row] = 1 / (centre[j] + vertical - eliminated)
        self._inverse_pivots = inverses[1:]
        self._northward = _Sweep(comm, -south[rows, np.newaxis] * self._inverse_pivots, +1)
        self._southward = _Sweep(comm, -north[rows, np.newaxis] * self._inverse_pivots, -1)
        self._to_previous_face = -north[rows.start - 1] * inverses[0]

        # p has the column north of this rank's last, and v the face south of its first.
        self._pressure, self._modes = np.zeros((2, self._shape[0] + 1, nz))
        self._sums, self._forces = np.empty((ny, 3)), np.empty(self._shape[:2])
        self._total_v, self._surface = np.zeros(ny + 1), np.zeros(ny)

        # These factors make the equations symmetric, once each is in the row of its multiplier.
        self._symmetry = np.empty((self._shape[0], 1, 3))
        self._symmetry[:, 0, _V] = np.cos(basin.faces[1:][rows]) / self._force
        self._symmetry[:, 0, _W:] = -1 / self._spread[rows, np.newaxis]

    def __call__(self, right_side: np.ndarray, out: np.ndarray, transposed: bool) -> None:
        right, flow = right_side.reshape(self._shape), out.reshape(self._shape)
        if transposed:
            self._solve(_swap_w_and_p(right / self._symmetry), flow)
            flow[...] = _swap_w_and_p(flow * self._symmetry)
        else:
            self._solve(right, flow)

    def _solve(self, right: np.ndarray, flow: np.ndarray) -> None:
        comm, rows, pressure, modes = self._comm, self._rows, self._pressure, self._modes
        _integrate_columns(right, pressure, self._sums[rows])
        if self._is_spread:
            comm.Allgatherv(MPI.IN_PLACE, (self._sums, self._counts))
            south = comm.rank - 1 if comm.rank else MPI.PROC_NULL
            north = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
            comm.Sendrecv(pressure[0], south, recvbuf=pressure[-1], source=north)
        _depth_mean(
            self._sums, self._friction, self._openings, self._spread, self._force, right.shape[1],
            self._total_v, self._surface,
        )  # fmt: skip

        _forces(right, pressure, self._force, self._forces)
        own = modes[1:]
        np.multiply(self._transform(self._forces), self._inverse_pivots, out=own)
        inflow = self._northward.run(own)
        self._southward.run(own)
        if rows.start:
            modes[0] = inflow + self._to_previous_face * own[0]
        modes[:, 0] = self._total_v[rows.start : rows.stop + 1] / right.shape[1] ** 0.5
        v = self._transform(modes, back=True)
        _complete(right, v, pressure, self._surface, self._openings, self._spread, rows.start, flow)

    def _transform(self, values: np.ndarray, back: bool = False) -> np.ndarray:
        """Transform from levels to vertical modes, or `back`."""
        if self._cosines is not None:
            return values @ (self._cosines.T if back else self._cosines)
        return scipy.fft.dct(values, 3 if back else 2, norm="ortho")


class _Sweep:
    """The recurrence y[j] += factors[j] · y[j - direction], through the latitudes of all ranks.

    It is linear, so what leaves a rank is what would leave with no inflow, plus a known multiple
    of the inflow. Thus no rank waits for the sweeps of those before it.
    """

    def __init__(self, comm: MPI.Comm, factors: np.ndarray, direction: int) -> None:
        self._comm, self._factors, self._direction = comm, factors, direction
        self._gains = np.array(comm.allgather(factors.prod(axis=0)))
        self._none = np.zeros(factors.shape[1])
        self._earlier = range(comm.rank) if direction > 0 else range(comm.size - 1, comm.rank, -1)

    def run(self, values: np.ndarray) -> np.ndarray:
        """Overwrite `values`, and return the row that came before this rank's."""
        inflow = self._none
        if len(self._gains) > 1:
            alone, outflows = values.copy(), np.empty_like(self._gains)
            _sweep(alone, self._factors, inflow, self._direction)
            self._comm.Allgather(alone[-1 if self._direction > 0 else 0], outflows)
            for rank in self._earlier:
                inflow = outflows[rank] + self._gains[rank] * inflow
        _sweep(values, self._factors, inflow, self._direction)
        return inflow


def _swap_w_and_p(cells: np.ndarray) -> np.ndarray:
    """Swap w and p below the top. The multiplier of continuity is p, that of hydrostatics w."""
    cells[:, :-1, [_W, _P]] = cells[:, :-1, [_P, _W]]
    return cells


@jit
def _sweep(values: np.ndarray, factors: np.ndarray, last: np.ndarray, direction: int) -> None:
    for i in range(len(values)):
        j = i if direction > 0 else len(values) - 1 - i
        for k in range(len(last)):
            values[j, k] += factors[j, k] * last[k]
        last = values[j]


@jit
def _integrate_columns(right: np.ndarray, pressure: np.ndarray, sums: np.ndarray) -> None:
    """Fill in p less its surface value, and three sums over each column.

    These are of the right side of momentum, of that of continuity, and of p.
    """
    count, nz, _ = right.shape
    for j in range(count):
        momentum, continuity, p, total = right[j, nz - 1, _V], right[j, nz - 1, _P], 0.0, 0.0
        for k in range(nz - 2, -1, -1):
            momentum += right[j, k, _V]
            continuity += right[j, k, _W]
            p -= right[j, k, _P]
            total += p
            pressure[j, k] = p
        sums[j, _V], sums[j, _W], sums[j, _P] = momentum, continuity, total


@jit
def _depth_mean(
    sums: np.ndarray,
    friction: np.ndarray,
    openings: np.ndarray,
    spread: np.ndarray,
    force: float,
    nz: int,
    v: np.ndarray,
    surface: np.ndarray,
) -> None:
    """Fill in the sum of v over depth on the faces, walls included, and p in the top cells."""
    ny, transport = len(sums), 0.0
    for j in range(ny - 1, 0, -1):
        transport += sums[j, _W] / spread[j]
        v[j] = transport / openings[j]
    for j in range(ny - 1):
        drag = friction[0, j] * v[j] + friction[1, j] * v[j + 1] + friction[2, j] * v[j + 2]
        rise = (drag - sums[j, _V]) / force - (sums[j + 1, _P] - sums[j, _P])
        surface[j + 1] = surface[j] + rise / nz


@jit
def _forces(right: np.ndarray, pressure: np.ndarray, force: float, forces: np.ndarray) -> None:
    """Fill in what friction has to balance, but for a constant in each column."""
    for j in range(len(forces)):
        for k in range(forces.shape[1]):
            forces[j, k] = right[j, k, _V] + force * (pressure[j + 1, k] - pressure[j, k])


@jit
def _complete(
    right: np.ndarray,
    v: np.ndarray,
    pressure: np.ndarray,
    surface: np.ndarray,
    openings: np.ndarray,
    spread: np.ndarray,
    first: int,
    flow: np.ndarray,
) -> None:
    """Fill `flow`, given v on the faces from the southern one of latitude `first` on."""
    count, nz, _ = right.shape
    for j in range(count):
        row, w = first + j, 0.0
        south, north = spread[row] * openings[row], spread[row] * openings[row + 1]
        for k in range(nz):
            w -= right[j, k, _W] + north * v[j + 1, k] - south * v[j, k]
            flow[j, k, _V], flow[j, k, _W] = v[j + 1, k], w
            flow[j, k, _P] = pressure[j, k] + surface[row]
        flow[j, nz - 1, _W] = -right[j, nz - 1, _W]
    if first == 0:
        flow[0, nz - 1, _P] = -right[0, nz - 1, _P]
    if first + count == len(surface):
        for k in range(nz):
            flow[count - 1, k, _V] = -right[count - 1, k, _V]
