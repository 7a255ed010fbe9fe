"""The theta step of an `SDE` for the `compiled` engine.

The steps are compiled once for all models and call the user's functions by address. A function
that Numba cannot compile is called back in Python, which is slower and otherwise the same.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..clock import Clock
from ..compiling.kernel import JUMP_MARGIN, TRUSTED_DEFECT, Callback, Kernel, Routine, call, routine
from .differences import step_length
from .functions import StateFunction, dense
from .sde_parts import SdeParts

# The work array is preceded by a header, which the routines reach by these negative indices.
_HEADER = 13
_SIZE, _COLUMNS, _NOISE_LENGTH, _STEP, _THETA, _TOLERANCE, _IS_TIMED, _STALE = range(-_HEADER, -5)
_DRIFT, _SLOPE, _NOISE, _FACTOR, _SOLVE = range(-5, 0)  # addresses, or zero
# The work array holds these vectors, then the noise, then for dense implicit steps two matrices.
# A sparse noise has -1 in _COLUMNS. Its entries are followed by their columns, and by row starts.
_STATE, _TRIAL, _VALUE, _KNOWN, _DEFECT, _UPDATE, _UNIT, _VECTORS = range(8)

_SLOW, _SLOW_IF_SPARSE = 0.1, 0.65
"""The Jacobian is renewed when an update is larger than this share of the one before. A sparse
factorization costs as much as dozens of iterations."""
_ITERATIONS, _ITERATIONS_IF_SPARSE = 20, 80

_inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", error_model="numpy")
_step_length = _inlined(step_length)


def build_kernel(parts: SdeParts, step: float, theta: float, tolerance: float) -> Kernel:
    """`tolerance` is relative to the sizes of the unknowns."""
    size, noise_shape = len(parts.sizes), parts.first_noise.shape
    pattern, entries = parts.noise_pattern, parts.first_noise.size
    indices = np.append(pattern.columns, pattern.starts) if pattern else np.empty(0)
    noise_length, is_dense = entries + len(indices), bool(theta) and parts.is_dense
    clock = parts.clock if parts.clock and parts.clock.dt == step else Clock.of(step)
    first_matrix = _VECTORS * size + noise_length
    memory = np.zeros(_HEADER + first_matrix + (2 * size**2 if is_dense else 0))
    header, work = memory[:_HEADER], memory[_HEADER:]
    vectors = work[: _VECTORS * size].reshape(_VECTORS, size)
    header[[_SIZE, _NOISE_LENGTH, _IS_TIMED]] = size, noise_length, parts.drift.is_timed
    header[[_STEP, _THETA, _TOLERANCE]] = step, theta, tolerance
    header[_COLUMNS] = -1 if pattern else noise_shape[1] if len(noise_shape) == 2 else 0
    noise_values, noise_indices = np.split(work[_VECTORS * size : first_matrix], [entries])
    noise_indices[:] = indices
    vectors[_UNIT], noise_values[:] = parts.sizes, parts.first_noise.ravel()

    def called(function: StateFunction, out: np.ndarray) -> Routine:
        return function.compile(size, clock) or Callback(
            lambda n: np.copyto(out, dense(function(vectors[_TRIAL], clock.at(n))).ravel())
        )

    routines = {_DRIFT: called(parts.drift, vectors[_VALUE])}
    if parts.noise is not None:
        routines[_NOISE] = called(parts.noise, noise_values)
    if is_dense and parts.jacobian is not None:
        routines[_SLOPE] = called(parts.jacobian, work[first_matrix : first_matrix + size**2])
    if theta and not is_dense:
        solver = _SparseSolver(parts, vectors, clock, theta)
        routines |= {_FACTOR: Callback(solver.factor), _SOLVE: Callback(solver.solve)}
    for place, each in routines.items():
        header[place] = each.address
    take_step = _compile(_implicit if theta else _explicit)
    return Kernel(
        work, size, _compile(_begin), take_step, slice(0, size), np.array, np.array, routines
    )


class _SparseSolver:
    """Solves (I - θ Δt J) UPDATE = DEFECT by SuperLU, for the unknowns over their UNIT."""

    def __init__(self, parts: SdeParts, vectors: np.ndarray, clock: Clock, theta: float) -> None:
        self._parts, self._vectors, self._clock = parts, vectors, clock
        self._implicit = theta * clock.dt

    def factor(self, n: int) -> None:
        """Factor the matrix with J at TRIAL and the step `n`."""
        units = self._vectors[_UNIT]
        slopes = self._parts.derivative(self._vectors[_TRIAL], self._clock.at(n))
        scaled = scipy.sparse.diags(self._implicit / units) @ slopes @ scipy.sparse.diags(units)
        matrix = (scipy.sparse.identity(len(units)) - scaled).tocsc()
        # A stencil is nearly symmetric, and this ordering then halves the factors.
        self._solve = splu(matrix, "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True}).solve

    def solve(self, _: int) -> None:
        self._vectors[_UPDATE] = self._solve(self._vectors[_DEFECT])


_compile = cache(routine)


def _begin(work: Any, _: Any, __: int) -> int:
    work[_STALE] = 1.0
    return 1


@_inlined
def _explicit_part(work: Any, normals: Any, n: int, number: int) -> bool:
    """KNOWN = x + (1 - θ) Δt F(x) + √Δt g(x) z, with TRIAL = x and VALUE = F(x), at this step."""
    columns, length = int(work[_COLUMNS]), int(work[_NOISE_LENGTH])
    vectors = numba.carray(work, (_VECTORS, n))
    noise = numba.carray(work, _VECTORS * n + length)[_VECTORS * n :]
    for i in range(n):
        vectors[_TRIAL, i] = vectors[_STATE, i]
    if not call(int(work[_DRIFT]), vectors[_TRIAL], vectors[_VALUE], number):
        return False
    if work[_NOISE] and not call(int(work[_NOISE]), vectors[_TRIAL], noise, number):
        return False
    explicit, root, finite = (1 - work[_THETA]) * work[_STEP], np.sqrt(work[_STEP]), True
    for i in range(n):
        push = 0.0 if columns else noise[min(i, length - 1)] * normals[i]
        for j in range(columns):
            push += noise[i * columns + j] * normals[j]
        if columns < 0:
            starts = length - n - 1
            for j in range(int(noise[starts + i]), int(noise[starts + i + 1])):
                push += noise[j] * normals[int(noise[starts // 2 + j])]
        vectors[_KNOWN, i] = vectors[_STATE, i] + explicit * vectors[_VALUE, i] + root * push
        finite &= abs(vectors[_KNOWN, i]) < np.inf
    return finite


def _explicit(work: Any, normals: Any, number: int) -> int:
    n = int(work[_SIZE])
    if not _explicit_part(work, normals, n, number):
        return 0
    for i in range(n):
        work[i] = work[_KNOWN * n + i]
    return 1


@_inlined
def _invert_jacobian(
    work: Any, vectors: Any, slope: Any, inverse: Any, n: int, number: int
) -> bool:
    """inverse = (I - θ Δt J)⁻¹ at TRIAL, for the unknowns over their UNIT.

    VALUE is F(TRIAL) before and after.
    """
    if work[_FACTOR]:
        return bool(call(int(work[_FACTOR]), slope, slope, number))
    if work[_SLOPE]:
        if not call(int(work[_SLOPE]), vectors[_TRIAL], slope, number):
            return False
    else:
        base = vectors[_VALUE].copy()
        for j in range(n):
            kept = vectors[_TRIAL, j]
            nudge = 1e-7 * _step_length(kept, vectors[_UNIT, j])
            vectors[_TRIAL, j] += nudge
            if not call(int(work[_DRIFT]), vectors[_TRIAL], vectors[_VALUE], number):
                return False
            vectors[_TRIAL, j] = kept
            for i in range(n):
                slope[i, j] = (vectors[_VALUE, i] - base[i]) / nudge
                vectors[_VALUE, i] = base[i]
    for i in range(n):
        for j in range(n):
            scaled = slope[i, j] * vectors[_UNIT, j] / vectors[_UNIT, i]
            slope[i, j] = (i == j) - work[_THETA] * work[_STEP] * scaled
    try:
        found = np.linalg.inv(slope)
    except Exception:
        return False
    for i in range(n):
        for j in range(n):
            inverse[i, j] = found[i, j]
    return True


@_inlined
def _allowance(vectors: Any, i: int) -> float:
    """What an unknown's tolerance is a share of. It keeps above rounding if the unknown grows."""
    return max(vectors[_UNIT, i], 1e-8 * abs(vectors[_TRIAL, i]))


