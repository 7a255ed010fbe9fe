"""The adjoint score: the committor of the model linearized about the most likely path.

Let s²(t) be the part of |z*|² after t. From x at time t, the linearized model reaches B with
probability Φ(ξ), where

    ξ = (λ(t)·(x - x*(t)) - s²(t)) / s(t).

The score is ln Φ(ξ), of the route with the highest ξ if there are several. Late on the path λ and s
vanish, and ξ no longer tells a state at A from one on its way to B. So s is kept from zero, and λ
is turned toward x* - A wherever the score at A would rise as time runs out.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from petsc4py import PETSc

from ..compiling.kernel import routine
from ..instanton.search import Instanton
from ..model.contract import Model
from ..stepping.compiled import CompiledStepper
from ..stepping.runner import LogCommittor
from ..stepping.stepper import Observable, Stepper, packed
from ..units.scaled import from_own


class Ending(NamedTuple):
    """How the score ends, in shares of |z*|².

    Attributes:
        least_variance: What is added to s².
        spent: Once s² is below this, the score is low for every state.
    """

    least_variance: float
    spent: float


FOR_RECORDS = Ending(0.002, 0.01)
"""TAMS keeps a trajectory's highest score for good, so a late, false high does lasting harm."""
FOR_SELECTION = Ending(0.02, 0.0)
"""GPA sees only the present score, which must rank the particles to the end."""

_OFFSET, _LENGTH, _ROWS, _ROUTES, _TABLE = range(1, 6)
# At a step, a route's ξ is CONSTANT + (EARLIER λ[KNOT] + LATER λ[KNOT + 1])·x.
_KNOT, _EARLIER, _LATER, _CONSTANT, _COLUMNS = range(5)


def linearized_score(stepper: Stepper, routes: Sequence[Instanton], ending: Ending) -> Observable:
    """The score of the stepper's current state. Collective, as is evaluating it."""
    comm, tables = stepper.comm, [_tabulate(stepper.model, each, ending) for each in routes]
    lengths = [len(rows) for rows, _ in tables]
    table = np.zeros((max(lengths) + 1, len(routes), _COLUMNS))
    table[..., _CONSTANT] = -max(route.noise_norm for route in routes) - 1
    sensitivities: list[PETSc.Vec] = []
    for number, (rows, slopes) in enumerate(tables):
        rows[:, _KNOT] += len(sensitivities)
        table[: len(rows), number] = rows
        sensitivities += slopes
    weights, place = _on_work(stepper, sensitivities, routes[0].states[-1])
    if place is not None and comm.size == 1:
        header = [0.0, place.start, weights.shape[1], len(table), len(routes)]
        data = packed(np.append(header, table), weights)
        return LogCommittor(_on_one_rank, data, steps=min(lengths))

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
        return _log_normal_cdf(float((rows[:, _CONSTANT] + products).max()))

    plain = Observable.from_python(in_python)
    return LogCommittor(plain.routine, plain.data, steps=min(lengths))


def _on_work(
    stepper: Stepper, vectors: list[PETSc.Vec], probe: PETSc.Vec
) -> tuple[np.ndarray, slice | None]:
    """`vectors` as rows to multiply a part of `work` by; with no such part, the unpacked state."""
    rows, place = stepper.linear_forms(vectors)
    if not isinstance(stepper, CompiledStepper):
        return rows, place
    # A kernel's stored state serves if packing keeps the products, as picking unknowns does.
    # It is in the author's units, in which a gradient is divided where a state is multiplied.
    model, exact = stepper.model, rows @ probe.array_r
    stored = np.array([stepper.pack(from_own(model, from_own(model, each))) for each in vectors])
    if np.allclose(stored @ stepper.pack(probe), exact, atol=1e-9 * abs(exact).max()):
        return stored, slice(0, stepper.size)
    return rows, None


def _tabulate(model: Model, path: Instanton, ending: Ending) -> tuple[np.ndarray, list[PETSc.Vec]]:
    """A row for each step at which the score follows ξ, and the λ that the rows refer to."""
    total, mass = path.noise_norm**2, model.mass()
    left = np.append(np.cumsum((path.noise**2).sum(axis=1)[::-1])[::-1], 0.0)
    spread = np.sqrt(left + ending.least_variance * total)
    slopes, on_path, lowest = [], [], np.inf
    for step, state, sensitivity in zip(path.steps, path.states, path.sensitivities, strict=True):
        chord, slope = state - path.states[0], sensitivity.copy()
        at_start = -(slope.dot(chord) + left[step]) / spread[step]
        lowest = min(lowest, at_start)
        weighted = mass * chord  # like λ, it must leave the algebraic unknowns out
        if at_start > lowest and (square := weighted.dot(weighted)) > 0:
            weighted.scale((at_start - lowest) * spread[step] / square)
            mass.multTransposeAdd(weighted, slope, slope)
        slopes.append(slope)
        on_path.append(slope.dot(state))
        chord.destroy()
        weighted.destroy()
    steps = np.flatnonzero(left[:-1] >= ending.spent * total)
    knots = np.searchsorted(path.steps, steps, "right") - 1
    share = (steps - path.steps[knots]) / np.diff(path.steps)[knots]
    constant = -np.interp(steps, path.steps, on_path) - left[steps]
    terms = np.column_stack([1 - share, share, constant]) / spread[steps, np.newaxis]
    return np.column_stack([knots, terms]), slopes


def _log_normal_cdf(x: float) -> float:
    """ln Φ(x), which keeps rising where Φ rounds to one or underflows."""
    if x < -30:
        return -x * x / 2 - math.log(-x * math.sqrt(2 * math.pi))
    tail = math.erfc(abs(x) / math.sqrt(2)) / 2
    return math.log(tail) if x < 0 else math.log1p(-tail)


_compiled_log_normal_cdf = numba.njit(inline="always")(_log_normal_cdf)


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
    data[0] = _compiled_log_normal_cdf(data[0])
    return 1
