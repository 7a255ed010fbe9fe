"""Solves the equations of the flow (u, v, w, p) exactly, for any right side.

1. Hydrostatic balance gives p in each column, but for its value at the surface.
2. Cosines in depth are the modes of the vertical friction. So each mode of (u, v) is a horizontal
   problem of its own. That of the depth mean also gives the surface pressure.
3. Continuity gives w.

The transposed equations have the same form. In them, w and p change places, and so do the force
of the pressure and the convergence of the flow.
"""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from tams_hpc import Term, jit

from ..ocean.basin import Basin
from .equations import Equations3D
from .horizontal import Horizontal
from .parameters import Parameters3D

_U, _V, _W, _P = range(4)


class FlowSolver:
    """The ocean's `ConstraintSolver`, on the latitudes `rows`. Every call is collective."""

    def __init__(self, p: Parameters3D, basin: Basin, rows: slice, comm: MPI.Comm) -> None:
        count = rows.stop - rows.start
        self._comm, self._shape, self._has_corner = comm, (count, p.nx, p.nz, 4), rows.start == 0
        self._horizontal = Horizontal(p, comm.allgather(count), comm)
        self._open_longitudes = p.nx if p.periodic else p.nx - 1
        self._south = comm.rank - 1 if comm.rank else MPI.PROC_NULL
        self._north = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
        # These begin with the faces south of this rank's first latitude.
        self._gradient, self._convergence = (
            np.pad(weights, ((1, 0), (0, 0)))[rows.start : rows.stop + 1]
            for weights in _face_weights(Equations3D(basin, slice(None)))
        )

    def __call__(self, right_side: np.ndarray, out: np.ndarray, transposed: bool) -> None:
        right, flow = right_side.reshape(self._shape), out.reshape(self._shape)
        count, nx, nz, _ = self._shape
        gradient, convergence, w, p = self._gradient, self._convergence, _W, _P
        if transposed:
            gradient, convergence, w, p = convergence, gradient, p, w

        # p has the latitude north of this rank's last, and the velocities that south of its first.
        pressure, velocities = np.empty((count + 1, nx, nz)), np.empty((count + 1, 2, nx, nz))
        pressure[-1] = velocities[0] = 0.0
        surface = np.empty((count, nx))
        _integrate_columns(right, w, p, pressure, surface)
        if self._has_corner and not transposed:  # there p is given, in place of continuity
            surface[0, 0] = right[0, 0, -1, _P]
        self._pass_on(pressure[0], self._south, pressure[-1], self._north)
        _forces(right, pressure, gradient, self._open_longitudes, velocities[1:])
        self._horizontal(velocities[1:], surface, transposed)
        self._pass_on(velocities[-1, _V], self._north, velocities[0, _V], self._south)
        _complete(
            right, w, p, velocities, pressure, surface, convergence, self._open_longitudes, flow
        )
        if self._has_corner and transposed:  # that equation's unknown is not one of continuity
            flow[0, 0, :-1, p] = pressure[0, 0, :-1]
            flow[0, 0, -1, _P] *= nz

    def _pass_on(self, row: np.ndarray, to: int, ghost: np.ndarray, source: int) -> None:
        if self._comm.size > 1:
            self._comm.Sendrecv(row, to, recvbuf=ghost, source=source)


def _face_weights(equations: Equations3D) -> tuple[np.ndarray, np.ndarray]:
    """How the cells beside each face enter its momentum, and how the face enters their continuity.

    A row for each latitude holds the weight of the cell west of a u, and of those south and north
    of a v. The cell east of a u has minus the weight of the western one.
    """

    def profile(terms: Iterable[Term], *place: object) -> np.ndarray:
        (found,) = (term.coefficient for term in terms if term[:3] == place)
        return np.asarray(found)[:, 0, 0]

    momentum, continuity = list(equations.momentum()), list(equations.convergence("p"))
    gradient = [
        profile(momentum, "u", "p", equations.HERE),
        profile(momentum, "v", "p", equations.HERE),
        profile(momentum, "v", "p", equations.NORTH),
    ]
    convergence = [
        profile(continuity, "p", "u", equations.HERE),
        profile(continuity, "p", "v", equations.HERE),
        np.roll(profile(continuity, "p", "v", equations.SOUTH), -1),
    ]
    return np.column_stack(gradient), np.column_stack(convergence)


@jit
def _integrate_columns(
    right: np.ndarray, w: int, p: int, pressure: np.ndarray, continuity: np.ndarray
) -> None:
    """Fill in p less its surface value, and each column's mean right side of continuity."""
    count, nx, nz, _ = right.shape
    for j in range(count):
        for i in range(nx):
            column, value = right[j, i], 0.0
            total, pressure[j, i, nz - 1] = column[nz - 1, _P], 0.0
            for k in range(nz - 2, -1, -1):
                total += column[k, w]
                value -= column[k, p]
                pressure[j, i, k] = value
            continuity[j, i] = total / nz


@jit
def _forces(
    right: np.ndarray,
    pressure: np.ndarray,
    gradient: np.ndarray,
    open_longitudes: int,
    forces: np.ndarray,
) -> None:
    """Fill in what friction and rotation have to balance, but for the surface pressure."""
    count, nx, nz, _ = right.shape
    for j in range(count):
        west, south, north = gradient[j + 1]
        for i in range(nx):
            here, eastern, northern = pressure[j, i], pressure[j, (i + 1) % nx], pressure[j + 1, i]
            is_open = 1.0 if i < open_longitudes else 0.0
            for k in range(nz):
                forces[j, _U, i, k] = is_open * (right[j, i, k, _U] - west * (here[k] - eastern[k]))
                forces[j, _V, i, k] = right[j, i, k, _V] - south * here[k] - north * northern[k]


@jit
def _complete(
    right: np.ndarray,
    w: int,
    p: int,
    velocities: np.ndarray,
    pressure: np.ndarray,
    surface: np.ndarray,
    convergence: np.ndarray,
    open_longitudes: int,
    flow: np.ndarray,
) -> None:
    count, nx, nz, _ = right.shape
    for j in range(count):
        across, northern, _ = convergence[j + 1]
        southern, u, v = convergence[j, -1], velocities[j + 1, _U], velocities[j + 1, _V]
        for i in range(nx):
            given, cells, upward = right[j, i], flow[j, i], 0.0
            for k in range(nz):
                inflow = across * (u[i, k] - u[i - 1, k]) + northern * v[i, k]
                upward += inflow + southern * velocities[j, _V, i, k] - given[k, w]
                cells[k, _U] = u[i, k] if i < open_longitudes else -given[k, _U]
                cells[k, _V], cells[k, w] = v[i, k], upward
                cells[k, p] = pressure[j, i, k] + surface[j, i]
            cells[nz - 1, _W], cells[nz - 1, _P] = -given[nz - 1, _W], surface[j, i]
