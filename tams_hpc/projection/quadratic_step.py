"""The compiled theta step of the coordinates y, for several lanes at once.

It is a chord iteration. The quadratic part of the drift is carried from one iterate to the next,
and only its change is computed. So single precision does for that, if the sum is renewed in double
precision now and then.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..compiling.kernel import TRUSTED_DEFECT, call
from ..stepping.theta import is_close

# The product that takes nearly all of a quadratic step: H times the pairs yⱼ yₖ of several paths.
#
# H is read once for all paths. BLAS would do that too, but its sums depend on how many paths there
# are, and a path must not depend on which others run beside it.

LANES = 6
"""The paths that step together. With a cache line of sums each, they fill the registers of AVX2."""

_LINE_BYTES = 64
_RUN = 512
"""The number of pairs after which a sum is carried over into double precision."""


def tiled(quadratic: np.ndarray, precision: type) -> np.ndarray:
    """H as [tile, pair, equation in the tile]. A tile is one cache line of equations."""
    (pairs, rank), width = quadratic.shape, _LINE_BYTES // np.dtype(precision).itemsize
    tiles = -(-rank // width)
    room: np.ndarray = np.zeros((tiles * pairs + 1) * width, precision)
    first = -(room.ctypes.data // room.itemsize) % width
    table = room[first : first + tiles * pairs * width].reshape(tiles, pairs, width)
    for number, tile in enumerate(table):
        part = quadratic[:, number * width : (number + 1) * width]
        tile[:, : part.shape[1]] = part
    return table


@numba.njit(error_model="numpy")
def add_products(
    table: np.ndarray, products: np.ndarray, paths: np.ndarray, totals: np.ndarray
) -> None:
    """totals[paths[n]] += products[n] · H, for a `tiled` H."""
    tiles, pairs, width = table.shape
    sums = np.empty((LANES, width), table.dtype)
    for tile in range(tiles):
        for first in range(0, pairs, _RUN):
            _sum_run(table[tile, first : first + _RUN], products, first, len(paths), sums)
            for n in range(len(paths)):
                total = totals[paths[n], tile * width : (tile + 1) * width]
                for i in range(len(total)):
                    total[i] += sums[n, i]


@intrinsic
def _sum_run(_: Any, rows: Any, products: Any, first: Any, count: Any, sums: Any) -> Any:
    """sums[:count] = products[:count, first : first + len(rows)] @ rows, all sums in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lines, factors, out = (
            context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1, 4)
        )
        bits, index = rows.dtype.bitwidth, ir.IntType(64)
        width = 8 * _LINE_BYTES // bits
        line = ir.VectorType(context.get_data_type(rows.dtype), width)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), width), None)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(line, [line] * 3), f"llvm.fmuladd.v{width}f{bits}"
        )
        source, target = (builder.bitcast(each.data, line.as_pointer()) for each in (lines, out))
        stride = builder.extract_value(factors.shape, 1)
        for paths in range(1, LANES + 1):
            with builder.if_then(builder.icmp_signed("==", values[3], index(paths))):
                totals = [cgutils.alloca_once_value(builder, line(None)) for _ in range(paths)]
                with cgutils.for_range(builder, builder.extract_value(lines.shape, 0)) as pair:
                    entries = builder.load(builder.gep(source, [pair.index]), align=bits // 8)
                    for n, total in enumerate(totals):
                        place = builder.add(builder.mul(index(n), stride), values[2])
                        factor = builder.load(
                            builder.gep(factors.data, [builder.add(place, pair.index)])
                        )
                        alone = builder.insert_element(line(None), factor, index(0))
                        spread = builder.shuffle_vector(alone, alone, everywhere)
                        terms = [entries, spread, builder.load(total)]
                        builder.store(builder.call(multiply_add, terms), total)
                for n, total in enumerate(totals):
                    builder.store(
                        builder.load(total), builder.gep(target, [index(n)]), align=bits // 8
                    )
        return context.get_dummy_value()

    return numba.void(rows, products, numba.int64, numba.int64, sums), generate


# A lane holds y, then a one, then these vectors, and then the transposed inverse of the chord.
METRIC, _TRIAL, _KNOWN, _DRIFT, _QUADRATIC, _EVALUATED, _UPDATE, _DEFECT, _VECTORS = range(9)
# The routines find everything else through the addresses in a header before the first lane. The
# entry before each lane's y says how far back that header is.
RANK, PROCESSES, NOISE_TERMS, IS_SINGLE, STEP, THETA, TOLERANCE, LANE_LENGTH = range(8)
LINEAR, QUADRATIC, TILED, NOISE, ROOT, REACH, FIRST_INVERSE, PRODUCTS = range(8, 16)
ADVANCE_LANES, FORCING, FORCED_STEPS, HEADER = range(16, 20)
# What a lane remembers is at its end.
_HAS_DRIFT, _NUMBER, _AGE, _FEWEST, _WASTED, _PREVIOUS = range(-9, -3)
HAS_FAILED, FACTORIZATIONS, _TO_HEADER = range(-3, 0)

_ITERATIONS = 25
_SLOW = 0.5
"""The chord is renewed at once when an update exceeds this share of the one before."""
_FACTORIZATION_COST = 24
"""The cost of a factorization in iterations. It is renewed when keeping it has cost as much."""
_REFRESH = 32
"""The most steps before the quadratic part is computed anew."""

_helper: Callable[[Callable[..., Any]], Any] = numba.njit(
    error_model="numpy", fastmath={"contract", "reassoc", "nsz"}
)
_is_close = _helper(is_close)


def new_memory(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The header, and the lanes as rows."""
    length = rank + 1 + _VECTORS * rank + rank**2 - _HAS_DRIFT
    length += -length % 8  # so that all lanes lie alike in the cache lines
    memory = np.zeros(HEADER + 1 + LANES * length)
    memory[HEADER::length] = HEADER + 1 + length * np.arange(LANES + 1)
    memory[[RANK, LANE_LENGTH]] = rank, length
    return memory[:HEADER], memory[HEADER + 1 :].reshape(LANES, length)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@_helper
def _matrix(header: np.ndarray, which: int, rows: int) -> np.ndarray:
    """An array of the header, with a column for each equation."""
    return numba.carray(_pointer(int(header[which])), (rows, int(header[RANK])), np.float64)


@_helper
def _header_of(work: Any) -> np.ndarray:
    address = numba.carray(work, 1).ctypes.data - 8 * int(work[_TO_HEADER])
    return numba.carray(_pointer(np.int64(address)), HEADER, np.float64)


@_helper
def _parts(lane: np.ndarray, r: int) -> tuple[np.ndarray, np.ndarray]:
    """The vectors and the inverse."""
    rows = lane[r + 1 : r + 1 + (_VECTORS + r) * r].reshape(_VECTORS + r, r)
    return rows[:_VECTORS], rows[_VECTORS:]


@_helper
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@_helper
def _add_rows(factor: float, weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out += factor · weights @ rows, four rows at a time."""
    count = len(rows)
    for j in range(0, count - 3, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for i in range(len(out)):
            out[i] += factor * (
                a * rows[j, i] + b * rows[j + 1, i] + c * rows[j + 2, i] + d * rows[j + 3, i]
            )
    for j in range(count - count % 4, count):
        for i in range(len(out)):
            out[i] += factor * weights[j] * rows[j, i]


@_helper
def _refresh(header: np.ndarray, lane: np.ndarray) -> None:
    """The quadratic part at y, in double precision."""
    r = int(header[RANK])
    table, vectors = _matrix(header, QUADRATIC, r * (r + 1) // 2), _parts(lane, r)[0]
    vectors[_QUADRATIC, :], lane[_AGE] = 0.0, 0
    _copy(lane, vectors[_EVALUATED])
    for k in range(r):
        if lane[k]:
            first = k * (k + 1) // 2
            _add_rows(lane[k], lane, table[first : first + k + 1], vectors[_QUADRATIC])


@_helper
def _observe(header: np.ndarray, lane: np.ndarray) -> None:
    """The vector whose 2-norm is the model's distance from A."""
    r = int(header[RANK])
    metric = _parts(lane, r)[0][METRIC]
    metric[:] = 0.0
    _add_rows(1.0, lane, _matrix(header, ROOT, r), metric)


@_helper
def _slopes(linear: np.ndarray, quadratic: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The transposed Jacobian of the drift."""
    found = linear[1:].copy()
    for k in range(len(y)):
        first, own = k * (k + 1) // 2, found[k]
        _add_rows(1.0, y, quadratic[first : first + k + 1], own)
        for j in range(k + 1):
            for i in range(len(y)):
                found[j, i] += y[k] * quadratic[first + j, i]
    return found


@_helper
def _factor(header: np.ndarray, lane: np.ndarray) -> bool:
    """Renew the chord at the lane's trial state. False if it is singular."""
    r = int(header[RANK])
    vectors, inverse = _parts(lane, r)
    table = _matrix(header, QUADRATIC, r * (r + 1) // 2)
    matrix = _slopes(_matrix(header, LINEAR, r + 1), table, vectors[_TRIAL])
    for j in range(r):
        for i in range(r):
            matrix[j, i] = (i == j) - header[THETA] * header[STEP] * matrix[j, i]
    try:
        found = np.linalg.inv(matrix)
    except Exception:
        return False
    for j in range(r):
        for i in range(r):
            inverse[j, i] = found[j, i]
    lane[_FEWEST], lane[_WASTED] = _ITERATIONS, 0
    lane[FACTORIZATIONS] += 1
    return True


@_helper
def _change_quadratic(
    header: np.ndarray, lanes: np.ndarray, chosen: np.ndarray, precision: Any
) -> None:
    """Carry the quadratic part of the `chosen` lanes on to their trial states."""
    r = int(header[RANK])
    pairs, width = r * (r + 1) // 2, 64 // np.empty(0, precision).itemsize
    table = numba.carray(_pointer(int(header[TILED])), (-(-r // width), pairs, width), precision)
    products = numba.carray(_pointer(int(header[PRODUCTS])), (LANES, pairs), precision)
    for n in range(len(chosen)):
        vectors = _parts(lanes[chosen[n]], r)[0]
        new, old = vectors[_TRIAL], vectors[_EVALUATED]
        for k in range(r):
            row, new_k, old_k = products[n, k * (k + 1) // 2 :], new[k], old[k]
            for j in range(k + 1):
                row[j] = new[j] * new_k - old[j] * old_k
        _copy(new, old)
    first = r + 1 + _QUADRATIC * r
    add_products(table, products, chosen, lanes[:, first : first + r])


@_helper
def _evaluate(header: np.ndarray, lanes: np.ndarray, chosen: np.ndarray) -> None:
    """The drift of the `chosen` lanes at their trial states."""
    if not len(chosen):
        return
    if header[IS_SINGLE]:
        _change_quadratic(header, lanes, chosen, np.float32)
    else:
        _change_quadratic(header, lanes, chosen, np.float64)
    r = int(header[RANK])
    linear = _matrix(header, LINEAR, r + 1)
    for k in chosen:
        vectors = _parts(lanes[k], r)[0]
        for i in range(r):
            vectors[_DRIFT, i] = linear[0, i] + vectors[_QUADRATIC, i]
        _add_rows(1.0, vectors[_TRIAL], linear[1:], vectors[_DRIFT])


@_helper
def _prepare(header: np.ndarray, lane: np.ndarray, normals: np.ndarray) -> None:
    """KNOWN = y + (1 - θ) Δt drift + √Δt Wᵀ g z, and what a forcing adds in this step."""
    r, processes, dt = int(header[RANK]), len(normals), header[STEP]
    vectors, terms = _parts(lane, r)[0], int(header[NOISE_TERMS])
    steps = int(header[FORCED_STEPS])
    forcing = _matrix(header, FORCING, steps)[min(int(lane[_NUMBER]), steps - 1)]
    for i in range(r):
        vectors[_KNOWN, i] = lane[i] + (1 - header[THETA]) * dt * vectors[_DRIFT, i] + forcing[i]
    noise = _matrix(header, NOISE, terms * processes)
    for term in range(terms):
        factor = np.sqrt(dt) * (lane[term - 1] if term else 1.0)
        rows = noise[term * processes : (term + 1) * processes]
        _add_rows(factor, normals, rows, vectors[_KNOWN])
    lane[_PREVIOUS] = np.inf


_GOING, _SOLVED, _FAILED = range(3)


@_helper
def _iterate(header: np.ndarray, lane: np.ndarray, iteration: int) -> int:
    """Update the trial state, whose drift is known, and say how the iteration stands."""
    r, implicit, tolerance = int(header[RANK]), header[THETA] * header[STEP], header[TOLERANCE]
    (vectors, inverse), reach = _parts(lane, r), _matrix(header, REACH, 1)[0]
    trial, update, defect = vectors[_TRIAL], vectors[_UPDATE], vectors[_DEFECT]
    if lane[_WASTED] > _FACTORIZATION_COST and not _factor(header, lane):
        return _FAILED
    for i in range(r):
        defect[i], update[i] = vectors[_KNOWN, i] + implicit * vectors[_DRIFT, i] - trial[i], 0.0
    _add_rows(1.0, defect, inverse, update)
    size = left = 0.0
    for i in range(r):
        trial[i] += update[i]
        size += (reach[i] * update[i]) ** 2
        left += (reach[i] * defect[i]) ** 2
    size, previous = np.sqrt(size), lane[_PREVIOUS]
    if not (size < np.inf and size <= 1e3 * previous):
        return _FAILED
    # A chord that is far too steep gives small updates at any state, but they do not shrink.
    is_small = size <= tolerance and np.sqrt(left) <= TRUSTED_DEFECT * tolerance
    if not implicit or is_small or (iteration and _is_close(size, size / previous, tolerance)):
        lane[_FEWEST] = min(lane[_FEWEST], iteration)
        lane[_WASTED] += iteration - lane[_FEWEST]
        return _SOLVED
    lane[_PREVIOUS] = size
    if size > _SLOW * previous:
        lane[_WASTED] = np.inf
    return _GOING


@_helper
def _accept(header: np.ndarray, lane: np.ndarray, iteration: int) -> None:
    r, theta = int(header[RANK]), header[THETA]
    vectors = _parts(lane, r)[0]
    _copy(vectors[_TRIAL], lane[:r])
    # The equation itself gives the new drift; a small θ would magnify the solver's error.
    lane[_HAS_DRIFT], lane[HAS_FAILED] = theta >= 0.5 and iteration > 0, False
    for i in range(r if lane[_HAS_DRIFT] else 0):
        vectors[_DRIFT, i] = (lane[i] - vectors[_KNOWN, i]) / (theta * header[STEP])
    lane[_NUMBER] += 1
    lane[_AGE] += 1
    if lane[_AGE] == _REFRESH:
        _refresh(header, lane)
    _observe(header, lane)


def begin(work: Any, _: Any, n: int) -> int:
    header = _header_of(work)
    r, lane = int(header[RANK]), numba.carray(work, int(header[LANE_LENGTH]))
    inverse, first = _parts(lane, r)[1], _matrix(header, FIRST_INVERSE, r)
    for j in range(r):
        _copy(first[j], inverse[j])
    lane[r], lane[_HAS_DRIFT], lane[HAS_FAILED] = 1.0, False, False
    lane[_FEWEST], lane[_WASTED], lane[_NUMBER] = _ITERATIONS, 0, n
    _refresh(header, lane)
    _observe(header, lane)
    return 1


def advance_lanes(work: Any, data: Any, moving: int) -> int:
    """See `Lanes.advance`. A lane that fails keeps its y, and must begin again."""
    header = _header_of(work)
    r, lanes = int(header[RANK]), numba.carray(work, (LANES, int(header[LANE_LENGTH])))
    normals = numba.carray(data, (LANES, int(header[PROCESSES])))
    chosen, count = np.empty(LANES, np.int64), 0
    for k in range(LANES):
        if moving >> k & 1:
            _copy(lanes[k], _parts(lanes[k], r)[0][_TRIAL])
            chosen[count], lanes[k, HAS_FAILED] = k, True
            count += not lanes[k, _HAS_DRIFT]
    _evaluate(header, lanes, chosen[:count])
    count = moved = 0
    for k in range(LANES):
        if moving >> k & 1:
            _prepare(header, lanes[k], normals[k])
            chosen[count], count = k, count + 1
    for iteration in range(_ITERATIONS):
        going, count = count, 0
        for n in range(going):
            k = chosen[n]
            state = _iterate(header, lanes[k], iteration)
            if state == _SOLVED:
                _accept(header, lanes[k], iteration)
                moved |= 1 << k
            elif state == _GOING:
                chosen[count], count = k, count + 1
        if not count:
            break
        _evaluate(header, lanes, chosen[:count])
    return moved


def advance_first(work: Any, data: Any, _: int) -> int:
    """The step of the first lane alone."""
    lanes = int(_header_of(work)[ADVANCE_LANES])
    return int(call(lanes, numba.carray(work, 1), numba.carray(data, 1), 1))


def linear_coordinate(work: Any, data: Any, _: int) -> int:
    """`data` holds the value, the rank, and then `Operators.coordinate`."""
    value = data[2]
    for k in range(int(data[1])):
        value += data[3 + k] * work[k]
    data[0] = value
    return 1
