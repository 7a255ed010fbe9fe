"""Whether the job's steps resolve the model. If not, it is refused with a step or theta that does.

A step always has some error, and the answer is that of the steps. These checks refuse only steps
that behave as the equation does not. Every call is collective.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..bindings import Vec
from ..errors import InputError, survivable
from ..linalg.layout import pattern
from ..linalg.linear import largest, residual
from ..problem.equations import Equations
from ..problem.fast_paths import affordable_steps, fastest, variant
from ..problem.probes import evaluated, tolerated
from ..problem.starts import impatient, one_start, start_of
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.theta import Scheme, ThetaSolver
from ..system.schedule import require_resolved
from ..system.system import System
from .time_signals import time_signals

_NOISE = Noise(0, 3, CHECK_STREAM)
_DIVISORS = 2, 4, 10, 20, 50, 100, 1000
_RINGING = 0.1
"""The share of the way to the level by which ringing may move the coordinate."""
_FINER = 4
"""An even number, so that finer steps which still ring do so out of phase with the job's."""
_ALLOWED_NOISE = 1.5
"""Finer steps may need this factor more or less noise to reach B. Euler's steps of a decay pass
up to about the length at which they begin to ring."""
_LARGEST_SCALE, _AT_HORIZON = 24.0, 0.2
"""A path is tried from about the job's own noise up to the first factor. If only the horizon
counts, the trial's event is the easier one, and the second factor stands for the job's noise."""
_SMALL_STEPS = 30_000
"""The steps that fit into the time below, in a compiled model of up to about twenty unknowns."""
_SECONDS = 0.01
"""The time that one path may take. A longer horizon is cut short."""


def check_step(problem: Equations) -> None:
    settings = problem.settings
    require_resolved(
        time_signals(problem), settings.clock, settings.last_step, problem.own.time_unit
    )
    if (fault := _fault(problem := fastest(problem))) is None:
        return
    step, theta, remedy = settings.stepping.step, settings.stepping.theta, "a far shorter step"
    others = [{"theta": each} for each in (0.5, 1.0) if each != theta]
    for keys in *others, *({"step": float(f"{step / each:.15g}")} for each in _DIVISORS):
        try:
            other = variant(problem, **keys)  # type: ignore[arg-type]
        except InputError:  # it has too many steps
            break
        if _fault(other) is None:
            (remedy,) = (f"{key} = {value:.15g}" for key, value in keys.items())
            break
    raise InputError(f"{fault}. Use [stepping] {remedy}", key="stepping.step")


def _fault(problem: Equations) -> str | None:
    return _instability(problem) or _ringing(problem) or _wrong_response(problem)


def _instability(problem: Equations) -> str | None:
    """An explicit step may make a disturbance grow that the equation damps, or lets oscillate."""
    scheme, model, start = problem.scheme, problem.system, problem.states["A"]
    if scheme.theta >= 0.5:
        return None
    rows = start.getLocalSize()
    if evaluated(model.comm, lambda x: residual(model, x).array_r.copy(), [start], rows) is None:
        return None  # a drift with randomness of its own has no slope

    def factor(time: float, nudge: float) -> float:
        state = start + nudge * pattern(model, 1)
        factors = tolerated(model.comm, partial(growing_modes, model, scheme, state, time))
        if factors is None or not len(factors):
            return 0.0
        rates = (factors - 1) / (scheme.dt * (scheme.theta * factors + 1 - scheme.theta))
        excess = np.log(abs(factors)) - scheme.dt * np.maximum(rates.real, 0.0)
        is_unstable = excess.max() * problem.settings.last_step > np.log(2)
        return float(abs(factors[excess.argmax()])) if is_unstable else 0.0

    for time in (0.0, problem.settings.event.horizon)[: 1 + model.is_timed]:
        # A jump of the drift at the start itself looks like a steep slope.
        if (found := factor(time, 0.0)) and factor(time, 1e-3):
            return (
                f"the time step is unstable at the start{' state, late on' if time else ''}: "
                f"each step multiplies a disturbance by {found:.5g}, which the equation does not"
            )
    return None


