"""The adjoint score: the committor of the model linearized about the most likely path.

Let s²(t) be the part of |z*|² after t. From x at time t, the linearized model reaches B with
probability Φ(ξ), where

    ξ = (λ(t)·(x - x*(t)) - s²(t)) / s(t).

Late on the path λ and s vanish, and ξ no longer tells a state at A from one on its way to B. So s
is kept from zero, and once nearly all the noise is spent the score is low for every state.
With several routes to B, the score is the highest of their ξ.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..model.kernel import routine
from ..stepping.compiled import CompiledStepper
from ..stepping.runner import QuantileScore
from ..stepping.stepper import Observable, Stepper
from .likely_path import LikelyPath

_LEAST_VARIANCE = 0.002
_SPENT = 0.01
"""Both are shares of |z*|²: what is added to s², and the s² below which the score is low."""

_OFFSET, _LENGTH, _ROWS, _ROUTES, _TABLE = range(1, 6)
# At a step, a route's ξ is CONSTANT + (EARLIER λ[KNOT] + LATER λ[KNOT + 1])·x.
_KNOT, _EARLIER, _LATER, _CONSTANT, _COLUMNS = range(5)


def linearized_score(stepper: Stepper, routes: Sequence[LikelyPath]) -> Observable:
    """The highest ξ of the stepper's current state. Collective, as is evaluating it."""
    comm, tables = stepper.model.comm, [_table(route) for route in routes]
    lengths = [len(each) for each in tables]
    table = np.zeros((max(lengths) + 1, len(routes), _COLUMNS))
    table[..., _CONSTANT] = -max(route.noise_norm for route in routes) - 1
    sensitivities: list[PETSc.Vec] = []
    for number, (route, rows) in enumerate(zip(routes, tables, strict=True)):
        rows[:, _KNOT] += len(sensitivities)
        table[: len(rows), number] = rows
        sensitivities += route.sensitivities
    weights, place = _on_work(stepper, sensitivities, routes[0].states[-1])
    if place is not None and comm.size == 1:
        header = [0.0, place.start, weights.shape[1], len(table), len(routes)]
        data = np.concatenate([header, table.ravel(), weights.ravel()])
        return QuantileScore(_on_one_rank, data, steps=min(lengths))

    def in_python(step: int) -> float:
        rows = table[min(step, len(table) - 1)]
        if place is None:
            vector = stepper.unpack(stepper.work[: stepper.size].copy())
            state = vector.array_r.copy()
            vector.destroy()
        else:
            state = stepper.work[place]
        mine = [row[[_EARLIER, _LATER]] @ (weights[int(row[_KNOT]) :][:2] @ state) for row in rows]
        products = np.empty(len(rows))
        comm.Allreduce(np.array(mine), products)
        return float((rows[:, _CONSTANT] + products).max())

    plain = Observable.from_python(in_python)
    return QuantileScore(plain.routine, plain.data, steps=min(lengths))


def _on_work(
    stepper: Stepper, vectors: list[PETSc.Vec], probe: PETSc.Vec
) -> tuple[np.ndarray, slice | None]:
    """`vectors` as rows to multiply a part of `work` by; with no such part, the unpacked state."""
    rows = np.array([each.array_r for each in vectors])
    if not isinstance(stepper, CompiledStepper):
        return rows, stepper.metric
    # A kernel's stored state serves if packing keeps the products, as picking unknowns does.
    packed, exact = np.array([stepper.pack(each) for each in vectors]), rows @ probe.array_r
    if np.allclose(packed @ stepper.pack(probe), exact, atol=1e-9 * abs(exact).max()):
        return packed, slice(0, stepper.size)
    return rows, None


def _table(path: LikelyPath) -> np.ndarray:
    """A row for each step at which the score is ξ."""
    total = path.noise_norm**2
    left = np.cumsum((path.noise**2).sum(axis=1)[::-1])[::-1]
    left = left[left >= _SPENT * total]
    steps, spread = np.arange(len(left)), np.sqrt(left + _LEAST_VARIANCE * total)
    knots = np.searchsorted(path.steps, steps, "right") - 1
    share = (steps - path.steps[knots]) / np.diff(path.steps)[knots]
    on_path = [each.dot(state) for each, state in zip(path.sensitivities, path.states, strict=True)]
    constant = -(np.interp(steps, path.steps, on_path) + left) / spread
    return np.column_stack([knots, (1 - share) / spread, share / spread, constant])


@routine
def _on_one_rank(work: Any, data: Any, step: int) -> int:
    offset, length = int(data[_OFFSET]), int(data[_LENGTH])
    rows, routes = int(data[_ROWS]), int(data[_ROUTES])
    for route in range(routes):
        row = _TABLE + _COLUMNS * (min(step, rows - 1) * routes + route)
        first = _TABLE + _COLUMNS * rows * routes + length * int(data[row + _KNOT])
        earlier = later = 0.0
        for i in range(length):
            earlier += data[first + i] * work[offset + i]
            later += data[first + length + i] * work[offset + i]
        value = data[row + _CONSTANT] + data[row + _EARLIER] * earlier + data[row + _LATER] * later
        if route == 0 or value > data[0]:
            data[0] = value
    return 1
