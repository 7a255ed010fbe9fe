"""The compiled loop over the steps of a batch of segments. Every engine runs through it.

It calls steppers and scores by address. So it is compiled once for all models, stays in Numba's
disk cache, and works alike with compiled routines and with callbacks into Python.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..compiling.code_cache import cached_jit
from ..compiling.kernel import call
from .noise import COUNT, FIRST, SEGMENT
from .segments import Mark

# The routines, in the order of their addresses. A failure is reported as one of these numbers.
BEGIN, STEP, RESCUE, COORDINATE, SCORE, NOISE = range(6)
SUCCESS = -1

_HIGHS, _END, _PATH = int(Mark.HIGHS), int(Mark.END), int(Mark.PATH)

# Thinning. A trajectory is hopeless when the logarithm of its chance has fallen 8 below its peak.
# One in ten goes on, chosen by a normal from a place in its noise that no step uses.
_HOPELESS, _SPARED, _SPARED_BELOW, _LOT = 8.0, 0.1, -1.2815515655446004, 2**62

_LARGE_STATE = 256
"""From this size on, a stored state would push the stepper's own numbers out of the cache."""


@intrinsic
def _store_past_cache(_: Any, array: Any, index: Any, bits: Any) -> Any:
    """`array[index] = bits` for 64-bit integers, as a non-temporal store."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        store = builder.store(arguments[2], builder.gep(data, [arguments[1]]))
        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
        return context.get_dummy_value()

    return numba.void(array, numba.int64, numba.int64), generate


def _run_segments(
    routines: np.ndarray,
    work: np.ndarray,
    normals: np.ndarray,
    noise_offset: int,
    noise_size: int,
    request: np.ndarray,
    coordinate: np.ndarray,
    score: np.ndarray,
    level: float,
    starts: np.ndarray,
    start_scores: np.ndarray,
    segments: np.ndarray,
    first_steps: np.ndarray,
    last_steps: np.ndarray,
    mark: int,
    stride: int,
    floor: float,
    ceiling: float,
    resolution: float,
    tilt: np.ndarray,
    noise_scale: float,
    thin_until: int,
    counts: np.ndarray,
    end_steps: np.ndarray,
    log_weights: np.ndarray,
    mark_steps: np.ndarray,
    mark_scores: np.ndarray,
    pool: np.ndarray,
    slots: np.ndarray,
) -> tuple[int, int, int]:
    """Fill `counts` to `mark_scores`, for as many segments as fit in the mark arrays.

    The marks' states go to the rows of `pool` that `slots` names, unless it is empty.

    Returns:
        SUCCESS or the routine that failed, the number of segments finished, and of rescued steps.
    """
    size, width = starts.shape[1], len(normals)
    # A step of a small model takes less time than a call for its noise, so draw for many at once.
    steps_per_draw = max(1, 32 // width) if width == noise_size else 1
    drawn, lot = np.empty(steps_per_draw * width), np.empty(1)
    request[COUNT] = len(drawn)
    pool_bits, work_bits = pool.view(np.int64), work.view(np.int64)
    marks = rescued = 0
    for i in range(len(starts)):
        step, peak, first_mark, used = first_steps[i], -np.inf, marks, steps_per_draw
        most = 1 if mark == _END else (last_steps[i] - step) // stride + 3
        if marks + min(most, len(mark_steps) // 2) > len(mark_steps):
            return SUCCESS, i, rescued
        request[SEGMENT] = segments[i]
        end_steps[i], log_weight, rescues, is_spared = step, 0.0, 0, False
        for j in range(size):
            work[j] = starts[i, j]
        if not call(routines[BEGIN], work, normals, step):
            return BEGIN, i, rescued
        while True:
            end_steps[i], is_start = step, step == first_steps[i]
            if not call(routines[COORDINATE], work, coordinate, step) or np.isnan(coordinate[0]):
                return COORDINATE, i, rescued
            value = coordinate[0]
            if is_start and not np.isnan(start_scores[i]):
                # A clone must tie with its parent exactly, whatever the solver's last digits.
                value = start_scores[i]
            elif value > level:
                value = np.inf
            elif is_spared:
                value = -np.inf  # no records, so that no clone has to inherit the weight
            else:
                if routines[SCORE]:
                    if not call(routines[SCORE], work, score, step) or not np.isfinite(score[0]):
                        return SCORE, i, rescued
                    value = score[0]
                if resolution > 0:
                    value = np.floor(value / resolution) * resolution
            is_end = value == np.inf or step >= last_steps[i]
            is_end |= not floor <= coordinate[0] <= ceiling

            if mark == _HIGHS:
                is_marked = is_start or value > peak
            else:
                is_marked = is_end or (mark == _PATH and (is_start or step % stride == 0))
            if is_marked:
                if marks == len(mark_steps):
                    return SUCCESS, i, rescued
                peak, mark_steps[marks], mark_scores[marks] = value, step, value
                if len(slots) and size >= _LARGE_STATE:
                    row = slots[marks] * size
                    for j in range(size):
                        _store_past_cache(pool_bits, row + j, work_bits[j])
                elif len(slots):
                    for j in range(size):
                        pool[slots[marks], j] = work[j]
                marks += 1
            if is_end:
                break
            if step < thin_until and -np.inf < value < peak - _HOPELESS:
                request[FIRST], request[COUNT] = _LOT, 1
                call(routines[NOISE], lot, request, step)
                request[COUNT] = len(drawn)
                if lot[0] > _SPARED_BELOW:
                    break
                is_spared, log_weight = True, log_weight - np.log(_SPARED)

            if used == steps_per_draw:
                request[FIRST], used = step * noise_size + noise_offset, 0
                call(routines[NOISE], drawn, request, step)
            for j in range(width):
                normals[j] = noise_scale * drawn[used * width + j]
            used += 1
            if step < len(tilt):
                for j in range(width):
                    shift = tilt[step, noise_offset + j]
                    log_weight -= shift * (normals[j] + shift / 2)
                    normals[j] += shift
            if not call(routines[STEP], work, normals, step):
                if not call(routines[RESCUE], work, normals, step):
                    return RESCUE, i, rescued
                rescues += 1
            step += 1
        counts[i], log_weights[i] = marks - first_mark, log_weight
        rescued += rescues
    return SUCCESS, len(starts), rescued


run_segments = cached_jit(_run_segments)
