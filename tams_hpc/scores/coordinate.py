"""The reaction coordinate of Baars et al. (2020), and a model's own coordinate and score.

    φ(x) = η - η exp(-8 d_A²) + (1 - η) exp(-8 d_B²)

d_A and d_B are the distances from x to A and to B over that from A to B. η is d_A of the saddle,
or 1/2 if none is known.
"""

from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from ..bindings import Vec
from ..compiling.kernel import LateRoutine
from ..model.contract import Model
from ..stepping.observable import Observable
from ..stepping.stepper import Stepper, packed
from ..system.system import Role

_SHARPNESS = 8.0
_ETA, _OFFSET, _LENGTH, _ARRAYS = range(1, 5)


def saddle_distance(model: Model, states: Mapping[str, Vec]) -> float:
    """η. Collective over the model's ranks."""
    if "B" not in states or "C" not in states:
        return 0.5
    weights = model.distance_weights()
    to_saddle, to_end = states["C"] - states["A"], states["B"] - states["A"]
    return float(np.sqrt((weights * to_saddle).dot(to_saddle) / (weights * to_end).dot(to_end)))


def coordinate_value(eta: float, from_start: Any, from_end: Any) -> Any:
    """φ from d_A² and d_B²."""
    return eta - eta * np.exp(-_SHARPNESS * from_start) + (1 - eta) * np.exp(-_SHARPNESS * from_end)


def coordinate_gradient(model: Model, start: Vec, end: Vec, eta: float, state: Vec) -> Vec:
    """dφ/dx at `state`. Collective over the model's ranks."""
    weights, gradient = model.distance_weights(), state.duplicate()
    weights = weights / (weights * (end - start)).dot(end - start)
    gradient.set(0.0)
    for centre, height in (start, -eta), (end, 1 - eta):
        away = weights * (state - centre)
        bump = height * np.exp(-_SHARPNESS * away.dot(state - centre))
        gradient.axpy(-2 * _SHARPNESS * bump, away)
    return gradient


def reaction_coordinate(stepper: Stepper, start: Vec, end: Vec, eta: float) -> Observable:
    """φ of the stepper's current state. Collective; evaluating it is so over `stepper.comm`."""
    comm, seen = stepper.comm, stepper.work[stepper.metric]
    ends = np.empty((2, len(seen)))
    for row, state in enumerate((start, end)):
        stepper.load(stepper.pack(state))
        ends[row] = seen
    weights = stepper.weights / comm.allreduce(stepper.weights @ (ends[0] - ends[1]) ** 2)
    if comm.size == 1:
        header = [0.0, eta, stepper.metric.start, len(seen)]
        is_even = weights.min() == weights.max()
        return Observable(_evenly if is_even else _on_one_rank, packed(header, ends, weights))

    def over_ranks(_: int) -> float:
        squares = np.empty(2)
        comm.Allreduce((seen - ends) ** 2 @ weights, squares)
        return coordinate_value(eta, *squares)

    return Observable.from_python(over_ranks)


_value = numba.njit(inline="always")(coordinate_value)


@LateRoutine
def _on_one_rank(work: Any, data: Any, _: int) -> int:
    offset, length = int(data[_OFFSET]), int(data[_LENGTH])
    from_start = from_end = 0.0
    for i in range(length):
        x, weight = work[offset + i], data[_ARRAYS + 2 * length + i]
        from_start += weight * (x - data[_ARRAYS + i]) ** 2
        from_end += weight * (x - data[_ARRAYS + length + i]) ** 2
    data[0] = _value(data[_ETA], from_start, from_end)
    return 1


@LateRoutine
def _evenly(work: Any, data: Any, _: int) -> int:
    """The distances if all weights are equal, as in every kernel, with a quarter less to read."""
    offset, length = int(data[_OFFSET]), int(data[_LENGTH])
    from_start = from_end = 0.0
    for i in range(length):
        from_start += (work[offset + i] - data[_ARRAYS + i]) ** 2
        from_end += (work[offset + i] - data[_ARRAYS + length + i]) ** 2
    weight = data[_ARRAYS + 2 * length]
    data[0] = _value(data[_ETA], weight * from_start, weight * from_end)
    return 1


def user_observable(stepper: Stepper, role: Role) -> Observable:
    """The model's own coordinate or score, of the stepper's current state."""
    model, stored, clock = stepper.model, stepper.work[: stepper.size], stepper.scheme.clock
    if (parts := model.own._parts) is not None and stepper.is_compiled:
        on_array = parts.observed(getattr(model, role), role)

        def on_stored(number: int) -> float:
            return float(on_array(stored, clock.at(number)))

        if (compiled := on_array.compile(stepper.size, clock)) is None:
            return Observable.from_python(on_stored)
        return Observable(compiled, np.zeros(1), explain=on_stored)

    def on_unpacked(number: int) -> float:
        value = model.observe(role, state := stepper.unpack(stored.copy()), clock.at(number))
        state.destroy()
        return value

    return Observable.from_python(on_unpacked)
