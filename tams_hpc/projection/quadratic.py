"""Finding out whether a model is quadratic, and holding its projected operators to its own F.

A model may be quadratic near A, and switch to other equations on the way to B. So the operators are
compared with F at states that paths visit, with the noise raised until some reach B.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..compiling.time_argument import takes_time
from ..errors import survivable
from ..linalg.choice import size_of
from ..messages import say
from ..problem.equations import Equations
from ..problem.forcing import some_steps
from ..problem.probes import tolerated
from ..problem.starts import one_start, start_of
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.segments import SaveAt, SegmentOptions
from .constrained import meets_constraints
from .operators import Operators, Projection
from .pod import Basis
from .quadratic_stepper import QuadraticStepper

Function = Callable[[np.ndarray], np.ndarray | float]
"""A function of the coordinates y. It is collective, and gives the same on every rank."""

_NOISE = Noise(0, 0, CHECK_STREAM)
_MOST_RANK = 400
_MOST_NOISE_NUMBERS = 2**24
_ROUNDING = 1e-9
"""A relative difference below this is taken for rounding."""
_NOISE_SCALES = 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0
_STATES_PER_PATH = 12
_MOST_STEPS = 20_000


def operators_of(problem: Equations, basis: Basis, tilt: np.ndarray | None) -> Operators | None:
    """The operators, unless the model is not quadratic or a step on the grid is faster. Collective.

    Args:
        tilt: A noise that leads to B, if one is known.
    """
    model, start = problem.system, problem.states["A"]
    if not pays(problem, basis.rank) or not meets_constraints(model, start, basis.vectors):
        return None
    projection = Projection(model, start, basis.vectors, basis.weights)

    processes = model.noise(start).getSize()[1]
    push = partial(projection.push, normals=_NOISE.normals(0, 0, processes))
    if not _is_polynomial(projection, projection.drift, 2):
        return None
    is_additive = _is_polynomial(projection, push, 0)
    if processes * basis.rank * (1 if is_additive else basis.rank + 1) > _MOST_NOISE_NUMBERS:
        return None
    if not (is_additive or _is_polynomial(projection, push, 1)):
        return None
    say(f"the model is quadratic: projecting its equations on {basis.rank} vectors")
    journal = problem.cache.journal.part("operators", basis.rank)
    operators = tolerated(model.comm, partial(projection.operators, is_additive, journal))
    if operators is not None and model.is_timed:
        operators = _with_forcing(problem, projection, operators)
    return operators and _checked(problem, basis, projection, operators, tilt)


def pays(problem: Equations, rank: int) -> bool:
    """An iteration reads r³/2 numbers here, for several paths. On the grid it reads about 4 r for
    each unknown, and calls Python.
    """
    return rank <= _MOST_RANK and rank**2 / 2 <= 4 * (size_of(problem.system).unknowns + 3000)


def quadratic_stepper(problem: Equations, basis: Basis, operators: Operators) -> QuadraticStepper:
    """`operators` may be those of a larger basis that begins with this one."""
    where = problem.system, problem.scheme, problem.states["A"], basis.vectors, basis.weights
    return QuadraticStepper(*where, operators.truncated(basis.rank))


def _with_forcing(
    problem: Equations, projection: Projection, operators: Operators
) -> Operators | None:
    """The operators with the forcing, or None unless it only adds a term that no state changes."""
    settings, origin, rows = problem.settings, np.zeros(operators.rank), []
    other = 0.1 * projection.lengths * _NOISE.normals(0, 0, operators.rank) / operators.rank**0.5
    normals = _NOISE.normals(1, 0, operators.noise.shape[1])
    at_rest = np.array([operators.drift(other), operators.push(other, normals)])
    if settings.last_step > _MOST_STEPS:
        return None
    for n in range(settings.last_step + 1):
        time = problem.scheme.clock.at(n)
        rows.append(projection.drift(origin, time) - operators.linear[0])
        found = projection.drift(other, time) - rows[-1], projection.push(other, normals, time)
        sizes = abs(at_rest).max(axis=1) + np.array([abs(rows[-1]).max(), 0.0])
        if not (abs(found - at_rest).max(axis=1) <= _ROUNDING * sizes).all():
            say("time changes more than a source in the model, so its steps use the grid")
            return None
    return replace(operators, forcing=np.array(rows))


def _is_polynomial(projection: Projection, function: Function, degree: int) -> bool:
    """Whether differences of the next order vanish along a short and a long line through A.

    A model that refuses one of those states is none.
    """
    lengths = projection.lengths

    for number, reach in enumerate((0.1, 3.0)):
        direction = reach * lengths * _NOISE.normals(number, 0, len(lengths)) / len(lengths) ** 0.5
        ys = [n * direction for n in range(-1, degree + 1)]
        if (values := _values(projection, function, ys)) is None:
            return False
        rest = abs(np.diff(values, degree + 1, axis=0)).max()
        if not rest <= _ROUNDING * abs(values).max():
            return False
    return True


def _values(
    projection: Projection, function: Function, ys: list[np.ndarray], time: float | None = None
) -> np.ndarray | None:
    """`function` of each y, or None if one of those states lies outside the model's domain."""
    model, found = projection.model, []

    with np.errstate(all="ignore"):
        for y in ys:
            # Each call is tried alone first, lest some ranks wait in a sum for one that has failed.
            calls = (
                partial(call, projection.state(y), time) for call in (model.drift, model.noise)
            )
            tried = (tolerated(model.comm, call) for call in calls)
            is_sound = all(each is not None for each in tried)
            value = tolerated(model.comm, partial(function, y)) if is_sound else None
            if value is None or not np.isfinite(value).all():
                return None
            found.append(value)
    return np.array(found)


