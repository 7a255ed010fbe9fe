"""Holding compiled code to the user's own model, before any of it is used.

The comparisons are made at the steady states, between them, and along short paths whose noise is
raised until one reaches B.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from ..compiling.kernel import invoke
from ..config.settings import Settings
from ..errors import InputError, survivable
from ..farm.collective import first_rank_first
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE
from ..linalg.linear import differential_rows
from ..model.functions import Probe, UserFunction
from ..model.grid import COLUMNS_FOLLOW_RANKS
from ..model.sde import is_plain_sde, parts_of
from ..stepping.noise import CHECK_STREAM, Stream
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.stepper import CompiledStepper, Stepper
from ..stepping.theta import ThetaSolver
from ..system.forcing import BlendedFunction
from ..system.system import Scaled, to_own
from .equations import Setup
from .forcing import require_true_blend, some_steps
from .probes import model_values, probe_states, score_values, tolerated
from .starts import impatient

_NOISE = Stream(0, 0, CHECK_STREAM)
_LOUDNESS = 1.0, 2.0, 4.0, 8.0, 16.0
_PATH_WORK = 2e6
"""The most steps of a path, times the length of its state."""
_SLOW_STEPS = 300
"""The most steps of a path that calls Python."""
_SPARSE_WORK = 50_000
"""The same as `_PATH_WORK`, where a loud step needs sparse factorizations."""
_PROBE_WORK = 15_000
"""The number of states at which a function is compared, times their length."""
_KERNEL_PROBES, _FORCING_PROBES = 10, 40
_ALLOWED_TOLERANCES = 10.0


def check_plain_model(setup: Setup) -> None:
    """Refuse a model that has complex values, or a noise that depends on the number of ranks."""
    own, settings = setup.own, setup.settings
    states, sizes = setup.own_states, setup.sizes.measured.tolist()
    if own.noise(states["A"]).getAttr(COLUMNS_FOLLOW_RANKS):
        raise InputError(
            "the noise was made by Grid.matrix on a grid with cut_axes=2, so its Wiener processes "
            "would be numbered by the ranks; make it with Grid.noise_matrix"
        )
    if setup.folder is None:  # else the stored states have been checked by these very values
        model_values(own, states, sizes)
    score_values(own, probe_states(own, states, sizes), settings.clock, settings.last_step)


def settle_functions(setup: Setup) -> str | None:
    """Leave in Python each function of an `SDE` whose compiled code differs; say how one does.

    On any engine, this also drops those of the user's own compiled helpers that are wrong.
    """
    if not (functions := _functions(setup)):
        return None
    fixed = _fixed_probes(setup)
    _settle_helpers(setup, fixed)
    if not setup.compiled:
        return None
    size, clock = len(fixed[0][0]), setup.scheme.clock
    found = [function.settle_routine(fixed, clock) for function in functions]
    is_slow = any(function.compile(size, clock) is None for function in functions)
    count = max(_PROBE_WORK // (size + 10), 40)
    visited = fixed + _filled(_visited(setup, count // 2, is_slow), count)
    _settle_helpers(setup, visited)
    found += [function.settle_routine(visited, clock) for function in functions]
    return next(filter(None, found), None)


def kernel_difference(setup: Setup) -> str | None:
    """How the kernel of a `compiled` set-up departs from the model's equations, if it does."""
    own = setup.own
    if is_plain_sde(own):
        return None  # its kernel calls the very functions that `settle_functions` checks
    if not issubclass(_defining(own, "kernel"), _defining(own, "set_time")):
        # No comparison at a few times would be sure to meet a brief pulse.
        return "the model's kernel is inherited from a class that lacks its set_time"
    stepper, ends = setup.compiled_stepper(), setup.states
    stored = [state for state, _ in _visited(setup, _KERNEL_PROBES, is_slow=False)]
    for share in np.arange(0.1, 1, 0.1).tolist() if "B" in ends else ():
        stored.append(stepper.pack(ends["A"] + share * (ends["B"] - ends["A"])))
    states = [*ends.values(), *map(stepper.unpack, stored)]
    # An error that stays under the tolerance in each step could still add up over many.
    tight = min(setup.scheme.tolerance, 1e-6, 1e-3 / setup.settings.last_step)
    for tolerance in dict.fromkeys((tight, setup.scheme.tolerance)):
        if gaps := list(_step_gaps(setup, states, tolerance)):
            if max(gaps) > _ALLOWED_TOLERANCES * tolerance:
                return (
                    f"a step of the model's kernel is {max(gaps):.2g} from that of its own "
                    f"equations, at a tolerance of {tolerance:g}"
                )
            break
    return _distance_difference(setup, stepper, states) if own.coordinate is None else None


