"""A model's own reaction coordinate and score."""

from collections.abc import Callable

import numpy as np

from ..model.functions import UserFunction
from ..model.sde import SDE
from ..stepping.stepper import Observable, Stepper


def user_observable(stepper: Stepper, function: Callable[..., float], timed: bool) -> Observable:
    """`function(state)`, or `function(state, time)`, of the stepper's current state.

    An `SDE`'s function gets an array, and any other model's its distributed vector.
    """
    stored, step = stepper.work[: stepper.size], stepper.scheme.step
    on_array = UserFunction(function, "score" if timed else "coordinate", (), timed)
    is_sde = isinstance(stepper.model, SDE)

    def on_stored(number: int) -> float:
        return float(on_array(stored, number * step))

    def on_unpacked(number: int) -> float:
        state = stepper.unpack(stored.copy())
        if is_sde:
            value = float(on_array(state.array_r, number * step))
        else:
            value = float(function(state, number * step) if timed else function(state))
        state.destroy()
        return value

    if not is_sde or stepper.reduced:
        return Observable.from_python(on_unpacked)
    compiled = on_array.compile(stepper.size, step) if stepper.name == "compiled" else None
    if compiled is None:
        return Observable.from_python(on_stored)
    return Observable(compiled, np.zeros(1), explain=on_stored)
