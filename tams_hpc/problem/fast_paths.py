"""Holding compiled code to the user's own model, before any of it is used.

The comparisons are made at the steady states, between them, and along short paths whose noise is
raised until one reaches B.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..bindings import Vec
from ..compiling.kernel import invoke
from ..errors import InputError, survivable
from ..farm.collective import first_rank_first
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE
from ..linalg.linear import differential_rows
from ..model.functions import Probe, UserFunction
from ..model.grid import COLUMNS_FOLLOW_RANKS
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.stepper import CompiledStepper, Stepper
from ..stepping.theta import ThetaSolver
from ..system.forcing import BlendedFunction
from .equations import Equations
from .forcing import require_true_blend, some_steps
from .probes import probe_states, score_values, tolerated
from .starts import impatient

_NOISE = Noise(0, 0, CHECK_STREAM)
_NOISE_SCALES = 1.0, 2.0, 4.0, 8.0, 16.0
_PATH_WORK = 2e6
"""The most steps of a path, times the length of its state."""
_SLOW_STEPS = 300
"""The most steps of a path that calls Python."""
_SPARSE_WORK = 50_000
"""The budget that replaces `_PATH_WORK` where a step in strong noise needs sparse factors."""
_PROBE_WORK = 15_000
"""The number of states at which a function is compared, times their length."""
_KERNEL_PROBES, _FORCING_PROBES = 10, 40
_ALLOWED_TOLERANCES = 10.0


def check_plain_model(problem: Equations) -> None:
    """Refuse a model that has complex values, or a noise that depends on the number of ranks."""
    own, settings = problem.own, problem.settings
    states, sizes = problem.own_states, problem.sizes.measured.tolist()
    if own.noise(states["A"]).getAttr(COLUMNS_FOLLOW_RANKS):
        raise InputError(
            "the noise was made by Grid.matrix on a grid with cut_axes=2, so its Wiener processes "
            "would be numbered by the ranks; make it with Grid.noise_matrix"
        )
    score_values(own, probe_states(own, states, sizes), settings.clock, settings.last_step)


def settle_functions(problem: Equations) -> str | None:
    """Leave in Python each function of an `SDE` whose compiled code differs; say how one does.

    On any engine, this also drops those of the user's own compiled helpers that are wrong.
    """
    if not (functions := _functions(problem)):
        return None
    fixed = _fixed_probes(problem)
    _settle_helpers(problem, fixed)
    if not problem.compiled:
        return None
    size, clock = len(fixed[0][0]), problem.scheme.clock
    found = [function.settle_routine(fixed, clock) for function in functions]
    is_slow = any(function.compile(size, clock) is None for function in functions)
    count = max(_PROBE_WORK // (size + 10), 40)
    visited = fixed + _filled(_visited(problem, count // 2, is_slow), count)
    _settle_helpers(problem, visited)
    found += [function.settle_routine(visited, clock) for function in functions]
    return next(filter(None, found), None)


def kernel_difference(problem: Equations) -> str | None:
    """How the kernel of a `compiled` set-up departs from the model's equations, if it does."""
    own = problem.own
    if own._parts is not None:
        return None  # its kernel calls the very functions that `settle_functions` checks
    if not issubclass(_defining(own.original, "kernel"), _defining(own.original, "set_time")):
        # No comparison at a few times would be sure to meet a brief pulse.
        return "the model's kernel is inherited from a class that lacks its set_time"
    stepper, ends = problem.compiled_stepper(), problem.states
    stored = [state for state, _ in _visited(problem, _KERNEL_PROBES, is_slow=False)]
    for share in np.arange(0.1, 1, 0.1).tolist() if "B" in ends else ():
        stored.append(stepper.pack(ends["A"] + share * (ends["B"] - ends["A"])))
    states = [*ends.values(), *map(stepper.unpack, stored)]
    # An error that stays under the tolerance in each step could still add up over many.
    tight = min(problem.scheme.tolerance, 1e-6, 1e-3 / problem.settings.last_step)
    for tolerance in dict.fromkeys((tight, problem.scheme.tolerance)):
        if gaps := list(_step_gaps(problem, states, tolerance)):
            if max(gaps) > _ALLOWED_TOLERANCES * tolerance:
                return (
                    f"a step of the model's kernel is {max(gaps):.2g} from that of its own "
                    f"equations, at a tolerance of {tolerance:g}"
                )
            break
    return _distance_difference(problem, stepper, states) if own.coordinate is None else None