@numba.njit(error_model="numpy")
def _find_update(work: Any, vectors: Any, inverse: Any, end: int) -> bool:
    """UPDATE = (I - θ Δt J)⁻¹ DEFECT at TRIAL, with the Jacobian as it is, over the UNIT."""
    n = vectors.shape[1]
    if not call(int(work[_DRIFT]), vectors[_TRIAL], vectors[_VALUE], end):
        return False
    for i in range(n):
        left = vectors[_KNOWN, i] + work[_THETA] * work[_STEP] * vectors[_VALUE, i]
        vectors[_DEFECT, i] = (left - vectors[_TRIAL, i]) / vectors[_UNIT, i]
    if work[_SOLVE]:
        return bool(call(int(work[_SOLVE]), vectors, vectors, end))
    for i in range(n):
        vectors[_UPDATE, i] = 0.0
        for j in range(n):
            vectors[_UPDATE, i] += inverse[i, j] * vectors[_DEFECT, j]
    return True


@numba.njit(error_model="numpy")
def _end_on_jump(work: Any, vectors: Any, inverse: Any, end: int) -> bool:
    """`jumps.bisected` in compiled code. If it succeeds, STATE has the end of the step."""
    n, tolerance = vectors.shape[1], work[_TOLERANCE]
    reach, first = np.empty(n), np.empty(n)
    if not _find_update(work, vectors, inverse, end):
        return False
    widest = 0.0
    for i in range(n):
        first[i] = reach[i] = vectors[_UPDATE, i]
        widest = max(widest, abs(reach[i]))
    if not widest < np.inf:
        return False
    share = 1.0
    while share * widest > tolerance / 2:
        share /= 2
        for i in range(n):
            move = min(abs(vectors[_UPDATE, i]), share * abs(reach[i]))
            vectors[_TRIAL, i] += np.sign(vectors[_UPDATE, i]) * move * vectors[_UNIT, i]
        if not _find_update(work, vectors, inverse, end):
            return False
    for side in 1.0, -2.0:
        for i in range(n):
            vectors[_TRIAL, i] += side * JUMP_MARGIN * share * reach[i] * vectors[_UNIT, i]
            first[i] = vectors[_UPDATE, i]
        if not _find_update(work, vectors, inverse, end):
            return False
    jump = 0.0
    for i in range(n):
        ahead, behind = first[i], vectors[_UPDATE, i]
        if not (ahead * behind <= 0 or min(abs(ahead), abs(behind)) <= TRUSTED_DEFECT * tolerance):
            return False
        jump = max(jump, abs(ahead - behind))
    if not jump > widest / 2:
        return False
    for i in range(n):
        back = JUMP_MARGIN * share * reach[i] * vectors[_UNIT, i]
        vectors[_STATE, i] = vectors[_TRIAL, i] + back
    return True


