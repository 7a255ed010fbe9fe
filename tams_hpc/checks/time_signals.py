"""The functions of a model that take the time, sampled between the steps at a few fixed states."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..bindings import Vec
from ..clock import TICKS, Clock
from ..compiling.code_cache import jit
from ..compiling.kernel import call
from ..compiling.time_argument import takes_time
from ..linalg.layout import natural_numbers, scattered
from ..linalg.linear import local_rows
from ..model.functions import StateFunction
from ..problem.equations import Equations
from ..problem.probes import noise_push, probe_states, tolerated
from ..system.schedule import MOST_STEPS, Signal, Signals

_MOST_COLUMNS = 32
"""A function with more values is summed, with irregular weights, into about so many."""
_COMPILED, _IN_PYTHON, _ON_VECTORS = 500_000, 20_000, 2000
"""How many times are looked at in a small model, but never fewer than `_FEWEST` in each step."""
_FEWEST = 4
_SHARE_OF_NOISE, _SHARE_OF_GAP = 0.1, 0.02
"""What does not matter: a push beside one step's noise, and a change beside the way to B."""

Sampler = Callable[[Clock, np.ndarray, np.ndarray], np.ndarray]
"""Gives a row of values for each of some steps, at so many `TICKS` of a step after it."""


class _Source(NamedTuple):
    role: str
    sample: Sampler
    budget: int


def time_signals(problem: Equations) -> Signals:
    """The signals of the model's own dependence on time, with no [forcing]. Collective."""
    own, sources = problem.own, list[_Source]()
    if own.is_timed or takes_time(own.coordinate):
        probes = probe_states(own, problem.own_states, problem.sizes.measured.tolist())
        sources = [each for state in (probes[0], probes[4]) for each in _sources(problem, state)]

    def signals(clock: Clock, last_step: int) -> Iterator[tuple[str, Signal]]:
        steps = np.arange(min(last_step, MOST_STEPS) + 1)
        for role, sample, budget in sources:
            each = int(np.clip(budget // len(steps), _FEWEST, TICKS // 4))
            ticks = np.tile(((np.arange(each) + 0.45) * TICKS / each).astype(int), len(steps) - 1)
            places = (steps, 0 * steps), (steps[:-1].repeat(each), ticks)
            found = [tolerated(own.comm, partial(sample, clock, *where)) for where in places]
            if found[0] is None or found[1] is None:  # no path need come to this state
                continue
            seen, between = (
                np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in (found[0], found[1])
            )
            theta = problem.scheme.theta if role == "drift" else 0.0
            floor = _floor(problem, role, seen, clock.dt)
            shares = np.full(len(between), 1 / each)
            yield f"the {role}", Signal(seen, between, each * steps[:-1], shares, theta, floor)

    return signals


def _floor(problem: Equations, role: str, seen: np.ndarray, dt: float) -> np.ndarray:
    if role == "noise":
        return np.asarray(_SHARE_OF_NOISE * np.median(seen, axis=0))
    if role == "coordinate":
        return np.asarray(_SHARE_OF_GAP * abs(seen - problem.settings.event.level).min(axis=0))
    squares = local_rows(problem.own.noise(problem.own_states["A"])).power(2).sum(axis=1)
    return np.asarray(_SHARE_OF_NOISE * np.sqrt(_folder(problem)(np.asarray(squares).ravel()) / dt))


def _sources(problem: Equations, state: Vec) -> Iterator[_Source]:
    own, parts, size = problem.own, problem.own._parts, state.getSize()
    if parts is not None:
        coordinate = own.coordinate and parts.observed(own.coordinate, "coordinate")
        for role, function in (
            ("drift", parts.drift),
            ("noise", parts.noise),
            ("coordinate", coordinate),
        ):
            if function and function.is_timed:
                yield _of_function(problem, role, function, state.array_r.copy())
        return
    fold, budget = _folder(problem), _ON_VECTORS * 1000 // (size + 1000)

    def source(role: str, value: Callable[[float], object]) -> _Source:
        return _Source(role, _in_python(value), budget)

    if own.is_timed:
        yield source("drift", lambda time: fold(own.drift(state, time).array_r.copy()))
        yield source("noise", lambda time: fold(noise_push(own, state, time) ** 2))
    if own.coordinate is not None:
        yield source("coordinate", lambda time: [own.observe("coordinate", state, time)])


def _of_function(
    problem: Equations, role: str, function: StateFunction, state: np.ndarray
) -> _Source:
    numbers, power = np.arange(int(np.prod(function.shape))), 2 if role == "noise" else 1
    columns = numbers % _MOST_COLUMNS
    weights = scattered(numbers, 0) if len(numbers) > _MOST_COLUMNS else np.ones(len(numbers))

    def value(time: float) -> np.ndarray:
        return np.bincount(columns, weights * function(state, time).ravel() ** power)

    if not problem.compiled or function.compile(len(state), problem.scheme.clock) is None:
        return _Source(role, _in_python(value), _IN_PYTHON * 100 // (len(numbers) + 100))

    def sample(clock: Clock, steps: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        routine = function.compile(len(state), clock)
        assert routine is not None
        moments = np.where(ticks > 0, -(steps * TICKS + ticks), steps)
        out = np.zeros((len(steps), columns.max() + 1))
        _sample_compiled(routine.address, state, moments, columns, weights, power, out)
        return out

    return _Source(role, sample, _COMPILED // len(numbers))


def _in_python(value: Callable[[float], object]) -> Sampler:
    def sample(clock: Clock, steps: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        times = clock.times(steps) + ticks * (clock.dt / TICKS)
        return np.array([value(time) for time in times.tolist()])

    return sample


def _folder(problem: Equations) -> Callable[[np.ndarray], np.ndarray]:
    """Sums this rank's rows into a few columns, over all ranks. Fields are kept apart."""
    own, numbers = problem.own, natural_numbers(problem.own)
    fields, size = own.dm.getDof(), own.comm.allreduce(len(numbers))
    count = min(fields * max(_MOST_COLUMNS // fields, 1), size)
    weights = scattered(numbers, 0) if size > count else 1.0
    return lambda rows: own.comm.allreduce(np.bincount(numbers % count, weights * rows, count))


@jit
def _sample_compiled(
    address: int,
    state: np.ndarray,
    moments: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    power: int,
    out: np.ndarray,
) -> None:
    values = np.empty(len(columns))
    for n in range(len(moments)):
        if call(address, state, values, moments[n]):
            for i in range(len(values)):
                out[n, columns[i]] += weights[i] * values[i] ** power