def fastest(problem: Equations) -> Equations:
    """`problem` on the model's kernel, whole on each rank, if that can be trusted; else itself."""
    if problem.twin is None:
        problem.twin = problem
        if problem.compiled or (
            problem.own.comm.size > 1 and size_of(problem.own).unknowns > MOST_WHOLE
        ):
            return problem
        model = problem.system  # which all ranks may have to make together
        with first_rank_first(model.comm):
            kernel = problem.kernel()
        if kernel is not None:
            twin = problem.as_compiled()
            settle_functions(twin)
            if twin.kernel_converges() and kernel_difference(twin) is None:
                problem.twin = twin
    return problem.twin


def variant(problem: Equations, at_rest: bool = False, **keys: Any) -> Equations:
    """`Equations.stepped_as`, with compiled code that can be trusted. Collective."""
    other = problem.stepped_as(at_rest, **keys)
    if problem.settings.forcing:  # it is made of other models
        settle_functions(other)
    return other.but(compiled=False) if other.compiled and other.kernel() is None else other


def affordable_steps(problem: Equations, seconds: float) -> int:
    """The rough number of full steps that take so long. It is a formula, and no timing."""
    size, clock = size_of(problem.own).unknowns, problem.scheme.clock
    each = 1e-8 * (size + 10) if problem.compiled else 1e-3 + 2e-6 * size
    if problem.compiled and (parts := problem.system._parts) is not None:
        calls = 3 if problem.scheme.theta else 1
        each += 1e-5 * calls * any(f.compile(size, clock) is None for f in _functions(problem))
        each += 1e-6 * size * bool(problem.scheme.theta and not parts.is_dense)
    return int(seconds / each)


def check_forcing(problem: Equations) -> None:
    """Refuse a forced model that departs from the job's own where paths go. Collective."""
    if (forcing := problem.system.forcing) is None or size_of(problem.own).unknowns > MOST_WHOLE:
        return
    stepper = problem.full_stepper()
    visited = _visited(problem, _FORCING_PROBES, not problem.compiled, stepper)
    places = [(problem.system.to_user(stepper.unpack(stored)), n) for stored, n in visited]
    require_true_blend(problem.mended, problem.own.forced_by(forcing), places)


def _defining(model: object, name: str) -> type:
    return next(kind for kind in type(model).__mro__ if name in vars(kind))


def _functions(problem: Equations) -> list[UserFunction]:
    """The functions of an `SDE` that the job calls."""
    own, parts = problem.own, problem.system._parts or problem.own._parts
    if parts is None:
        return []
    functions: list[UserFunction] = []
    # This finds or checks the sparsity before any step. A sparse Jacobian stays in Python.
    is_compiled = problem.scheme.theta and parts.is_dense
    for each in parts.drift, parts.noise, parts.jacobian if is_compiled else None:
        terms = each.functions if isinstance(each, BlendedFunction) else [each]
        functions += [term for term in terms if isinstance(term, UserFunction)]
    if own.coordinate is not None:
        functions.append(parts.observed(own.coordinate, "coordinate"))
    estimator = problem.settings.sampler.estimator  # a guided method may give way to splitting
    if own.score is not None and (estimator.is_steered or estimator.is_tilted):
        functions.append(parts.observed(own.score, "score"))
    return functions


def _settle_helpers(problem: Equations, probes: list[Probe]) -> None:
    for function in _functions(problem):
        if difference := function.settle_helpers(probes, problem.scheme.clock):
            problem.note(
                f"{difference}, so the Python originals of the functions that you compiled with "
                "Numba are used. Look for an integer that overflows or has a negative power, or a "
                "constant that changed after it was compiled"
            )


def _fixed_probes(problem: Equations) -> list[Probe]:
    """The probes of an `SDE`: its own states, some starts, and those of the fingerprint."""
    own = problem.own
    states = [
        *problem.own_states.values(),
        *probe_states(own, problem.own_states, problem.sizes.measured.tolist()),
    ]
    if own.draw_start is not None:
        states += [own.draw_start(_NOISE.generator(number)) for number in range(8)]
    steps = np.linspace(0, problem.settings.last_step, len(states)).astype(int).tolist()
    return [(state.array_r.copy(), step) for state, step in zip(states, steps, strict=True)]