def _implicit(work: Any, normals: Any, number: int) -> int:
    """Chord iteration, whose Jacobian is renewed whenever the updates shrink slowly.

    A small update shows convergence only if the defect is small too, or has fallen: a Jacobian
    that is far too large gives small updates at any state.
    """
    n = int(work[_SIZE])
    first_matrix = _VECTORS * n + int(work[_NOISE_LENGTH])
    vectors = numba.carray(work, (_VECTORS, n))
    (m, slow), end = (0, _SLOW_IF_SPARSE) if work[_SOLVE] else (n, _SLOW), number + 1
    matrices = numba.carray(work, first_matrix + 2 * m * m)[first_matrix:].reshape(2, m, m)
    if not _explicit_part(work, normals, n, number):
        return 0
    if work[_IS_TIMED] and not call(int(work[_DRIFT]), vectors[_TRIAL], vectors[_VALUE], end):
        return 0
    implicit, previous, earlier_defect = work[_THETA] * work[_STEP], np.inf, 0.0
    for iteration in range(_ITERATIONS_IF_SPARSE if work[_SOLVE] else _ITERATIONS):
        if work[_STALE] and not _invert_jacobian(work, vectors, matrices[0], matrices[1], n, end):
            return 0
        defect = square = 0.0
        for i in range(n):
            left = vectors[_KNOWN, i] + implicit * vectors[_VALUE, i] - vectors[_TRIAL, i]
            vectors[_DEFECT, i] = left / vectors[_UNIT, i]
            defect = max(defect, abs(left) / _allowance(vectors, i))
        if work[_SOLVE] and not call(int(work[_SOLVE]), vectors, vectors, end):
            return 0
        for i in range(n):
            update = 0.0 if m else vectors[_UPDATE, i]
            for j in range(m):
                update += matrices[1, i, j] * vectors[_DEFECT, j]
            update *= vectors[_UNIT, i]
            vectors[_TRIAL, i] += update
            square += (update / _allowance(vectors, i)) ** 2
        size = np.sqrt(square)
        cycles = iteration > 2 and abs(size - previous) < 1e-3 * size
        work[_STALE], previous = size > slow * previous, size
        is_trusted = defect <= max(TRUSTED_DEFECT * work[_TOLERANCE], earlier_defect / 2)
        earlier_defect = defect
        if size <= work[_TOLERANCE] and is_trusted:
            for i in range(n):
                vectors[_STATE, i] = vectors[_TRIAL, i]
            return 1
        if cycles and size > work[_TOLERANCE]:
            kept = vectors[_TRIAL].copy()
            if _end_on_jump(work, vectors, matrices[1], end):
                return 1
            for i in range(n):
                vectors[_TRIAL, i] = kept[i]
        if not size < np.inf or not call(int(work[_DRIFT]), vectors[_TRIAL], vectors[_VALUE], end):
            return 0
    return 0