def fastest(setup: Setup) -> Setup:
    """`setup` on the model's kernel, whole on each rank, if that can be trusted; else itself."""
    if setup.twin is None:
        setup.twin = setup
        if setup.compiled or (setup.own.comm.size > 1 and size_of(setup.own).unknowns > MOST_WHOLE):
            return setup
        model = setup.model  # which all ranks may have to make together
        with first_rank_first(model.comm):
            kernel = setup.kernel()
        if kernel is not None:
            twin = setup.as_compiled()
            settle_functions(twin)
            if twin.kernel_converges() and kernel_difference(twin) is None:
                setup.twin = twin
    return setup.twin


def variant(setup: Setup, settings: Settings, at_rest: bool = False) -> Setup:
    """`Setup.stepped_as`, with compiled code that can be trusted. Collective."""
    other = setup.stepped_as(settings, at_rest)
    if setup.settings.forcing:  # it is made of other models
        settle_functions(other)
    if other.compiled and other.kernel() is None:
        other.compiled = False
    return other


def affordable_steps(setup: Setup, seconds: float) -> int:
    """About how many steps of the full model take so long. It is a formula, and no timing."""
    size, clock = size_of(setup.own).unknowns, setup.scheme.clock
    each = 1e-8 * (size + 10) if setup.compiled else 1e-3 + 2e-6 * size
    if setup.compiled and (parts := parts_of(setup.model)) is not None:
        calls = 3 if setup.scheme.theta else 1
        each += 1e-5 * calls * any(f.compile(size, clock) is None for f in _functions(setup))
        each += 1e-6 * size * bool(setup.scheme.theta and not parts.is_dense)
    return int(seconds / each)


def check_forcing(setup: Setup) -> None:
    """Refuse a forced model that departs from the job's own where paths go. Collective."""
    if not setup.settings.forcing or size_of(setup.own).unknowns > MOST_WHOLE:
        return
    stepper = setup.full_stepper()
    visited = _visited(setup, _FORCING_PROBES, not setup.compiled, stepper)
    places = [(to_own(setup.model, stepper.unpack(stored)), n) for stored, n in visited]
    forced = setup.model.inner if isinstance(setup.model, Scaled) else setup.model
    require_true_blend(setup.settings, forced, places)


def _defining(model: object, name: str) -> type:
    return next(kind for kind in type(model).__mro__ if name in vars(kind))


def _functions(setup: Setup) -> list[UserFunction]:
    """Those of an `SDE` that the job calls."""
    own, parts = setup.own, parts_of(setup.model) or parts_of(setup.own)
    if parts is None:
        return []
    functions: list[UserFunction] = []
    # This finds or checks the sparsity before any step. A sparse Jacobian stays in Python.
    is_compiled = setup.scheme.theta and parts.is_dense
    for each in parts.drift, parts.noise, parts.jacobian if is_compiled else None:
        terms = each.functions if isinstance(each, BlendedFunction) else [each]
        functions += [term for term in terms if isinstance(term, UserFunction)]
    if own.coordinate is not None:
        functions.append(parts.observed(own.coordinate, "coordinate"))
    if own.score is not None and setup.settings.sampler.estimator.is_steered:
        functions.append(parts.observed(own.score, "score"))
    return functions