def _ringing(problem: Equations) -> str | None:
    """A note if, with no noise, an unknown that should decay in a step is thrown back and forth."""
    stepper, target = impatient(problem.full_stepper()), problem.settings.target
    runner, start, comm = problem.runner(stepper), start_of(problem, stepper), stepper.comm
    steps = min(max(affordable_steps(problem, 3 * _SECONDS), 8), problem.settings.last_step)
    if target.earliest - target.window > steps:
        return None
    options = SegmentOptions(steps, SaveAt.PATH, noise_scale=0.0)

    def calm_states(first: np.ndarray) -> np.ndarray:
        """The states with no noise, also past the level if they exist: ringing may lead there."""
        for each in problem.runner(stepper, target=target.unreachable()), runner:
            with suppress(*survivable(each.is_collective)):
                handles = each.path(_NOISE, first, 0, options).points.handles
                return each.states(handles)
        return np.empty(0)

    def height(state: np.ndarray, n: int) -> float:
        stepper.load(state, n)
        return target.sign * runner.coordinate.value(stepper, n)

    for number in range(4 if callable(start) else 1):
        if len(states := calm_states(one_start(start, _NOISE, number))) < 4:
            continue
        moves = np.diff(states, axis=0)
        into, out, after = moves[:-2], moves[1:-1], moves[2:]
        # Aitken's formula gives how far a state is from the centre of a decaying swing.
        is_swing = (np.sign(into) * np.sign(out) < 0) & (np.sign(out) * np.sign(after) < 0)
        swings = np.divide(into, out - into, out=np.zeros(into.shape), where=is_swing) * out
        sizes = comm.allreduce(abs(swings).sum(axis=1))
        sizes[: min(max(target.earliest - target.window, 0), len(sizes) - 2)] = 0.0
        for n in (n for n in np.argsort(-sizes, kind="stable")[:6].tolist() if sizes[n]):
            rung, calm = (height(x, n + 1) for x in (states[n + 1], states[n + 1] - swings[n]))
            if abs(rung - calm) / target.window > _RINGING * (target.height - calm) > 0:
                return (
                    "the time step rings: it is too long for a fast unknown, which it throws back "
                    f"and forth. That moves the coordinate by {abs(rung - calm):.3g} at time "
                    f"{problem.scheme.clock.at(n + 1):g}, of {target.height - calm:.3g} to "
                    "the level"
                )
    return None


def _wrong_response(problem: Equations) -> str | None:
    """Finer steps on the same Wiener paths may need far more noise to reach B, or far less.

    Each path votes, and the verdict comes once either side has a clear lead. The trapezoidal rule
    gives any decay its right variance, so only a small model is tried with that.
    """
    parts = problem.own._parts
    if problem.scheme.theta == 0.5 and not (problem.compiled and parts and parts.is_dense):
        return None
    steps = min(max(affordable_steps(problem, _SECONDS), 30), problem.settings.last_step)
    is_cheap = affordable_steps(problem, _SECONDS) >= 10 * steps
    cleared, lead = (4, 12) if is_cheap else (2, 8)
    leads = {"more": 0, "less": 0}
    for vote in _votes(problem, steps, 100 if is_cheap else 3):
        leads = {way: n + (1 if way == vote else -1) for way, n in leads.items() if n > -cleared}
        for way in (way for way, n in leads.items() if n >= lead):
            return (
                f"the time step is too long for the model: steps {_FINER} times shorter need over "
                f"{_ALLOWED_NOISE:g} times {way} noise to reach B, as when a step is unstable or "
                "misjudges a fast unknown"
            )
        if all(n <= -cleared for n in leads.values()):
            break
    return None


