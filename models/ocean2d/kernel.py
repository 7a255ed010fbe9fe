"""The ocean's theta step for the `compiled` engine.

It restates `equations.py` for one core; tests hold the two together. Only T and S evolve: the
flow follows from them by one tridiagonal solve per level. The theta equation is solved by sweeps
over the levels that divide its defect by the diagonal of mixing and surface relaxation.

Everything lives in one array of padded planes [plane, level, latitude]. The grid size is compiled
in, so the compiler knows every offset and vectorizes along latitude with no checks for overlap.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from tams_hpc import Kernel, routine

from .adjoint import Adjoint
from .basin import V_UNIT, W_UNIT, Basin
from .parameters import YEAR

# Planes. The stored state, unpadded, takes the place of the first two. KNOWN is the part of the
# theta equation that the old state and the noise give. PSI sums half the flux through V upward.
T, S, DRIFT_T, DRIFT_S, KNOWN_T, KNOWN_S, V, PSI, PRESSURE, FORCE, _PLANES = range(2, 13)
# Rows after the planes, each a profile in latitude.
(
    COS, SECANT, HALF_FLUX, MIX_NORTH, MIX_SOUTH, HEATING, SALTING, NOISE, SINK,
    DIAGONAL, DIAGONAL_TOP, LOWER, UPPER, PIVOT, MEAN, _PROFILES,
) = range(16)  # fmt: skip
# Numbers after the profiles.
(
    IMPLICIT, EXPLICIT, TOLERANCE, MIX_VERTICAL, RELAXATION, RISE_T, RISE_S, PRESSURE_FORCE,
    FRICTION_VERTICAL, DEEP_SINK, SALT, VOLUME, _NUMBERS,
) = range(13)  # fmt: skip

_MOST_ROUNDS = 200

_inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", error_model="numpy")


@_inlined
def _flow(a: Any, c: Any, n: Any, ny: int, nz: int) -> None:
    """V and PSI from T and S. Vertical friction, which is weak, is taken from the last V."""
    rise_t, rise_s = n[RISE_T] / 2, n[RISE_S] / 2
    for j in range(1, ny + 1):
        c[MEAN, j] = 0.0
    for k in range(1, nz):
        for j in range(1, ny + 1):
            rise = rise_t * (a[T, k, j] + a[T, k + 1, j]) + rise_s * (a[S, k, j] + a[S, k + 1, j])
            a[PRESSURE, k + 1, j] = a[PRESSURE, k, j] + rise
            c[MEAN, j] += a[PRESSURE, k + 1, j] * (1 / nz)
    # No net flow crosses a latitude, so the depth mean of the pressure has no gradient.
    force, friction = n[PRESSURE_FORCE], n[FRICTION_VERTICAL]
    for k in range(1, nz + 1):
        up, down = friction * (k < nz), friction * (k > 1)
        for j in range(1, ny + 1):
            drop = a[PRESSURE, k, j + 1] - a[PRESSURE, k, j] - (c[MEAN, j + 1] - c[MEAN, j])
            shear = up * (a[V, k + 1, j] - a[V, k, j]) + down * (a[V, k - 1, j] - a[V, k, j])
            a[FORCE, k, j] = (force * drop - shear) * c[PIVOT, j]
    # Thomas's algorithm, with the levels innermost because their sweeps are independent.
    for j in range(2, ny):
        lower = c[LOWER, j]
        for k in range(1, nz + 1):
            a[FORCE, k, j] -= lower * a[FORCE, k, j - 1]
    for back in range(1, ny):
        j = ny - back
        upper = c[UPPER, j]
        for k in range(1, nz + 1):
            a[V, k, j] = a[FORCE, k, j] - upper * a[V, k, j + 1]
    for k in range(1, nz):
        for j in range(1, ny + 1):
            a[PSI, k, j] = a[PSI, k - 1, j] + c[HALF_FLUX, j] * a[V, k, j]


@_inlined
def _drift(a: Any, c: Any, n: Any, k: int, ny: int, nz: int) -> None:
    """dT/dt and dS/dt on a level. With no divergence, a cell's own value drops out of advection."""
    mix_up, mix_down = n[MIX_VERTICAL] * (k < nz), n[MIX_VERTICAL] * (k > 1)
    for j in range(1, ny + 1):
        north_up, north_down = a[PSI, k, j], a[PSI, k - 1, j]
        south_up, south_down = a[PSI, k, j - 1], a[PSI, k - 1, j - 1]
        north = c[MIX_NORTH, j] - c[SECANT, j] * (north_up - north_down)
        south = c[MIX_SOUTH, j] + c[SECANT, j] * (south_up - south_down)
        up = mix_up + c[SECANT, j] * (north_up - south_up)
        down = mix_down - c[SECANT, j] * (north_down - south_down)
        loss = c[MIX_NORTH, j] + c[MIX_SOUTH, j] + mix_up + mix_down
        for tracer, drift in (T, DRIFT_T), (S, DRIFT_S):
            a[drift, k, j] = (
                north * a[tracer, k, j + 1]
                + south * a[tracer, k, j - 1]
                + up * a[tracer, k + 1, j]
                + down * a[tracer, k - 1, j]
                - loss * a[tracer, k, j]
            )
    if k == nz:
        relaxation = n[RELAXATION]
        for j in range(1, ny + 1):
            a[DRIFT_T, nz, j] += c[HEATING, j] - relaxation * a[T, nz, j]
            a[DRIFT_S, nz, j] += c[SALTING, j]


