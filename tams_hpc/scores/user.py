"""A model's own reaction coordinate and score."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from petsc4py import PETSc

from ..compiling.time_argument import of_state_and_time
from ..model.contract import Model
from ..model.real import real_array
from ..model.sde import parts_of
from ..stepping.observable import Observable
from ..stepping.stepper import Stepper
from ..system.system import to_own
from ..system.wrapped import original, rest

Role = Literal["coordinate", "score"]


def on_vector(
    model: Model, function: Callable[..., float], role: Role = "coordinate"
) -> Callable[..., float]:
    """A coordinate or a score as a function of a state and the time, which defaults to zero.

    An `SDE`'s function gets an array, and any other model's its distributed vector, both in the
    author's units. The job's [forcing] does not act on them.
    """
    author = original(model)
    parts, in_order = parts_of(author), of_state_and_time(function, role)

    def evaluate(state: PETSc.Vec, time: float = 0.0) -> float:
        own = to_own(model, state)
        author.set_time(time)
        try:
            if parts is not None:
                value = parts.observed(function, role)(own.array_r, time)
            else:
                value = real_array(in_order(own, time), role)
        finally:
            rest(author)
        own.destroy()
        return float(value.item())

    return evaluate


def user_observable(stepper: Stepper, function: Callable[..., float], role: Role) -> Observable:
    """`function` of the stepper's current state, and of the time if it takes that."""
    model, stored, clock = stepper.model, stepper.work[: stepper.size], stepper.scheme.clock
    if (parts := parts_of(original(model))) is not None and stepper.is_compiled:
        on_array = parts.observed(function, role)

        def on_stored(number: int) -> float:
            return float(on_array(stored, clock.at(number)))

        if (compiled := on_array.compile(stepper.size, clock)) is None:
            return Observable.from_python(on_stored)
        return Observable(compiled, np.zeros(1), explain=on_stored)

    evaluate = on_vector(model, function, role)

    def on_unpacked(number: int) -> float:
        state = stepper.unpack(stored.copy())
        value = evaluate(state, clock.at(number))
        state.destroy()
        return value

    return Observable.from_python(on_unpacked)
