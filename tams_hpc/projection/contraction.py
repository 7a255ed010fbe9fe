"""The product that takes nearly all of a quadratic step: H times the pairs yⱼ yₖ of several paths.

H is read once for all paths. BLAS would do that too, but its sums depend on how many paths there
are, and a path must not depend on which others run beside it.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 6
"""With a cache line of sums for each path, this many fill the registers of AVX2."""

_LINE_BYTES = 64
_RUN = 512
"""After this many pairs a sum is carried over into double precision."""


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