@_inlined
def _correct(a: Any, c: Any, n: Any, k: int, ny: int, nz: int) -> int:
    """Update a level; count its cells whose defect was within the tolerance, as NaN never is."""
    implicit, tolerance = n[IMPLICIT], n[TOLERANCE]
    # Relaxation divides the error that a defect in the top temperature stands for.
    allowed = tolerance * (1 + implicit * n[RELAXATION] * (k == nz))
    within = 0
    for j in range(1, ny + 1):
        heat = a[KNOWN_T, k, j] + implicit * a[DRIFT_T, k, j] - a[T, k, j]
        salt = a[KNOWN_S, k, j] + implicit * a[DRIFT_S, k, j] - a[S, k, j]
        a[T, k, j] += heat * (c[DIAGONAL_TOP, j] if k == nz else c[DIAGONAL, j])
        a[S, k, j] += salt * c[DIAGONAL, j]
        within += (abs(heat) <= allowed) & (abs(salt) <= tolerance)
    return within


@_inlined
def _sweep(a: Any, c: Any, n: Any, ny: int, nz: int) -> bool:
    """One pass from the top down, the way the noise spreads; true if the equation held."""
    within = 0
    for below_top in range(nz):
        _drift(a, c, n, nz - below_top, ny, nz)
        within += _correct(a, c, n, nz - below_top, ny, nz)
    return within == ny * nz


@_inlined
def _set_known(a: Any, c: Any, n: Any, normals: Any, ny: int, nz: int) -> None:
    net_salt = 0.0
    for j in range(1, ny + 1):
        net_salt += c[COS, j] * c[NOISE, j] * normals[j - 1]
    explicit, deep_sink = n[EXPLICIT], net_salt * n[DEEP_SINK]
    for k in range(1, nz + 1):
        for j in range(1, ny + 1):
            a[KNOWN_T, k, j] = a[T, k, j] + explicit * a[DRIFT_T, k, j]
            a[KNOWN_S, k, j] = a[S, k, j] + explicit * a[DRIFT_S, k, j] - deep_sink
    for j in range(1, ny + 1):
        a[KNOWN_S, nz, j] += c[NOISE, j] * normals[j - 1] - net_salt * c[SINK, j]


@_inlined
def _mean_salt(a: Any, c: Any, n: Any, ny: int, nz: int) -> float:
    total = 0.0
    for k in range(1, nz + 1):
        for j in range(1, ny + 1):
            total += c[COS, j] * a[S, k, j]
    return total / n[VOLUME]


@cache
def _routines(ny: int, nz: int) -> tuple[Any, Any]:
    """`begin` and `step` for this grid size."""
    planes = (_PLANES, nz + 2, ny + 2)
    first_profile = _PLANES * (nz + 2)
    rows = (first_profile + _PROFILES, ny + 2)
    first_number = rows[0] * rows[1]

    def begin(work: Any, _: Any, __: int) -> int:
        state, a = numba.carray(work, (2, nz, ny)), numba.carray(work, planes)
        c = numba.carray(work, rows)[first_profile:]
        n = numba.carray(work, first_number + _NUMBERS)[first_number:]
        for k in range(nz):
            for j in range(ny):
                a[T, k + 1, j + 1], a[S, k + 1, j + 1] = state[0, k, j], state[1, k, j]
                a[V, k + 1, j + 1] = 0.0
        for _round in range(6):  # each gains a factor 100 or more on the vertical friction
            _flow(a, c, n, ny, nz)
        for k in range(1, nz + 1):
            _drift(a, c, n, k, ny, nz)
        n[SALT] = _mean_salt(a, c, n, ny, nz)
        return 1

    def step(work: Any, normals: Any, _: int) -> int:
        state, a = numba.carray(work, (2, nz, ny)), numba.carray(work, planes)
        c = numba.carray(work, rows)[first_profile:]
        n = numba.carray(work, first_number + _NUMBERS)[first_number:]
        _set_known(a, c, n, normals, ny, nz)
        for k in range(1, nz + 1):
            _correct(a, c, n, k, ny, nz)  # with the old drift, which is at hand
        for _round in range(_MOST_ROUNDS):
            _flow(a, c, n, ny, nz)
            if _sweep(a, c, n, ny, nz):
                break
            _sweep(a, c, n, ny, nz)  # the flow costs as much as a sweep, and errs far less
        else:
            return 0
        # The iteration leaks some salt. A uniform shift of S puts it back and changes no drift.
        leak = _mean_salt(a, c, n, ny, nz) - n[SALT]
        for k in range(nz):
            for j in range(ny):
                a[S, k + 1, j + 1] -= leak
                state[0, k, j], state[1, k, j] = a[T, k + 1, j + 1], a[S, k + 1, j + 1]
        return 1

    # One cache file for each size, so that ranks which compile different sizes cannot clash.
    begin.__qualname__, step.__qualname__ = f"begin_{ny}x{nz}", f"step_{ny}x{nz}"
    return routine(begin), routine(step)


