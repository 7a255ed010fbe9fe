"""The theta step: x = known + θ Δt drift(x), corrected until it holds in double precision."""

from functools import cache
from typing import Any

import numba

from tams_hpc import routine

from .convection import add_convection, correct_columns
from .drift import drift, flow, renew_sources
from .increment import add_increment
from .memory import (
    COS, DEEP_SINK, DEFECT_S, DEFECT_T, DRIFT_S, DRIFT_T, EXPLICIT, IMPLICIT, KNOWN_S, KNOWN_T,
    NOISE, RELAXATION, ROUNDS, SALT, SINK, TOLERANCE, VOLUME, S, T, V, doubles, inlined, singles,
    unforeseen,
)  # fmt: skip


@inlined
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


@inlined
def _holds(a: Any, n: Any, defects: Any, ny: int, nz: int) -> bool:
    """Store the defects; true if all are within the tolerance, as NaN never is."""
    implicit, tolerance, within = n[IMPLICIT], n[TOLERANCE], 0
    for k in range(1, nz + 1):
        # Relaxation divides the error that a defect in the top temperature stands for.
        allowed = tolerance * (1 + implicit * n[RELAXATION] * (k == nz))
        for j in range(1, ny + 1):
            heat = a[KNOWN_T, k, j] + implicit * a[DRIFT_T, k, j] - a[T, k, j]
            salt = a[KNOWN_S, k, j] + implicit * a[DRIFT_S, k, j] - a[S, k, j]
            defects[DEFECT_T, k, j], defects[DEFECT_S, k, j] = heat, salt
            within += (abs(heat) <= allowed) & (abs(salt) <= tolerance)
    return within == ny * nz


@inlined
def _mean_salt(a: Any, c: Any, n: Any, ny: int, nz: int) -> float:
    total = 0.0
    for k in range(1, nz + 1):
        for j in range(1, ny + 1):
            total += c[COS, j] * a[S, k, j]
    return total / n[VOLUME]


@inlined
def evaluate(a: Any, c: Any, n: Any, convective: bool, ny: int, nz: int) -> None:
    """The flow and the drift of T and S: one evaluation of the model's F."""
    flow(a, c, n, ny, nz, True)
    drift(a, c, n, ny, nz)
    if convective:
        add_convection(a, n, ny, nz)


@cache
def routines(columns: int, nz: int, convective: bool) -> tuple[Any, Any]:
    """`begin` and `step` for this grid size."""
    most_corrections = 600 if convective else 12

    def begin(work: Any, _: Any, __: int) -> int:
        state, ny = numba.carray(work, (2, nz, columns)), unforeseen(columns, work)
        a, c, n = doubles(work, columns, nz)
        for k in range(nz):
            for j in range(ny):
                a[T, k + 1, j + 1], a[S, k + 1, j + 1] = state[0, k, j], state[1, k, j]
                a[V, k + 1, j + 1] = 0.0
        for _round in range(6):  # each gains a factor 100 or more on the vertical friction
            evaluate(a, c, n, convective, ny, nz)
        n[SALT] = _mean_salt(a, c, n, ny, nz)
        return 1

    def step(work: Any, normals: Any, _: int) -> int:
        state, ny = numba.carray(work, (2, nz, columns)), unforeseen(columns, work)
        a, c, n = doubles(work, columns, nz)
        a32, c32, n32 = singles(work, columns, nz)
        _set_known(a, c, n, normals, ny, nz)
        renew_sources(a, c, ny, nz)
        for done in range(most_corrections):
            # One correction at least, or a drift below the tolerance would never move the state.
            if _holds(a, n, a32, ny, nz) and done:
                break
            if convective:
                correct_columns(a, c, n, a32, done, ny, nz)
            elif not add_increment(a, a32, c32, n32, ny, nz):
                return 0
            evaluate(a, c, n, convective, ny, nz)
        else:
            return 0
        n[ROUNDS] = done
        # The iteration leaks some salt. A uniform shift of S puts it back and changes no drift.
        leak = _mean_salt(a, c, n, ny, nz) - n[SALT]
        for k in range(nz):
            for j in range(ny):
                a[S, k + 1, j + 1] -= leak
                state[0, k, j], state[1, k, j] = a[T, k + 1, j + 1], a[S, k + 1, j + 1]
        return 1

    return routine(begin), routine(step)
