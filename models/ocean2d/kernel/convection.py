"""Convective adjustment, and a correction that is implicit in it.

It mixes a thousand times faster than anything else, so each water column takes a Newton step: a
tridiagonal system of 2 × 2 blocks for T and S, solved in double precision for all columns at once.
Advection and the neighbouring columns are left to the next correction.
"""

from typing import Any

from .memory import (
    CHANGE_S, CHANGE_T, DEFECT_S, DEFECT_T, DRIFT_S, DRIFT_T, GAIN, IMPLICIT, LOAD, MIX_CONVECTIVE,
    MIX_NORTH, MIX_SOUTH, MIX_VERTICAL, PASSED_S, PASSED_T, RATE, RELAXATION, SALT_AS_HEAT, SLOPE,
    UNSTABLE_S, UNSTABLE_T, S, T, inlined,
)  # fmt: skip


@inlined
def _tanh(y: Any) -> Any:
    """tanh y for y from 0 to 20, by a Padé approximant at y / 32, which vectorizes."""
    x = y / 32
    square = x * x
    p = x * (1 + square * (17325 + square * (378 + square)) / 135135)
    q = 1 + square * (62370 + square * (3150 + 28 * square)) / 135135
    for _ in range(5):
        p, q = 2 * p * q, p * p + q * q
    return p / q


@inlined
def add_convection(a: Any, n: Any, ny: int, nz: int) -> None:
    """Add to the drift. RATE is the exchange with the level above, and SLOPE its derivative."""
    full, by_t, by_s = n[MIX_CONVECTIVE], n[UNSTABLE_T], n[UNSTABLE_S]
    for k in range(1, nz):
        for j in range(1, ny + 1):
            step_t, step_s = a[T, k + 1, j] - a[T, k, j], a[S, k + 1, j] - a[S, k, j]
            x = by_t * step_t + by_s * step_s
            x = (x if x < 2.7 else 2.7) if x > 0 else 0.0  # beyond, the switch rounds to 1
            switch = _tanh(x * x * x)
            a[RATE, k, j] = rate = full * switch
            a[SLOPE, k, j] = 3 * full * x * x * (1 - switch * switch)
            a[DRIFT_T, k, j] += rate * step_t
            a[DRIFT_S, k, j] += rate * step_s
            a[DRIFT_T, k + 1, j] -= rate * step_t
            a[DRIFT_S, k + 1, j] -= rate * step_s


@inlined
def _exchange(a: Any, numbers: Any, k: int, j: int) -> Any:
    """The derivative of the flux from the level above, by the steps in T and S, times θ Δt.

    Under fresh water, mixing feeds itself: it warms the top, where the air takes the heat away. The
    equation can then fold back, and Newton's method circles. So that feedback is left to the next
    correction, by counting the step in S as a step in T of the same density.
    """
    implicit, mixing, by_t, by_s, salt_as_heat = numbers
    heat, salt = a[T, k + 1, j] - a[T, k, j], a[S, k + 1, j] - a[S, k, j]
    fresh = salt if salt < 0 else 0.0
    heat, salt = heat + fresh * salt_as_heat, salt - fresh
    rate = implicit * (a[RATE, k, j] + mixing)
    heat, salt = implicit * a[SLOPE, k, j] * heat, implicit * a[SLOPE, k, j] * salt
    return rate + heat * by_t, heat * by_s, salt * by_t, rate + salt * by_s


@inlined
def _apply(m: Any, heat: Any, salt: Any) -> Any:
    """A block, given row by row, times a vector."""
    return m[0] * heat + m[1] * salt, m[2] * heat + m[3] * salt


@inlined
def _product(m: Any, n: Any) -> Any:
    (tt, st), (ts, ss) = _apply(m, n[0], n[2]), _apply(m, n[1], n[3])
    return tt, ts, st, ss


@inlined
def _inverse_of_sum(m: Any, n: Any) -> Any:
    tt, ts, st, ss = m[0] + n[0], m[1] + n[1], m[2] + n[2], m[3] + n[3]
    scale = 1 / (tt * ss - ts * st)
    return ss * scale, -ts * scale, -st * scale, tt * scale


@inlined
def _block(a: Any, plane: int, k: int, j: int) -> Any:
    return a[plane, k, j], a[plane + 1, k, j], a[plane + 2, k, j], a[plane + 3, k, j]


@inlined
def _set_block(a: Any, plane: int, k: int, j: int, m: Any) -> None:
    a[plane, k, j], a[plane + 1, k, j], a[plane + 2, k, j], a[plane + 3, k, j] = m


@inlined
def correct_columns(a: Any, c: Any, n: Any, defects: Any, done: int, ny: int, nz: int) -> None:
    """Correct T and S for the `defects`, more cautiously as more corrections are `done`."""
    implicit, share = n[IMPLICIT], 1.0 if done < 10 else 0.75 if done < 60 else 0.4
    # From the bottom up, each level's change is found as CHANGE + GAIN · (the change above).
    # LOAD is what it then adds to the diagonal block of the level above, and PASSED to its defect.
    for k in range(1, nz + 1):
        relaxation, mixing = implicit * n[RELAXATION] * (k == nz), n[MIX_VERTICAL] * (k < nz)
        numbers = implicit, mixing, n[UNSTABLE_T], n[UNSTABLE_S], n[SALT_AS_HEAT]
        for j in range(1, ny + 1):
            own = 1 + implicit * (c[MIX_NORTH, j] + c[MIX_SOUTH, j])
            tt, ts, st, ss = _block(a, LOAD, k - 1, j)
            rest, exchange = (own + relaxation + tt, ts, st, own + ss), _exchange(a, numbers, k, j)
            inverse = _inverse_of_sum(rest, exchange)
            heat = defects[DEFECT_T, k, j] + a[PASSED_T, k - 1, j]
            salt = defects[DEFECT_S, k, j] + a[PASSED_S, k - 1, j]
            heat, salt = _apply(inverse, heat, salt)
            a[CHANGE_T, k, j], a[CHANGE_S, k, j] = heat, salt
            a[PASSED_T, k, j], a[PASSED_S, k, j] = _apply(exchange, heat, salt)
            gain = _product(inverse, exchange)
            _set_block(a, GAIN, k, j, gain)
            _set_block(a, LOAD, k, j, _product(rest, gain))
    for below_top in range(nz):
        k = nz - below_top
        for j in range(1, ny + 1):
            heat, salt = _apply(_block(a, GAIN, k, j), a[CHANGE_T, k + 1, j], a[CHANGE_S, k + 1, j])
            a[CHANGE_T, k, j] += heat
            a[CHANGE_S, k, j] += salt
            a[T, k, j] += share * a[CHANGE_T, k, j]
            a[S, k, j] += share * a[CHANGE_S, k, j]
