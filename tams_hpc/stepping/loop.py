"""The compiled loop over the steps of a batch of segments. Every engine runs through it.

It calls steppers and scores by address. So it is compiled once for all models, stays in Numba's
disk cache, and works alike with compiled routines and with callbacks into Python.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from scipy.special import ndtri

from ..compiling.code_cache import cached_jit
from ..compiling.kernel import call
from .noise import COUNT, FIRST, SEGMENT
from .segments import SaveAt

# The routines, in the order of their addresses. A failure is reported as one of these numbers.
BEGIN, ADVANCE, RESCUE, COORDINATE, SCORE, NOISE, KEEP = range(7)
SUCCESS = -1

_HIGHS, _END, _PATH = int(SaveAt.HIGHS), int(SaveAt.END), int(SaveAt.PATH)

_HOPELESS = 8.0
"""Thinning gives a trajectory up when the logarithm of its chance is this far below its peak."""
_SPARED = 0.1
"""The share of those that go on all the same, each with the weight 1 / `_SPARED`."""
_SPARED_BELOW = float(ndtri(_SPARED))
_LOT = 2**62
"""The place in a segment's noise, which no step uses, of the normal that decides that."""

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


class Machinery(NamedTuple):
    """The stepper and the observables. `routines` holds their addresses, or zero for none."""

    routines: np.ndarray
    work: np.ndarray
    normals: np.ndarray
    noise_offset: int
    noise_size: int
    coordinate: np.ndarray
    score: np.ndarray
    level: float


class Rules(NamedTuple):
    """`SegmentOptions` in types that Numba takes. Thinning acts before the step `thin_until`."""

    save_at: int
    stride: int
    floor: float
    ceiling: float
    resolution: float
    tilt: np.ndarray
    noise_scale: float
    thin_until: int


def _run_segments(
    machinery: Machinery,
    rules: Rules,
    request: np.ndarray,
    batch: tuple[np.ndarray, ...],
    ends: tuple[np.ndarray, ...],
    saved: tuple[np.ndarray, ...],
) -> tuple[int, int, int]:
    """Run the segments of `batch` and fill `ends`, for as many as have room for their points.

    The points' states go to the rows of `pool` that `slots` names. If that is empty, the
    routine KEEP is told of each, if there is one.

    Returns:
        SUCCESS or the routine that failed, the number of segments finished, and of rescued steps.
    """
    routines, work, normals, noise_offset, noise_size, coordinate, score, level = machinery
    save_at, stride, floor, ceiling, resolution, tilt, noise_scale, thin_until = rules
    starts, start_scores, segments, first_steps, last_steps = batch
    counts, end_steps, log_weights = ends
    saved_steps, saved_scores, pool, slots = saved
    size, width = starts.shape[1], len(normals)
    # A step of a small model takes less time than a call for its noise, so draw for many at once.
    steps_per_draw = max(1, 32 // width) if width == noise_size else 1
    drawn, lot = np.empty(steps_per_draw * width), np.empty(1)
    request[COUNT] = len(drawn)
    pool_bits, work_bits = pool.view(np.int64), work.view(np.int64)
    points = rescued = 0
    for i in range(len(starts)):
        n, peak, first_point, used = first_steps[i], -np.inf, points, steps_per_draw
        most = 1 if save_at == _END else (last_steps[i] - n) // stride + 3
        if points + min(most, len(saved_steps) // 2) > len(saved_steps):
            return SUCCESS, i, rescued
        request[SEGMENT] = segments[i]
        end_steps[i], log_weight, rescues, is_spared = n, 0.0, 0, False
        for j in range(size):
            work[j] = starts[i, j]
        if not call(routines[BEGIN], work, normals, n):
            return BEGIN, i, rescued
        while True:
            end_steps[i], is_start = n, n == first_steps[i]
            if not call(routines[COORDINATE], work, coordinate, n) or np.isnan(coordinate[0]):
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
                    if not call(routines[SCORE], work, score, n) or not np.isfinite(score[0]):
                        return SCORE, i, rescued
                    value = score[0]
                if resolution > 0:
                    value = np.floor(value / resolution) * resolution
            is_end = value == np.inf or n >= last_steps[i]
            is_end |= not floor <= coordinate[0] <= ceiling

            if save_at == _HIGHS:
                is_saved = is_start or value > peak
            else:
                is_saved = is_end or (save_at == _PATH and (is_start or n % stride == 0))
            if is_saved:
                if points == len(saved_steps):
                    return SUCCESS, i, rescued
                peak, saved_steps[points], saved_scores[points] = value, n, value
                if len(slots) and size >= _LARGE_STATE:
                    row = slots[points] * size
                    for j in range(size):
                        _store_past_cache(pool_bits, row + j, work_bits[j])
                elif len(slots):
                    for j in range(size):
                        pool[slots[points], j] = work[j]
                elif routines[KEEP] and not call(routines[KEEP], work, normals, n):
                    return KEEP, i, rescued
                points += 1
            if is_end:
                break
            if n < thin_until and -np.inf < value < peak - _HOPELESS:
                request[FIRST], request[COUNT] = _LOT, 1
                call(routines[NOISE], lot, request, n)
                request[COUNT] = len(drawn)
                if lot[0] > _SPARED_BELOW:
                    break
                is_spared, log_weight = True, log_weight - np.log(_SPARED)

            if used == steps_per_draw:
                request[FIRST], used = n * noise_size + noise_offset, 0
                call(routines[NOISE], drawn, request, n)
            for j in range(width):
                normals[j] = noise_scale * drawn[used * width + j]
            used += 1
            if n < len(tilt):
                for j in range(width):
                    shift = tilt[n, noise_offset + j]
                    log_weight -= shift * (normals[j] + shift / 2)
                    normals[j] += shift
            if not call(routines[ADVANCE], work, normals, n):
                if not call(routines[RESCUE], work, normals, n):
                    return RESCUE, i, rescued
                rescues += 1
            n += 1
        counts[i], log_weights[i] = points - first_point, log_weight
        rescued += rescues
    return SUCCESS, len(starts), rescued


run_segments = cached_jit(_run_segments)
