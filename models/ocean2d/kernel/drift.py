"""The flow that T and S drive, and their drift."""

from typing import Any

from .memory import (
    DRIFT_S, DRIFT_T, FORCE, FRICTION_VERTICAL, HALF_FLUX, HALF_RISE_S, HALF_RISE_T, HEATED,
    HEATING, LOWER, MEAN, MIX_NORTH, MIX_SOUTH, MIX_VERTICAL, PER_LEVEL, PIVOT, PRESSURE,
    PRESSURE_FORCE, PSI, RELAXATION, S, SALTED, SALTING, SECANT, T, UPPER, V, inlined,
)  # fmt: skip


@inlined
def flow(a: Any, c: Any, n: Any, ny: int, nz: int, sheared: bool) -> None:
    """V and PSI from T and S, in either precision.

    Vertical friction is weak. It is taken from the last V if `sheared`, and else left out.
    """
    rise_t, rise_s, share = n[HALF_RISE_T], n[HALF_RISE_S], n[PER_LEVEL]
    for j in range(1, ny + 1):
        c[MEAN, j] = 0.0
    for k in range(1, nz):
        for j in range(1, ny + 1):
            rise = rise_t * (a[T, k, j] + a[T, k + 1, j]) + rise_s * (a[S, k, j] + a[S, k + 1, j])
            a[PRESSURE, k + 1, j] = a[PRESSURE, k, j] + rise
            c[MEAN, j] += a[PRESSURE, k + 1, j] * share
    # No net flow crosses a latitude, so the depth mean of the pressure has no gradient.
    force, friction = n[PRESSURE_FORCE], n[FRICTION_VERTICAL]
    for k in range(1, nz + 1):
        up, down = friction * (k < nz), friction * (k > 1)
        for j in range(1, ny + 1):
            drop = a[PRESSURE, k, j + 1] - a[PRESSURE, k, j] - (c[MEAN, j + 1] - c[MEAN, j])
            push = force * drop
            if sheared:
                push -= up * (a[V, k + 1, j] - a[V, k, j]) + down * (a[V, k - 1, j] - a[V, k, j])
            a[FORCE, k, j] = push * c[PIVOT, j]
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


@inlined
def inflows(a: Any, k: int, j: int) -> Any:
    """Half the flux into a cell from the north, the south, above and below. They sum to zero."""
    north_up, north_down = a[PSI, k, j], a[PSI, k - 1, j]
    south_up, south_down = a[PSI, k, j - 1], a[PSI, k - 1, j - 1]
    return (
        north_down - north_up,
        south_up - south_down,
        north_up - south_up,
        south_down - north_down,
    )


@inlined
def drift(a: Any, c: Any, n: Any, ny: int, nz: int) -> None:
    """dT/dt and dS/dt. With no divergence, a cell's own value drops out of advection."""
    for k in range(1, nz + 1):
        mix_up, mix_down = n[MIX_VERTICAL] * (k < nz), n[MIX_VERTICAL] * (k > 1)
        for j in range(1, ny + 1):
            north, south, up, down = inflows(a, k, j)
            north = c[MIX_NORTH, j] + c[SECANT, j] * north
            south = c[MIX_SOUTH, j] + c[SECANT, j] * south
            up, down = mix_up + c[SECANT, j] * up, mix_down + c[SECANT, j] * down
            loss = c[MIX_NORTH, j] + c[MIX_SOUTH, j] + mix_up + mix_down
            for tracer, rate in (T, DRIFT_T), (S, DRIFT_S):
                a[rate, k, j] = (
                    north * a[tracer, k, j + 1]
                    + south * a[tracer, k, j - 1]
                    + up * a[tracer, k + 1, j]
                    + down * a[tracer, k - 1, j]
                    - loss * a[tracer, k, j]
                )
    relaxation = n[RELAXATION]
    for j in range(1, ny + 1):
        a[DRIFT_T, nz, j] += c[HEATING, j] - relaxation * a[T, nz, j]
        a[DRIFT_S, nz, j] += c[SALTING, j]
        c[HEATED, j], c[SALTED, j] = c[HEATING, j], c[SALTING, j]


@inlined
def renew_sources(a: Any, c: Any, ny: int, nz: int) -> None:
    """Bring the drift up to date with a surface forcing that has changed, which saves a round."""
    for j in range(1, ny + 1):
        a[DRIFT_T, nz, j] += c[HEATING, j] - c[HEATED, j]
        a[DRIFT_S, nz, j] += c[SALTING, j] - c[SALTED, j]
