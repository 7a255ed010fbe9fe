"""The adjoint score: the committor of the model linearized about the most likely path.

Let s²(t) be the part of |z*|² after t. From x at time t, the linearized model reaches B with
probability Φ(ξ), where

    ξ = (λ(t)·(x - x*(t)) - s²(t)) / s(t).

The score is ln Φ(ξ), of the route with the highest ξ if there are several. Late on the path λ and s
vanish, and ξ no longer tells a state at A from one on its way to B. So s is kept from zero, and λ
is turned toward x* - A wherever the score at A would rise as time runs out. Under a ramp, or
from a start that is not steady, the path with no noise stands for A.

Red noise and a mean over time add linear terms in the path's past to λ·(x - x*).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from ..bindings import Vec
from ..compiling.kernel import Callback, LateRoutine, routine
from ..learning.score import LearnedScore
from ..stepping.array_engine import EntryPicker
from ..stepping.noise import reddened
from ..stepping.observable import LogCommittor, Observable
from ..stepping.stepper import CompiledStepper, Stepper, packed
from ..stepping.target import SUMS, Target, noise_in_past
from .search import Instanton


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

_OFFSET, _LENGTH, _ROWS, _ROUTES, _WINDOW, _RED, _WIDTH, _NOISES, _TABLE = range(1, 10)
# At a step, a route's ξ is CONSTANT + (EARLIER λ[KNOT] + LATER λ[KNOT + 1])·x + RECALLED. The last
# is ON_SUM times the running sum since the step OPENING, plus ON_NOISE z*·(the last red noise).
_KNOT, _EARLIER, _LATER, _CONSTANT, _ON_SUM, _OPENING, _ON_NOISE, _RECALLED, _COLUMNS = range(9)


def linearized_score(
    stepper: Stepper, routes: Sequence[Instanton], ending: Ending, target: Target
) -> Observable:
    """The score of the stepper's current state. Collective, as is evaluating it."""
    comm, tables = stepper.comm, [_tabulate(stepper, each, ending) for each in routes]
    lengths, is_red = [len(rows) for rows, _ in tables], bool(stepper.scheme.correlation)
    table = np.zeros((max(lengths) + 1, len(routes), _COLUMNS))
    table[..., _CONSTANT] = -max(route.noise_norm for route in routes) - 1
    noises = np.zeros((*table.shape[:2], len(stepper.normals) if is_red else 0))
    sensitivities: list[Vec] = []
    for number, (rows, slopes) in enumerate(tables):
        rows[:, _KNOT] += len(sensitivities)
        table[: len(rows), number] = rows
        sensitivities += slopes
        if is_red:
            noises[: len(rows), number] = routes[number].noise[
                : len(rows), slice(*stepper.noise_range)
            ]
    if comm.rank:  # the ranks' terms are summed, and each has all of the running sum
        table[..., _ON_SUM] = 0.0
    weights, place = _on_work(stepper, sensitivities, routes[0].states[-1])
    is_compiled = place is not None and comm.size == 1
    inside = weights if is_compiled else np.empty(0)
    header = [0.0, place.start if place else 0, weights.shape[1], *table.shape[:2], target.window]
    header += [noise_in_past(target), noises.shape[2], _TABLE + table.size + inside.size]
    data = packed(np.append(header, table), inside, noises)
    table = data[_TABLE : _TABLE + table.size].reshape(table.shape)

    def in_python(step: int) -> None:
        rows = table[min(step, len(table) - 1)]
        if place is None:
            vector = stepper.unpack(stepper.work[: stepper.size].copy())
            state = vector.array_r.copy()
            vector.destroy()
        else:
            state = stepper.work[place]
        mine = [row[[_EARLIER, _LATER]] @ (weights[int(row[_KNOT]) :][:2] @ state) for row in rows]
        products = np.empty(len(rows))
        comm.Allreduce(mine + rows[:, _RECALLED], products)
        data[0] = _log_normal_cdf(float((rows[:, _CONSTANT] + products).max()))

    recall = _recall if is_red or target.window > 1 else None
    evaluate = _on_one_rank if is_compiled else Callback(in_python)
    return LogCommittor(evaluate, data, recall=recall, steps=min(lengths))


def _on_work(stepper: Stepper, vectors: list[Vec], probe: Vec) -> tuple[np.ndarray, slice | None]:
    """`vectors` as rows to multiply a part of `work` by; with no such part, the unpacked state."""
    rows, place = stepper.linear_forms(vectors)
    if not isinstance(stepper, CompiledStepper):
        return rows, place
    # A kernel's stored state serves if packing keeps the products, as picking unknowns does.
    # It is in the author's units, in which a gradient is divided where a state is multiplied.
    model, exact = stepper.model, rows @ probe.array_r
    stored = np.array([stepper.pack(model.from_user(model.from_user(each))) for each in vectors])
    if np.allclose(stored @ stepper.pack(probe), exact, atol=1e-9 * abs(exact).max()):
        return stored, slice(0, stepper.size)
    return rows, None


