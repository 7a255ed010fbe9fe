"""The adjoint score: the committor of the model linearized about the most likely path.

Let s²(t) be the part of |z*|² after t. From x at time t, the linearized model reaches B with
probability Φ(ξ), where

    ξ = (λ(t)·(x - x*(t)) - s²(t)) / s(t).

Late on the path λ and s vanish, and ξ no longer tells a state at A from one on its way to B. So s
is kept from zero, and once nearly all the noise is spent the score is low for every state.
"""

from typing import Any

import numpy as np

from ..model.kernel import routine
from ..stepping.compiled import CompiledStepper
from ..stepping.runner import QuantileScore
from ..stepping.stepper import Observable, Stepper
from .likely_path import LikelyPath

_LEAST_VARIANCE = 0.002
_SPENT = 0.01
"""Both are shares of |z*|²: what is added to s², and the s² below which the score is low."""

_OFFSET, _LENGTH, _ROWS, _TABLE = range(1, 5)
# At a step the score is CONSTANT + (EARLIER λ[KNOT] + LATER λ[KNOT + 1])·x.
_KNOT, _EARLIER, _LATER, _CONSTANT, _COLUMNS = range(5)


def linearized_score(stepper: Stepper, path: LikelyPath) -> Observable:
    """ξ of the stepper's current state. Collective over the model's ranks, as is evaluating it."""
    comm, table = stepper.model.comm, _table(path)
    weights = np.array([each.array_r for each in path.sensitivities])
    place: slice | None = stepper.metric
    if isinstance(stepper, CompiledStepper):
        # A kernel's stored state serves if packing keeps products with λ, as picking unknowns does.
        packed = np.array([stepper.pack(each) for each in path.sensitivities])
        probe, place = path.states[-1], None
        exact = weights @ probe.array_r
        if np.allclose(packed @ stepper.pack(probe), exact, atol=1e-9 * abs(exact).max()):
            weights, place = packed, slice(0, stepper.size)
    if place is not None and comm.size == 1:
        header = [0.0, place.start, weights.shape[1], len(table)]
        data = np.concatenate([header, table.ravel(), weights.ravel()])
        return QuantileScore(_on_one_rank, data, steps=len(table) - 1)

    def in_python(step: int) -> float:
        row = table[min(step, len(table) - 1)]
        if place is None:
            vector = stepper.unpack(stepper.work[: stepper.size].copy())
            state = vector.array_r.copy()
            vector.destroy()
        else:
            state = stepper.work[place]
        products = weights[int(row[_KNOT]) :][:2] @ state
        return float(row[_CONSTANT] + comm.allreduce(row[[_EARLIER, _LATER]] @ products))

    plain = Observable.from_python(in_python)
    return QuantileScore(plain.routine, plain.data, steps=len(table) - 1)


def _table(path: LikelyPath) -> np.ndarray:
    """A row for each step at which the score is ξ, and one for all later steps."""
    total = path.noise_norm**2
    left = np.cumsum((path.noise**2).sum(axis=1)[::-1])[::-1]
    left = left[left >= _SPENT * total]
    steps, spread = np.arange(len(left)), np.sqrt(left + _LEAST_VARIANCE * total)
    knots = np.searchsorted(path.steps, steps, "right") - 1
    share = (steps - path.steps[knots]) / np.diff(path.steps)[knots]
    on_path = [each.dot(state) for each, state in zip(path.sensitivities, path.states, strict=True)]
    constant = -(np.interp(steps, path.steps, on_path) + left) / spread
    table = np.column_stack([knots, (1 - share) / spread, share / spread, constant])
    return np.vstack([table, [0, 0, 0, -path.noise_norm - 1]])


@routine
def _on_one_rank(work: Any, data: Any, step: int) -> int:
    offset, length, rows = int(data[_OFFSET]), int(data[_LENGTH]), int(data[_ROWS])
    row = _TABLE + _COLUMNS * min(step, rows - 1)
    first = _TABLE + _COLUMNS * rows + length * int(data[row + _KNOT])
    earlier = later = 0.0
    for i in range(length):
        earlier += data[first + i] * work[offset + i]
        later += data[first + length + i] * work[offset + i]
    data[0] = data[row + _CONSTANT] + data[row + _EARLIER] * earlier + data[row + _LATER] * later
    return 1