def _settle_helpers(setup: Setup, probes: list[Probe]) -> None:
    for function in _functions(setup):
        if difference := function.settle_helpers(probes, setup.scheme.clock):
            setup.note(
                f"{difference}, so the Python originals of the functions that you compiled with "
                "Numba are used. Look for an integer that overflows or has a negative power, or a "
                "constant that changed after it was compiled"
            )


def _fixed_probes(setup: Setup) -> list[Probe]:
    """For an `SDE`: its own states, some starts, and those of the fingerprint."""
    own = setup.own
    states = [
        *setup.own_states.values(),
        *probe_states(own, setup.own_states, setup.sizes.measured.tolist()),
    ]
    if own.draw_start is not None:
        states += [own.draw_start(_NOISE.generator(number)) for number in range(8)]
    steps = np.linspace(0, setup.settings.last_step, len(states)).astype(int).tolist()
    return [(state.array_r.copy(), step) for state, step in zip(states, steps, strict=True)]


def _visited(
    setup: Setup, count: int, is_slow: bool, stepper: Stepper | None = None
) -> list[Probe]:
    """At most `count` stored states along paths, ever louder until they reach B.

    By default they are those of the kernel.
    """
    stepper = impatient(stepper or setup.compiled_stepper())
    runner, start = setup.runner(stepper), stepper.pack(setup.states["A"])
    most = _SLOW_STEPS if is_slow else max(int(_PATH_WORK / (stepper.size + 10)), 50)
    if setup.scheme.theta and (parts := parts_of(setup.model)) and not parts.is_dense:
        most = min(most, max(_SPARSE_WORK // stepper.size, 2))
    steps, probes = min(setup.settings.last_step, most), list[Probe]()
    repeats, hits = int(np.clip(most // (4 * steps), 1, 4)), 0
    for number, loudness in enumerate(np.repeat(_LOUDNESS, repeats)):
        options = SegmentOptions(
            steps, SaveAt.PATH, stride=-(-steps // (4 * count)), noise_scale=loudness
        )
        try:
            path = runner.path(_NOISE, start, number, options)
        except survivable(runner.is_collective):
            # The noise is too loud, or else the sampling will say what is wrong.
            steps = -(-steps // 8)
            continue
        probes += zip(runner.states(path.points.handles), path.points.steps.tolist(), strict=True)
        if (hits := hits + path.reached[0]) == repeats:
            break
    # Counted from the end, where the path is in B.
    return probes[:: -max(-(-len(probes) // count), 1)][::-1]


def _filled(probes: list[Probe], count: int) -> list[Probe]:
    """About `count` states: `probes`, and others on the lines between them."""
    shares = np.linspace(0, 1, max(count // max(len(probes), 1), 1), endpoint=False)
    between = [(x + s * (y - x), n) for (x, n), (y, _) in pairwise(probes) for s in shares]
    return between + probes[-1:]


def _step_gaps(setup: Setup, states: list[PETSc.Vec], tolerance: float) -> Iterator[float]:
    """From each state that the kernel steps from, how far its step is from the model's."""
    model, scheme = setup.model, replace(setup.scheme, tolerance=tolerance)
    if model.kernel(scheme.dt, scheme.theta, tolerance) is None:
        return
    stepper = setup.compiled_stepper(scheme)
    exact = replace(scheme, tolerance=max(tolerance / 10, 1e-13))
    solver = ThetaSolver(model, exact, states[0])
    differential = differential_rows(model.mass()).array_r != 0
    steps = [min(n, setup.settings.last_step - 1) for n in some_steps(setup.settings)]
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
    setup: Setup, stepper: CompiledStepper, states: list[PETSc.Vec]
) -> str | None:
    """Whether the kernel's distances from A, over that to B, are the model's."""
    weights, seen = setup.model.distance_weights(), []
    ordered = [setup.states["A"], setup.states["B"], *states]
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