def _votes(problem: Equations, steps: int, patience: int) -> Iterator[str]:
    """A vote from each Wiener path: finer steps need "more" noise, "less", or about the "same".

    It ends after `patience` paths that no noise takes to B.
    """
    settings = problem.settings
    theta = settings.stepping.theta
    if _is_small(problem):  # finer explicit steps may be unstable as well
        theta = max(theta, 0.5)
    try:
        finer = variant(problem, step=settings.stepping.step / _FINER, theta=theta)
    except InputError:  # it has too many steps
        return
    own, fine = _Reach(problem, steps), _Reach(finer, _FINER * steps)
    unit = _AT_HORIZON if settings.event.at_horizon else 1.0
    for number in range(300):
        normals = _NOISE.normals(number, 0, _FINER * steps * own.width).reshape(-1, own.width)
        summed = normals.reshape(steps, _FINER, -1).sum(axis=1) / _FINER**0.5
        low = high = unit / _ALLOWED_NOISE
        while (is_hit := own(number, high * summed)) is False and high < _LARGEST_SCALE:
            low, high = high, 2 * high
        while is_hit is not False and high > 1.1 * low:
            middle = (low * high) ** 0.5
            if (there := own(number, middle * summed)) is False:
                low = middle
            else:
                high, is_hit = middle, there
        if not is_hit and high > unit:  # the noise is too strong for the model, or never reaches B
            if (patience := patience - 1) <= 0:
                return
        elif all(fine(number, s * high * normals) is False for s in (_ALLOWED_NOISE, 1.0)):
            yield "more"
        elif low > unit * _ALLOWED_NOISE and fine(number, low / _ALLOWED_NOISE * normals):
            yield "less"
        else:
            yield "same"


def _is_small(problem: Equations) -> bool:
    """Whether an implicit step costs little more than an explicit one."""
    return problem.compiled and affordable_steps(problem, _SECONDS) >= _SMALL_STEPS


class _Reach:
    """Tells whether a noise takes the model to B within so many `steps`; None if a step fails."""

    def __init__(self, problem: Equations, steps: int) -> None:
        stepper, target = impatient(problem.full_stepper()), problem.settings.target
        if problem.own.coordinate is None and target.sign > 0:
            # A strong noise keeps a field from the ball about B, but not from B's side.
            target = target._replace(level=min(target.level, problem.eta))
        # Whether the last step alone hits is too much a matter of chance.
        window = min(target.window, steps)
        target = target._replace(
            window=window, earliest=min(target.earliest, max(steps // 2, window))
        )
        self._runner = problem.runner(stepper, target=target)
        self._start = start_of(problem, stepper)
        self._options = SegmentOptions(steps, SaveAt.END, keep_states=False, noise_scale=0.0)
        self.width = stepper.noise_size

    def __call__(self, number: int, noise: np.ndarray) -> bool | None:
        start, options = one_start(self._start, _NOISE, number), replace(self._options, tilt=noise)
        try:
            return bool(self._runner.path(_NOISE, start, 0, options).reached[0])
        except survivable(self._runner.is_collective):
            return None


_MOST_VECTORS = 60
_NUDGE = 1e-5


def growing_modes(model: System, scheme: Scheme, state: Vec, time: float) -> np.ndarray:
    """The factors above one in size by which a step multiplies some disturbance. Collective.

    They are the outer eigenvalues of (M - Δt Θ J)⁻¹ (M + Δt (I - Θ) J), by Arnoldi's method. An
    explicit step needs no Jacobian for this.
    """
    theta, mass = ThetaSolver(model, scheme, state), model.mass()
    solver = theta.fallbacks[0]
    solver.tolerance, theta.time = 1e-10, time
    theta.linearize(solver)

    def stepped(vector: Vec) -> Vec:
        nudge = _NUDGE / largest(vector)
        ahead, behind = (model.drift(state + h * vector, time) for h in (nudge, -nudge))
        return solver.solve(mass * vector + theta.explicit * (ahead - behind) / (2 * nudge))

    count = min(state.getSize(), _MOST_VECTORS)
    first = pattern(model, 0) - 0.9
    basis, hessenberg = [first / first.norm()], np.zeros((count + 1, count))
    with solver:
        for column in range(count):
            new = stepped(basis[-1])
            for _ in range(2):
                overlaps = np.array([new.dot(each) for each in basis])
                new.maxpy(-overlaps, basis)
                hessenberg[: column + 1, column] += overlaps
            hessenberg[column + 1, column] = rest = new.norm()
            if rest < 1e-10:
                break
            basis.append(new / rest)
    factors, vectors = np.linalg.eig(hessenberg[: column + 1, : column + 1])
    return np.asarray(factors[abs(factors) - 1 > 1e-6 + rest * abs(vectors[-1])])
