"""The work array: the stored state, then a block of doubles, then a like block of singles.

A block holds planes `a[plane, level, latitude]`, profiles `c[profile, latitude]` and numbers `n`.
Levels and latitudes count from 1 and have zeros around them. The grid size is compiled in and rows
are aligned, so the compiler knows every offset and vectorizes along latitude with no checks.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

# Planes of both blocks. In single precision they hold increments. PSI sums half the flux through V
# upward. KNOWN is the part of the theta equation that the old state and the noise give.
T, S, V, PSI, PRESSURE, FORCE, _SHARED = range(7)
# Planes of doubles. From RATE on, see convection.py; GAIN and LOAD take four each.
(
    DRIFT_T, DRIFT_S, KNOWN_T, KNOWN_S, RATE, SLOPE, CHANGE_T, CHANGE_S, PASSED_T, PASSED_S, GAIN,
) = range(_SHARED, _SHARED + 11)  # fmt: skip
LOAD, _DOUBLE_PLANES = GAIN + 4, GAIN + 8
# Planes of singles: see increment.py.
(
    OTHER_T, OTHER_S, SOURCE_T, SOURCE_S, NORTH, SOUTH, UP, DOWN,
    DEFECT_T, DEFECT_S, WHOLE_T, WHOLE_S, DIAGONAL, _SINGLE_PLANES,
) = range(_SHARED, _SHARED + 14)  # fmt: skip
# Profiles. HEATED and SALTED are the HEATING and the SALTING that the planes of the drift hold.
(
    COS, SECANT, HALF_FLUX, MIX_NORTH, MIX_SOUTH, HEATING, SALTING, NOISE, SINK,
    RELAXED, LOWER, UPPER, PIVOT, MEAN, HEATED, SALTED, _PROFILES,
) = range(17)  # fmt: skip
# Numbers. ROUNDS is how many the last iteration in that precision took.
(
    IMPLICIT, EXPLICIT, TOLERANCE, MIX_VERTICAL, RELAXATION, HALF_RISE_T, HALF_RISE_S, PER_LEVEL,
    PRESSURE_FORCE, FRICTION_VERTICAL, DEEP_SINK, SALT, VOLUME, SWEEP_PAIRS,
    MIX_CONVECTIVE, UNSTABLE_T, UNSTABLE_S, SALT_AS_HEAT, ROUNDS, _NUMBERS,
) = range(20)  # fmt: skip

_LINE, _VECTOR = 64, 32  # bytes

inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", error_model="numpy")


@register_jitable(inline="always")
def _block(start: int, planes: int, itemsize: int, ny: int, nz: int) -> tuple[int, ...]:
    """The width of a row, and the bytes at which planes, profiles and numbers start and end."""
    row = ((ny + 2) * itemsize + _VECTOR - 1) // _VECTOR * _VECTOR
    first = (start // _LINE + 2) * _LINE - itemsize  # which aligns latitude 1
    profiles = first + planes * (nz + 2) * row
    numbers = profiles + _PROFILES * row
    return row // itemsize, first, profiles, numbers, numbers + _NUMBERS * itemsize


@intrinsic
def _at(_: Any, work: Any, offset: Any, kind: Any) -> Any:
    """A pointer to numbers of this `kind`, `offset` bytes into `work`."""
    result = types.CPointer(kind.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.bitcast(arguments[0], context.get_value_type(types.voidptr))
        return builder.bitcast(builder.gep(start, [arguments[1]]), context.get_value_type(result))

    return result(work, types.int64, kind), generate


@intrinsic
def unforeseen(_: Any, count: Any, work: Any) -> Any:
    """`count`, which LLVM learns only just before it vectorizes.

    Told earlier, it unrolls the shorter loops into scalar code that is never vectorized.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count, word = arguments[0], arguments[0].type
        kind = ir.FunctionType(ir.IntType(1), [word])
        is_constant = builder.module.declare_intrinsic("llvm.is.constant", [word], kind)
        never = builder.call(is_constant, [builder.ptrtoint(arguments[1], word)])
        return builder.select(never, word(1), count)

    return types.int64(types.int64, work), generate


@inlined
def doubles(work: Any, ny: int, nz: int) -> Any:
    width, a, c, n, _ = _block(16 * ny * nz, _DOUBLE_PLANES, 8, ny, nz)
    return (
        numba.carray(_at(work, a, np.float64), (_DOUBLE_PLANES, nz + 2, width)),
        numba.carray(_at(work, c, np.float64), (_PROFILES, width)),
        numba.carray(_at(work, n, np.float64), _NUMBERS),
    )


@inlined
def singles(work: Any, ny: int, nz: int) -> Any:
    start = _block(16 * ny * nz, _DOUBLE_PLANES, 8, ny, nz)[4]
    width, a, c, n, _ = _block(start, _SINGLE_PLANES, 4, ny, nz)
    return (
        numba.carray(_at(work, a, np.float32), (_SINGLE_PLANES, nz + 2, width)),
        numba.carray(_at(work, c, np.float32), (_PROFILES, width)),
        numba.carray(_at(work, n, np.float32), _NUMBERS),
    )


class Memory:
    """A zeroed work array, and its blocks as Python sees them."""

    def __init__(self, ny: int, nz: int) -> None:
        first = _block(16 * ny * nz, _DOUBLE_PLANES, 8, ny, nz)
        second = _block(first[-1], _SINGLE_PLANES, 4, ny, nz)
        room = np.zeros((second[-1] + 2 * _LINE) // 8)
        self.work = room[-room.ctypes.data % _LINE // 8 :]
        self.doubles = self._views(first, np.float64, nz)
        self.singles = self._views(second, np.float32, nz)

    def span(self, plane: int) -> slice:
        """Where in `work` the levels of a plane of doubles lie."""
        return self.place(self.doubles[0][plane, 1:-1])

    def place(self, first: np.ndarray, last: np.ndarray | None = None) -> slice:
        """Where in `work` a view of doubles lies, or all from one such view to another."""
        last = first if last is None else last
        start, end = ((each.ctypes.data - self.work.ctypes.data) // 8 for each in (first, last))
        return slice(start, end + last.size)

    def _views(self, block: tuple[int, ...], kind: type, nz: int) -> tuple[np.ndarray, ...]:
        width, *edges = block
        a, c, n = np.split(self.work.view(np.uint8), edges)[1:-1]
        planes: np.ndarray = a.view(kind).reshape(-1, nz + 2, width)
        return planes, c.view(kind).reshape(-1, width), n.view(kind)
