"""A model's own reaction coordinate and score."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..model.contract import Model
from ..model.real import real_array
from ..model.sde import parts_of
from ..stepping.stepper import Observable, Stepper
from ..units.scaled import original, to_own


def on_vector(
    model: Model, function: Callable[..., float], step: float | None = None
) -> Callable[..., float]:
    """A coordinate, or with the time `step` a score, as a function of a state and its step number.

    An `SDE`'s function gets an array, and any other model's its distributed vector, both in the
    author's units.
    """
    parts = parts_of(original(model))

    def evaluate(state: PETSc.Vec, number: int = 0) -> float:
        own = to_own(model, state)
        if parts is not None:
            value = parts.observed(function, step)(own.array_r, number)
        elif step is None:
            value = real_array(function(own), "coordinate")
        else:
            value = real_array(function(own, number * step), "score")
        own.destroy()
        return float(value.item())

    return evaluate


def user_observable(stepper: Stepper, function: Callable[..., float], timed: bool) -> Observable:
    """`function(state)`, or `function(state, time)`, of the stepper's current state."""
    model, stored = stepper.model, stepper.work[: stepper.size]
    step, parts = stepper.scheme.dt if timed else None, parts_of(original(model))
    if parts is not None and stepper.is_compiled:
        on_array = parts.observed(function, step)

        def on_stored(number: int) -> float:
            return float(on_array(stored, number))

        if (compiled := on_array.compile(stepper.size)) is None:
            return Observable.from_python(on_stored)
        return Observable(compiled, np.zeros(1), explain=on_stored)

    evaluate = on_vector(model, function, step)

    def on_unpacked(number: int) -> float:
        state = stepper.unpack(stored.copy())
        value = evaluate(state, number)
        state.destroy()
        return value

    return Observable.from_python(on_unpacked)