def _tabulate(stepper: Stepper, path: Instanton, ending: Ending) -> tuple[np.ndarray, list[Vec]]:
    """A row for each step at which the score follows ξ, and the λ that the rows refer to."""
    total, mass = path.noise_norm**2, stepper.model.mass()
    left = np.append(np.cumsum((path.noise**2).sum(axis=1)[::-1])[::-1], 0.0)
    spread = np.sqrt(left + ending.least_variance * total)
    slopes, on_path, lowest = [], [], np.inf
    on_noise, (past_on_path, past_at_start) = _past_terms(path, stepper.scheme.correlation)
    left_at_start = left + past_on_path - past_at_start
    calm = path.calm or [path.states[0]] * len(path.steps)
    along = zip(path.steps, path.states, calm, path.sensitivities, strict=True)
    for step, state, at_rest, sensitivity in along:
        chord, slope = state - at_rest, sensitivity.copy()
        at_start = -(slope.dot(chord) + left_at_start[step]) / spread[step]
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
    constant = -np.interp(steps, path.steps, on_path) - (left + past_on_path)[steps]
    window = path.window.shape[1]
    opening, rows = len(path.noise) - window, np.zeros((len(steps), _COLUMNS))
    on_sum = np.where(steps - 1 > opening, path.gain / window, 0.0)
    terms = np.column_stack([1 - share, share, constant, on_sum, on_noise[steps]])
    rows[:, [_EARLIER, _LATER, _CONSTANT, _ON_SUM, _ON_NOISE]] = terms / spread[steps, np.newaxis]
    rows[:, _KNOT], rows[:, _OPENING] = knots, opening
    return rows, slopes


def _past_terms(path: Instanton, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """The factor on z*·u at each step; and the sum of the past's terms on x*, and at A.

    A unit more of the last red noise u does as much as ρ / (1 - ρ) more of the present normals.
    """
    end = len(path.noise)
    on_noise, sums = np.full(end + 1, correlation / (1 - correlation)), np.zeros((2, end + 1))
    sums[:, end + 1 - path.window.shape[1] :] = path.gain * path.window
    sums[0, 1:end] += on_noise[1:end] * (
        path.noise[1:] * reddened(path.noise, correlation)[:-1]
    ).sum(1)
    return on_noise, sums


def _log_normal_cdf(x: float) -> float:
    """ln Φ(x), which keeps rising where Φ rounds to one or underflows."""
    if x < -30:
        return -x * x / 2 - math.log(-x * math.sqrt(2 * math.pi))
    tail = math.erfc(abs(x) / math.sqrt(2)) / 2
    return math.log(tail) if x < 0 else math.log1p(-tail)


_compiled_log_normal_cdf = numba.njit(inline="always")(_log_normal_cdf)


@LateRoutine
def _recall(past: Any, data: Any, step: int) -> int:
    rows, routes, ring = int(data[_ROWS]), int(data[_ROUTES]), int(data[_WINDOW]) + 1
    red, width = int(data[_RED]), int(data[_WIDTH])
    for route in range(routes):
        number = min(step, rows - 1) * routes + route
        row, first, product = _TABLE + _COLUMNS * number, int(data[_NOISES]) + width * number, 0.0
        for j in range(width):
            product += data[first + j] * past[red + j]
        data[row + _RECALLED] = data[row + _ON_NOISE] * product
        if data[row + _ON_SUM]:
            since = past[SUMS + (step - 1) % ring] - past[SUMS + int(data[row + _OPENING]) % ring]
            data[row + _RECALLED] += data[row + _ON_SUM] * since
    return 1


@LateRoutine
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
        value += data[row + _RECALLED]
        if route == 0 or value > data[0]:
            data[0] = value
    data[0] = _compiled_log_normal_cdf(data[0])
    return 1


def learned_score(target: Target, stepper: Stepper, learned: LearnedScore) -> Observable:
    """A learned score of the stepper's state. Evaluating it is collective over `stepper.comm`."""
    picker = EntryPicker(stepper, target)
    red = noise_in_past(target)
    if stepper.comm.size == 1:
        return learned.compiled(picker.counts, picker.strides, red)
    # The loop copies the height and the past to `data`, since a callback gets neither.
    data = np.zeros(2 + red + (len(stepper.normals) if stepper.scheme.correlation else 0))
    data[1] = len(data) - 2

    def in_python(n: int) -> None:
        row = np.concatenate([stepper.work[: stepper.size], data[2:]])
        data[0] = learned(picker(row[np.newaxis])[0], data[2:], data[0], n)

    return LogCommittor(Callback(in_python), data, recall=routine(_copy), steps=learned.last_step)


def _copy(past: Any, data: Any, _: int) -> int:
    for i in range(int(data[1])):
        data[2 + i] = past[i]
    return 1
