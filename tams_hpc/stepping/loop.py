"""The compiled loop over the steps of a batch of segments. Every engine runs through it.

It calls steppers and scores by address. So it is compiled once for all models, stays in Numba's
disk cache, and works alike with compiled routines and with callbacks into Python.

A stepper may have several *lanes*, each with a state of its own, and step them all at once. A lane
whose segment ends takes up the next.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from scipy.special import ndtri

from ..compiling.code_cache import cached_jit
from ..compiling.kernel import call, call_on_row
from .noise import COUNT, FIRST, SEGMENT
from .segments import SaveAt
from .target import judged

# The routines, in the order of their addresses. A failure is reported as one of these numbers.
BEGIN, ADVANCE, RESCUE, COORDINATE, SCORE, NOISE, KEEP, RECALL = range(8)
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
"""The size from which a stored state would push the stepper's own numbers out of the cache."""


@intrinsic
def _store_past_cache(_: Any, array: Any, index: Any, bits: Any) -> Any:
    """`array[index] = bits` for 64-bit integers, as a non-temporal store."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        store = builder.store(arguments[2], builder.gep(data, [arguments[1]]))
        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))
        return context.get_dummy_value()

    return numba.void(array, numba.int64, numba.int64), generate


class Bindings(NamedTuple):
    """The stepper and the observables. `routines` holds their addresses, or zero for none.

    `work`, `normals` and `past` have a row for each lane. `level` is the height of the level.
    """

    routines: np.ndarray
    work: np.ndarray
    normals: np.ndarray
    noise_offset: int
    noise_size: int
    coordinate: np.ndarray
    score: np.ndarray
    level: float
    sign: float
    window: int
    earliest: int
    past: np.ndarray
    correlation: float
    first_gain: float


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


_judged = numba.njit(inline="always", error_model="numpy")(judged)
_IDLE = -1
_LANE = np.dtype(
    [
        ("place", np.int64),  # of its segment in the batch, or _IDLE
        ("used", np.int64),  # the steps taken with the normals that were drawn last
        ("peak", np.float64),  # the score of the last point saved
        ("coordinate", np.float64),  # the height at the step before
        ("is_spared", np.int64),
    ]
)


def _run_segments(
    bound: Bindings,
    rules: Rules,
    request: np.ndarray,
    batch: tuple[np.ndarray, ...],
    ends: tuple[np.ndarray, ...],
    saved: tuple[np.ndarray, ...],
) -> tuple[int, int, int]:
    """Run the segments of `batch` and fill `ends`, for as many as have room for their points.

    The points are saved as they come, each with the place of its segment. Their states go to the
    rows of `pool` that `slots` names. If that is empty, the routine KEEP is told of each, if there
    is one.

    Returns:
        SUCCESS or the routine that failed; the place of the segment that failed, or else of the
        first that is not finished; and the number of points.
    """
    routines, work, normals, noise_offset, noise_size, coordinate, score = bound[:7]
    level, sign, window, earliest, past, correlation, first_gain = bound[7:]
    rule = level, window, earliest
    save_at, stride, floor, ceiling, resolution, tilt, noise_scale, thin_until = rules
    starts, start_scores, segments, first_steps, last_steps, tilt_factors, tilt_delays = batch
    counts, end_steps, rescues, log_weights, margins = ends
    saved_places, saved_steps, saved_scores, pool, slots = saved
    (count, width), room, length = normals.shape, len(saved_steps), starts.shape[1]
    size, red = length - past.shape[1], past.shape[1] - width
    # A step of a small model takes less time than a call for its noise, so draw for many at once.
    steps_per_draw = max(1, 32 // width) if width == noise_size else 1
    drawn, lot = np.empty((count, steps_per_draw * width)), np.empty(1)
    request[COUNT] = drawn.shape[1]
    pool_bits, work_bits = pool.view(np.int64), work.view(np.int64)
    lanes = np.zeros(count, _LANE)
    for k in range(count):
        lanes[k].place = _IDLE
    points = begun = k = moving = n = 0  # `moving` has a bit for each lane that is to take a step
    while True:
        if k == count:
            if not moving:
                return SUCCESS, begun, points
            if count == 1:
                moved = np.int64(call(routines[ADVANCE], work, normals, n) != 0)
            else:
                moved = call(routines[ADVANCE], work, normals, moving)
            for k in range(count):
                if moving >> k & 1:
                    i = lanes[k].place
                    if not moved >> k & 1:
                        if not call_on_row(routines[RESCUE], work, k, normals, end_steps[i]):
                            return RESCUE, i, points
                        rescues[i] += 1
                    end_steps[i] += 1
            k = moving = 0

        lane = lanes[k]
        if lane.place == _IDLE:
            most = room + 1
            if begun < len(starts):
                steps = last_steps[begun] - first_steps[begun]
                most = min(count * (1 if save_at == _END else steps // stride + 3), room // 2)
            if points + most > room:
                k += 1
                continue
            i, begun = begun, begun + 1
            lane.place, lane.used, lane.peak, lane.is_spared = i, steps_per_draw, -np.inf, 0
            counts[i], end_steps[i], rescues[i] = 0, first_steps[i], 0
            log_weights[i], margins[i] = 0.0, -np.inf
            for j in range(size):
                work[k, j] = starts[i, j]
            for j in range(size, length):
                past[k, j - size] = starts[i, j]
            if not call_on_row(routines[BEGIN], work, k, normals, first_steps[i]):
                return BEGIN, i, points

        i = lane.place
        n = end_steps[i]
        if not call_on_row(routines[COORDINATE], work, k, coordinate, n) or np.isnan(coordinate[0]):
            return COORDINATE, i, points
        is_start = n == first_steps[i]
        value, margins[i], is_hit = _judged(
            past, k, rule, n, is_start, sign * coordinate[0], margins[i]
        )
        if is_hit and not is_start:
            margins[i] += max(value - lane.coordinate, 0.0) * (last_steps[i] - n)
        lane.coordinate = value
        if is_start and not np.isnan(start_scores[i]):
            # A clone must tie with its parent exactly, whatever the solver's last digits.
            value = start_scores[i]
        elif is_hit:
            value = np.inf
        elif lane.is_spared:
            value = -np.inf  # no records, so that no clone has to inherit the weight
        else:
            if routines[SCORE]:
                if routines[RECALL]:
                    score[0] = value
                    call_on_row(routines[RECALL], past, k, score, n)
                if not call_on_row(routines[SCORE], work, k, score, n) or not np.isfinite(score[0]):
                    return SCORE, i, points
                value = score[0]
            elif n < earliest:
                value = -np.inf
            if resolution > 0:
                value = np.floor(value / resolution) * resolution
        is_end = value == np.inf or n >= last_steps[i]
        is_end |= not floor <= lane.coordinate <= ceiling

        if save_at == _HIGHS:
            is_saved = is_start or value > lane.peak
        else:
            is_saved = is_end or (save_at == _PATH and (is_start or n % stride == 0))
        if is_saved:
            if points == room:
                for k in range(count):
                    i = min(i, lanes[k].place) if lanes[k].place != _IDLE else i
                return SUCCESS, i, points
            lane.peak, saved_scores[points] = value, value
            saved_places[points], saved_steps[points] = i, n
            if len(slots) and size >= _LARGE_STATE:
                row = slots[points] * length
                for j in range(size):
                    _store_past_cache(pool_bits, row + j, work_bits[k, j])
            elif len(slots):
                for j in range(size):
                    pool[slots[points], j] = work[k, j]
            elif routines[KEEP] and not call(routines[KEEP], work, normals, n):
                return KEEP, i, points
            for j in range(size, length if len(slots) else 0):
                pool[slots[points], j] = past[k, j - size]
            points += 1
            counts[i] += 1
        if not is_end and n < thin_until and -np.inf < value < lane.peak - _HOPELESS:
            request[SEGMENT], request[FIRST], request[COUNT] = segments[i], _LOT, 1
            call(routines[NOISE], lot, request, n)
            request[COUNT], is_end = drawn.shape[1], lot[0] > _SPARED_BELOW
            if not is_end:
                lane.is_spared = 1
                log_weights[i] -= np.log(_SPARED)
        if is_end:
            lane.place = _IDLE
            continue

        if lane.used == steps_per_draw:
            request[SEGMENT], request[FIRST] = segments[i], n * noise_size + noise_offset
            call_on_row(routines[NOISE], drawn, k, request, n)
            lane.used = 0
        first, lane.used = lane.used * width, lane.used + 1
        for j in range(width):
            normals[k, j] = noise_scale * drawn[k, first + j]
        moment = n - tilt_delays[i]
        if 0 <= moment < tilt.shape[1]:
            log_weight = log_weights[i]
            for term in range(len(tilt)):
                factor = tilt_factors[i, term]
                for j in range(width if factor else 0):
                    shift = factor * tilt[term, moment, noise_offset + j]
                    log_weight -= shift * (normals[k, j] + shift / 2)
                    normals[k, j] += shift
            log_weights[i] = log_weight
        if correlation:
            gain = 1 - correlation if n else first_gain
            for j in range(width):
                normals[k, j] = past[k, red + j] = (
                    correlation * past[k, red + j] + gain * normals[k, j]
                )
        moving |= 1 << k
        k += 1


run_segments = cached_jit(_run_segments)