def _visited(
    problem: Equations, count: int, is_slow: bool, stepper: Stepper | None = None
) -> list[Probe]:
    """Up to `count` stored states along paths, in ever stronger noise until they reach B.

    By default they are those of the kernel.
    """
    stepper = impatient(stepper or problem.compiled_stepper())
    runner, start = problem.runner(stepper), stepper.pack(problem.states["A"])
    most = _SLOW_STEPS if is_slow else max(int(_PATH_WORK / (stepper.size + 10)), 50)
    if problem.scheme.theta and (parts := problem.system._parts) and not parts.is_dense:
        most = min(most, max(_SPARSE_WORK // stepper.size, 2))
    steps, probes = min(problem.settings.last_step, most), list[Probe]()
    repeats, hits = int(np.clip(most // (4 * steps), 1, 4)), 0
    for number, noise_scale in enumerate(np.repeat(_NOISE_SCALES, repeats)):
        options = SegmentOptions(
            steps, SaveAt.PATH, stride=-(-steps // (4 * count)), noise_scale=noise_scale
        )
        try:
            path = runner.path(_NOISE, start, number, options)
        except survivable(runner.is_collective):
            # The noise is too strong, or else the sampling will say what is wrong.
            steps = -(-steps // 8)
            continue
        probes += zip(runner.states(path.points.handles), path.points.steps.tolist(), strict=True)
        if (hits := hits + path.reached[0]) == repeats:
            break
    # Counted from the end, where the path is in B.
    return probes[:: -max(-(-len(probes) // count), 1)][::-1]


def _filled(probes: list[Probe], count: int) -> list[Probe]:
    """The `probes`, and states on the lines between them to make about `count`."""
    shares = np.linspace(0, 1, max(count // max(len(probes), 1), 1), endpoint=False)
    between = [(x + s * (y - x), n) for (x, n), (y, _) in pairwise(probes) for s in shares]
    return between + probes[-1:]


def _step_gaps(problem: Equations, states: list[Vec], tolerance: float) -> Iterator[float]:
    """The gap between the kernel's step and the model's, from each state that it steps from."""
    model, scheme = problem.system, replace(problem.scheme, tolerance=tolerance)
    if model.kernel(scheme.dt, scheme.theta, tolerance) is None:
        return
    stepper = problem.compiled_stepper(scheme)
    exact = replace(scheme, tolerance=max(tolerance / 10, 1e-13))
    solver = ThetaSolver(model, exact, states[0])
    differential = differential_rows(model.mass()).array_r != 0
    steps = [min(n, problem.settings.last_step - 1) for n in some_steps(problem.settings)]
    for number, state in enumerate(states):
        normals, n = _NOISE.normals(number, 0, stepper.noise_size), steps[number % len(steps)]
        stepper.load(stepper.pack(state), n)
        if not invoke(stepper.advance, stepper.work, normals, n):
            continue
        reached = stepper.unpack(stepper.work[: stepper.size].copy())
        state.copy(solver.state)
        solver.normals.setArray(normals)
        # From the kernel's answer, because a hard step may have several. If that fails, afresh.
        for solve in partial(solver.advance, reached, n), partial(solver.advance_carefully, n):
            if tolerated(model.comm, lambda: solve() or True):  # noqa: B023
                yield float(abs(solver.state.array_r - reached.array_r)[differential].max())
                break
    solver.drop_solver()


def _distance_difference(
    problem: Equations, stepper: CompiledStepper, states: list[Vec]
) -> str | None:
    """Whether the kernel's distances from A, over that to B, are the model's."""
    weights, seen = problem.system.distance_weights(), []
    ordered = [problem.states["A"], problem.states["B"], *states]
    for state in ordered:
        stepper.load(stepper.pack(state))
        seen.append(stepper.work[stepper.metric].copy())
    compiled = np.linalg.norm(np.array(seen) - seen[0], axis=1)
    plain = np.sqrt([(weights * (x - ordered[0])).dot(x - ordered[0]) for x in ordered])
    with np.errstate(all="ignore"):
        compiled, plain = compiled / compiled[1], plain / plain[1]
    worst = int(np.argmax(np.nan_to_num(abs(compiled - plain), nan=np.inf)))
    if np.isclose(compiled[worst], plain[worst], rtol=1e-4, atol=1e-4):
        return None
    return (
        f"the model's kernel measures a state as {compiled[worst]:.4g} of the way from A to B, "
        f"and its distance_weights as {plain[worst]:.4g}"
    )
