"""The increment δ that removes a defect r of the theta equation at x, in single precision.

The drift is quadratic: L x + A(ψ) x + forcing, with ψ linear in x. So with h = θ Δt, exactly,

    δ = r + h (L + A(ψ)) δ + h A(δψ) (x + δ).

Gauss–Seidel sweeps over the levels solve this with the last term held fixed, and that term is
renewed after every few sweeps. Rounding errs by 1e-7 of δ, not of x, and the caller checks the
result in double precision. Singles halve both the vector operations and the cache needed.

Capitals name the double block (A, C, N) and small letters the single one. Each equation is scaled
by DIAGONAL, the inverse of its own coefficient; RELAXED corrects that for the top temperature.
"""

from typing import Any

import numpy as np

from .drift import flow, inflows
from .memory import (
    DEFECT_S, DEFECT_T, DIAGONAL, DOWN, IMPLICIT, MIX_NORTH, MIX_SOUTH, MIX_VERTICAL, NORTH,
    OTHER_S, OTHER_T, PSI, RELAXED, ROUNDS, SECANT, SOURCE_S, SOURCE_T, SOUTH, SWEEP_PAIRS,
    TOLERANCE, UP, WHOLE_S, WHOLE_T, S, T, V, inlined,
)  # fmt: skip

_MOST_FLOWS = 100
_REACH = 1e-5  # the least share of a defect that single precision is trusted to leave


@inlined
def _linearize(A: Any, a: Any, c: Any, n: Any, ny: int, nz: int) -> None:
    """The weights of a cell's neighbours in h (L + A(ψ)), and the first guess."""
    for k in range(1, nz):
        for j in range(1, ny + 1):
            a[PSI, k, j] = A[PSI, k, j]
    implicit = n[IMPLICIT]
    for k in range(1, nz + 1):
        mix_up, mix_down = n[MIX_VERTICAL] * (k < nz), n[MIX_VERTICAL] * (k > 1)
        for j in range(1, ny + 1):
            north, south, up, down = inflows(a, k, j)
            scale = implicit * a[DIAGONAL, k, j]
            a[NORTH, k, j] = scale * (c[MIX_NORTH, j] + c[SECANT, j] * north)
            a[SOUTH, k, j] = scale * (c[MIX_SOUTH, j] + c[SECANT, j] * south)
            a[UP, k, j] = scale * (mix_up + c[SECANT, j] * up)
            a[DOWN, k, j] = scale * (mix_down + c[SECANT, j] * down)
        for j in range(1, ny + 1):
            a[OTHER_T, k, j] = a[SOURCE_T, k, j] = a[DIAGONAL, k, j] * a[DEFECT_T, k, j]
            a[OTHER_S, k, j] = a[SOURCE_S, k, j] = a[DIAGONAL, k, j] * a[DEFECT_S, k, j]
    for j in range(1, ny + 1):
        a[OTHER_T, nz, j] *= c[RELAXED, j]


@inlined
def _renew_source(A: Any, a: Any, c: Any, n: Any, ny: int, nz: int) -> None:
    """r + h A(δψ) (x + δ), from δ in T and S."""
    flow(a, c, n, ny, nz, False)
    for k in range(1, nz + 1):
        for j in range(1, ny + 1):
            a[OTHER_T, k, j], a[OTHER_S, k, j] = a[T, k, j], a[S, k, j]
            a[WHOLE_T, k, j] = np.float32(A[T, k, j]) + a[T, k, j]
            a[WHOLE_S, k, j] = np.float32(A[S, k, j]) + a[S, k, j]
    implicit = n[IMPLICIT]
    for k in range(1, nz + 1):
        for j in range(1, ny + 1):
            north, south, up, down = inflows(a, k, j)
            for whole, defect, source in (
                (WHOLE_T, DEFECT_T, SOURCE_T),
                (WHOLE_S, DEFECT_S, SOURCE_S),
            ):
                carried = (
                    north * a[whole, k, j + 1]
                    + south * a[whole, k, j - 1]
                    + up * a[whole, k + 1, j]
                    + down * a[whole, k - 1, j]
                )
                a[source, k, j] = a[DIAGONAL, k, j] * (
                    a[defect, k, j] + implicit * c[SECANT, j] * carried
                )


@inlined
def _sweep(a: Any, c: Any, old: int, new: int, ny: int, nz: int) -> None:
    """Sweep from planes `old`, `old + 1` to `new`, `new + 1`, downward as the noise spreads."""
    for below_top in range(nz):
        k = nz - below_top
        for j in range(1, ny + 1):
            north, south, up, down = a[NORTH, k, j], a[SOUTH, k, j], a[UP, k, j], a[DOWN, k, j]
            for tracer in range(2):
                a[new + tracer, k, j] = (
                    a[SOURCE_T + tracer, k, j]
                    + north * a[old + tracer, k, j + 1]
                    + south * a[old + tracer, k, j - 1]
                    + down * a[old + tracer, k - 1, j]
                    + up * a[new + tracer, k + 1, j]
                )
        if k == nz:
            for j in range(1, ny + 1):
                a[new, nz, j] *= c[RELAXED, j]


@inlined
def _last_change(a: Any, ny: int, nz: int) -> float:
    """The 2-norm, which unlike the maximum vectorizes."""
    square = np.float32(0.0)
    for k in range(1, nz + 1):
        for j in range(1, ny + 1):
            heat, salt = a[T, k, j] - a[OTHER_T, k, j], a[S, k, j] - a[OTHER_S, k, j]
            square += heat * heat + salt * salt
    return float(np.sqrt(square))


@inlined
def add_increment(A: Any, a: Any, c: Any, n: Any, ny: int, nz: int) -> bool:
    """Correct T and S for the defect in DEFECT_T and DEFECT_S; false if the iteration fails."""
    _linearize(A, a, c, n, ny, nz)
    before = goal = 0.0
    for flows in range(_MOST_FLOWS):
        _sweep(a, c, OTHER_T, T, ny, nz)
        change = _last_change(a, ny, nz)
        for _ in range(int(n[SWEEP_PAIRS])):
            _sweep(a, c, T, OTHER_T, ny, nz)
            _sweep(a, c, OTHER_T, T, ny, nz)
        if flows == 0:
            goal = max(n[TOLERANCE], _REACH * change)
        elif change * change <= goal * before or change <= goal:  # the next change, foreseen
            break
        elif not change < np.inf:
            return False
        before = change
        _renew_source(A, a, c, n, ny, nz)
    else:
        return False
    n[ROUNDS] = flows + 1
    for k in range(1, nz + 1):
        for j in range(1, ny + 1):
            A[T, k, j] += a[T, k, j]
            A[S, k, j] += a[S, k, j]
            A[V, k, j] += a[V, k, j]  # for the vertical friction in the next flow
    return True