def build_kernel(basin: Basin, step: float, theta: float, tolerance: float) -> Kernel | None:
    """The kernel, or None where the friction cannot be lagged or the sweeps would be too many."""
    ny, nz = basin.parameters.ny, basin.parameters.nz
    mixing = theta * step * 2 * (basin.mixing_north.max() + basin.mixing_vertical)
    if 4 * basin.vertical_friction > 0.01 * basin.weakest_friction() or mixing > _MOST_ROUNDS / 10:
        return None
    plane = (nz + 2) * (ny + 2)
    work = np.zeros(_PLANES * plane + _PROFILES * (ny + 2) + _NUMBERS)
    a = work[: _PLANES * plane].reshape(_PLANES, nz + 2, ny + 2)
    c = work[_PLANES * plane : -_NUMBERS].reshape(_PROFILES, ny + 2)
    _fill_constants(basin, c[:, 1:-1], work[-_NUMBERS:], step, theta, tolerance)
    begin, take_step = _routines(ny, nz)

    def pack(whole: np.ndarray) -> np.ndarray:
        return whole.reshape(ny, nz, -1)[:, :, -2:].T.ravel()

    def unpack(state: np.ndarray) -> np.ndarray:
        work[: len(state)] = state
        pointer = work.ctypes.data_as(begin.ctypes.argtypes[0])
        begin.ctypes(pointer, pointer, 0)
        w = -2 * np.diff(a[PSI, 1:-1, :-1]) / basin.cos * basin.dz / (YEAR * W_UNIT)
        inner = a[:, 1:-1, 1:-1]
        p = inner[PRESSURE] - c[MEAN, 1:-1]
        return np.stack([inner[V], w, p - p[-1, 0], inner[T], inner[S]]).T.ravel()

    metric = slice(V * plane + ny + 2, (V + 1) * plane - ny - 2)
    adjoint = Adjoint(basin, step, theta, tolerance)
    return Kernel(work, 2 * ny * nz, begin, take_step, metric, pack, unpack, adjoint=adjoint)


def _fill_constants(
    basin: Basin, c: np.ndarray, n: np.ndarray, step: float, theta: float, tolerance: float
) -> None:
    n[IMPLICIT], n[EXPLICIT], n[TOLERANCE] = theta * step, (1 - theta) * step, tolerance
    n[MIX_VERTICAL], n[RELAXATION] = basin.mixing_vertical, basin.relaxation
    n[RISE_T], n[RISE_S] = basin.buoyancy["T"], basin.buoyancy["S"]
    n[PRESSURE_FORCE], n[FRICTION_VERTICAL] = basin.pressure_force, basin.vertical_friction
    n[VOLUME] = basin.parameters.nz * basin.cos.sum()
    top_sink, n[DEEP_SINK] = basin.salt_sink()

    c[COS], c[SECANT] = basin.cos, 1 / basin.cos
    c[HALF_FLUX] = YEAR * V_UNIT / basin.dy * basin.face_cos[1:] / 2
    c[MIX_NORTH], c[MIX_SOUTH] = basin.mixing_north, basin.mixing_south
    c[HEATING], c[SALTING] = basin.heating, basin.salting
    c[NOISE], c[SINK] = np.sqrt(step) * basin.noise, top_sink - n[DEEP_SINK]
    mixing = basin.mixing_north + basin.mixing_south + 2 * basin.mixing_vertical
    c[DIAGONAL] = 1 / (1 + n[IMPLICIT] * mixing)
    c[DIAGONAL_TOP] = 1 / (1 + n[IMPLICIT] * (mixing + basin.relaxation))

    upper = 0.0
    for j, (south, centre, north) in enumerate(zip(*basin.friction(), strict=True)):
        pivot = 1 / (centre - south * upper)
        upper = north * pivot
        c[PIVOT, j], c[LOWER, j], c[UPPER, j] = pivot, south * pivot, upper
