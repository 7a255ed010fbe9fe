"""Whether a model's start is linearly stable, and whether paths near it are stationary."""

import numpy as np
from scipy.special import ndtri

from ..bindings import Vec
from ..equilibria.newton import is_steady
from ..equilibria.spectrum import Spectrum
from ..errors import SolverError
from ..linalg.linear import free_dropped
from ..messages import say
from ..problem.cache import Artifact
from ..problem.equations import Equations
from ..problem.starts import one_start, start_of
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.segments import IN_TARGET, SaveAt, SegmentOptions
from ..stepping.stepper import Stepper


def leading_eigenvalues(problem: Equations, name: str, state: Vec) -> np.ndarray:
    """The leading eigenvalues of `state`, the steady state that `name` stands for. Collective."""
    count = problem.settings.branch.eigenvalues
    problem.require_true_jacobian()

    def compute() -> Artifact:
        free_dropped(state)
        found = Spectrum(problem.system, count, problem.cache.journal).survey(problem.system, state)
        return Artifact(values={"eigenvalues": found})

    return np.asarray(problem.artifact(f"eigenvalues-{name}", compute, count).values["eigenvalues"])


def check_start(problem: Equations) -> None:
    """Add a note to `problem.notes` if the start is a steady state, but unstable. Collective."""
    model, start = problem.system, problem.states["A"]
    is_wanted = problem.settings.solver.check_stability
    if not is_wanted or problem.is_too_dense or problem.jacobian_faults[1]:
        return
    # The run may need no Jacobian, so a failure here must not end it. On several ranks, only
    # errors that all of them raise can be passed over.
    harmless = Exception if model.comm.size == 1 else SolverError
    try:
        if not is_steady(model, start):
            return
        leading = leading_eigenvalues(problem, "A", start)[0]
    except harmless as error:
        say(f"the stability of the start state is not known: {error}")
        return
    if leading.real > 0:
        problem.note(
            f"the start state A is linearly unstable: {describe_growth(leading, model.time_unit)}, "
            f"and the horizon is {problem.settings.event.horizon:,g} {model.time_unit}. "
            "The probability includes this drift away from A"
        )


def describe_growth(eigenvalue: complex, unit: str) -> str:
    """What perturbations along an eigenvector do, in words."""
    if eigenvalue.real == 0:
        return "perturbations neither grow nor decay"
    verb = "grow" if eigenvalue.real > 0 else "decay"
    text = f"perturbations {verb} by a factor e in {_rounded(1 / abs(eigenvalue.real))} {unit}"
    if eigenvalue.imag:
        text += f" (oscillating with a period of {_rounded(2 * np.pi / abs(eigenvalue.imag))})"
    return text


def _rounded(time: float) -> str:
    return f"{float(f'{time:.3g}'):,g}"


_NOISE = Noise(0, 1, CHECK_STREAM)
_TIMES = 17
"""Paths are looked at this often. A prime, so that a periodic forcing is met in several phases."""
_FEWEST_PATHS, _HORIZONS = 16, (1, 8, 64)
_FALSE_ALARMS = 1e-5
_SUSPICION = 1.8
"""An unknown that has changed over a shorter horizon needs so many fewer standard deviations."""
_NOTICEABLE = 1e-4
"""A smaller change of an unknown, relative to its size, may be a start that was typed short."""


def drifting_unknown(problem: Equations, stepper: Stepper) -> int | None:
    """An unknown whose distribution over plain paths changes with time, if any. Collective."""
    engine = problem.settings.stepping.engine
    found = problem.answer("stationarity", lambda: {"unknown": _find(problem, stepper)}, engine)
    return None if found["unknown"] < 0 else int(found["unknown"])


def _find(problem: Equations, stepper: Stepper) -> int:
    """-1 for none. A short horizon may show only how paths spread from their start."""
    most = int(2e6 / (stepper.size + 10)) + 1000 if stepper.is_compiled else 400
    found = -1
    for steps in sorted({min(each * problem.settings.last_step, most) for each in _HORIZONS}):
        ensembles = _ensembles(problem, stepper, steps)
        if found >= 0 and sum(len(each) >= _FEWEST_PATHS for each in ensembles) < _TIMES // 2:
            break
        if (found := _changing(problem, ensembles, found)) < 0:
            break
    return found


def _changing(problem: Equations, ensembles: list[np.ndarray], suspect: int) -> int:
    """The unknown whose law changes most with time, or -1. Ranks are compared, not values."""
    comm, start = problem.system.comm, problem.states["A"]
    first, *later = ensembles
    bonus = _SUSPICION * (np.arange(*start.owner_range) == suspect)
    tests = 2 * _TIMES * start.getSize()
    worst = float(-ndtri(_FALSE_ALARMS / 2 / tests)), -1
    for ensemble in later:
        if min(len(first), len(ensemble)) < _FEWEST_PATHS:
            break
        spreads = [abs(each - np.median(each, axis=0)) for each in (first, ensemble)]
        for early, late in (first, ensemble), spreads:
            change = abs(np.median(late, axis=0) - np.median(early, axis=0))
            scores = np.append((_separation(early, late) + bonus) * (change > _NOTICEABLE), 0.0)
            worst = max(worst, (float(scores.max()), start.owner_range[0] + int(scores.argmax())))
    return int(max(comm.allgather(worst))[1])


def _separation(early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Mann and Whitney's statistic of each column, in standard deviations.

    It is infinite if the two samples do not overlap at all, which chance hardly ever does.
    """
    pairs = len(early) * len(late)
    lead = sum(np.sign(row - early).sum(axis=0) for row in late) / 2
    deviation = np.sqrt(pairs * (len(early) + len(late) + 1) / 12)
    return np.where(abs(lead) == pairs / 2, np.inf, abs(lead) / deviation)


def _ensembles(problem: Equations, stepper: Stepper, last_step: int) -> list[np.ndarray]:
    """This rank's unknowns of the paths that have not reached B, one to a row, at each time."""
    paths = 64 if stepper.is_compiled else 24
    start = start_of(problem, stepper)
    runner = problem.runner(stepper)
    options = SegmentOptions(last_step, SaveAt.PATH, stride=max(last_step // _TIMES, 1))
    rows: dict[int, list[np.ndarray]] = {}
    for number in range(paths):
        path = runner.path(_NOISE, one_start(start, _NOISE, number), number, options)
        for step, score, handle in zip(*path.points, strict=True):
            if step and score < IN_TARGET:
                state = stepper.unpack(runner.states(handle))
                rows.setdefault(int(step), []).append(state.array_r.astype(np.float64))
                state.destroy()
        runner.pool.clear()
    return [np.array(rows[step]) for step in sorted(rows)] or [np.empty((0, 0))]