def _checked(
    problem: Equations,
    basis: Basis,
    projection: Projection,
    operators: Operators,
    tilt: np.ndarray | None,
) -> Operators | None:
    """`operators` if they agree with the model, and with its coordinate if that is linear."""
    model, coordinate = problem.system, None
    is_steady = not model.own.is_timed and not takes_time(model.coordinate)
    if model.coordinate is not None and is_steady:

        def coordinate(y: np.ndarray) -> float:
            return model.observe("coordinate", projection.state(y))

        if _is_polynomial(projection, coordinate, 1):
            at_start, lengths = coordinate(0 * projection.lengths), projection.lengths
            slopes = (np.array(list(map(coordinate, np.diag(lengths)))) - at_start) / lengths
            operators = replace(operators, coordinate=np.append(at_start, slopes))

    stepper = quadratic_stepper(problem, basis, operators)
    ys = [stepper.pack(state) for state in problem.states.values()]
    ys += _visited(problem, stepper, tilt)
    if coordinate is not None and len(form := operators.coordinate):
        values = _values(projection, coordinate, ys)
        errors = np.inf if values is None else abs(form[0] + ys @ form[1:] - values)
        if values is None or np.max(errors) > _ROUNDING * abs(values).max():
            # Those paths may have ended too soon, so look again.
            operators = replace(operators, coordinate=np.empty(0))
            ys += _visited(problem, quadratic_stepper(problem, basis, operators), tilt)
    if _agree(problem, projection, operators, ys):
        return operators
    say("on the way to B the model is not quadratic, so its steps use the grid")
    return None


def _agree(
    problem: Equations, projection: Projection, operators: Operators, ys: list[np.ndarray]
) -> bool:
    """Whether both give the same explicit step from each of these states, at several times."""
    scheme = problem.scheme
    dt = problem.scheme.dt
    normals = _NOISE.normals(0, 0, operators.noise.shape[1])

    def change(equations: Any, y: np.ndarray, **when: float) -> np.ndarray:
        step = dt * equations.drift(y, **when) + np.sqrt(dt) * equations.push(y, normals, **when)
        return np.asarray(operators.reach * step)

    steps = some_steps(problem.settings)[: len(ys)] if problem.system.is_timed else [0]
    exact, found = np.empty((2, len(ys), operators.rank))
    for number, n in enumerate(steps):
        some = slice(number, None, len(steps))
        time = problem.scheme.clock.at(n)
        values = _values(projection, partial(change, projection, time=time), ys[some], time)
        if values is None:
            return False
        source = dt * operators.reach * operators.forcing[n]
        exact[some], found[some] = values, [change(operators, y) + source for y in ys[some]]
    errors = np.linalg.norm(found - exact, axis=1)
    # An error that stays under the tolerance in each step could still add up over many.
    allowed = 1e-3 * min(scheme.tolerance, 1e-6)
    return bool((errors <= np.maximum(_ROUNDING * np.linalg.norm(exact, axis=1), allowed)).all())


def _visited(
    problem: Equations, stepper: QuadraticStepper, tilt: np.ndarray | None
) -> Iterator[np.ndarray]:
    """States along paths, in ever stronger noise until three have reached B."""
    runner, hits = problem.runner(stepper), 0
    steps = min(problem.settings.last_step, _MOST_STEPS)
    for number, noise_scale in enumerate(np.repeat(_NOISE_SCALES, 2)):
        stored = one_start(start_of(problem, stepper), _NOISE, number)
        options = SegmentOptions(steps, SaveAt.PATH, noise_scale=noise_scale, tilt=tilt)
        try:
            path = runner.path(_NOISE, stored, number, options)
        except survivable(runner.is_collective):  # too strong for this basis
            continue
        states = runner.states(path.points.handles)
        runner.pool.clear()
        # A switch is met first at the extremes.
        ends = [*states[:, :3].argmin(axis=0), *states[:, :3].argmax(axis=0)]
        evenly = np.linspace(0, len(states) - 1, _STATES_PER_PATH).astype(int)
        yield from states[np.union1d(evenly[1:], ends)]
        if (hits := hits + path.reached[0]) == 3:
            return
