"""The cheapest forced model that has the job's own equations at every time.

It is held to models that are built with the keys at their values of some other steps.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..bindings import MPI, Comm, Vec
from ..config.settings import Settings
from ..errors import InputError
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE, pattern
from ..linalg.linear import differential_rows, free_dropped, residual
from ..system.forcing import Blend, Rebuilt
from ..system.schedule import Interpolation, Values
from ..system.system import System
from .probes import evaluated, noise_push

_TESTS, _TESTS_IF_LARGE = 11, 3
_SHARE_OF_CHANGE, _ROUNDING = 1e-7, 1e-13
_ON_PATHS = 1e-4, 1e-6
"""The tolerances along paths, which may meet little forcing, and on which F nearly cancels."""
_MOST_TIMES = 1000
_SHARES = np.append(0.0, (np.arange(1, 12) * 0.6180339887) % 1)
"""The test times as shares of the horizon. They are irregular, to meet a cycle in many phases."""


def some_steps(settings: Settings) -> list[int]:
    """A few steps from the first to the last."""
    return sorted({settings.last_step, *(_SHARES * settings.last_step).astype(int).tolist()})


def later_models(settings: Settings, own: System) -> Iterator[tuple[System, float]]:
    """The job's model at some times, if it changes. Each holds until the next. Collective."""
    if settings.forcing:
        for n in settings.schedule.extremes():
            yield _built(settings, own, settings.schedule.at(n)), settings.clock.at(n)
        settings.model.family.describe()
    for n in some_steps(settings) if own.is_timed else ():
        yield own, settings.clock.at(n)


def forced(
    settings: Settings, own: System, probes: Sequence[Vec], note: Callable[[str], None]
) -> System:
    """`own` under the job's [forcing], as far as the states `probes` show. Collective."""
    schedule, family, clock = settings.schedule, settings.model.family, settings.clock
    if schedule.stays_at(family.parameters):  # it changes only after the horizon
        return own
    steps = schedule.spread(_TESTS if size_of(own).unknowns <= MOST_WHOLE else _TESTS_IF_LARGE)
    steps = sorted({*steps, *schedule.extremes()})
    times = [clock.at(n) for n in steps]

    def values_of(model: System, when: Sequence[float] = times) -> np.ndarray:
        """The model's values. Its own dependence on time is met at another time in each test."""
        if not own.is_timed:
            return np.broadcast_to(first := _values(model, probes, 0.0), (len(when), *first.shape))
        return np.array([_values(model, probes, time) for time in when])

    truth = []
    for n, time in zip(steps, times, strict=True):
        truth += [values_of(_built(settings, own, schedule.at(n)), [time])[0]]
        free_dropped(probes[0])
    family.describe()
    judge = _Judge(own.comm, values_of(own), np.array(truth))
    if judge.agree(judge.own, judge.truth):
        raise InputError(
            f"the [forcing] of {' and '.join(settings.forcing)} changes neither the drift nor the "
            "noise at the states that were tried, and it never acts on the start or the "
            "coordinate. Leave it out, or let the model take the time and work out the key's "
            "value itself",
            key=f"forcing.{min(settings.forcing)}",
        )
    for interpolation in schedule.interpolations():
        models = [_built(settings, own, node) for node in interpolation.nodes]
        family.describe()
        values = np.array([values_of(model) for model in models])
        weights = interpolation.weights[np.minimum(steps, len(interpolation.weights) - 1)]
        if judge.agree(np.einsum("tk,kt...->t...", weights, values), judge.truth):
            blend = _blend(settings, own, interpolation, models, values - judge.own, judge, probes)
            return own.forced_by(blend)
    note(
        f"the model's equations do not follow {' and '.join(settings.forcing)} smoothly, or its "
        "function keeps them in globals, so it is built anew in every step, far slower. The "
        "estimate stands. To speed it up, let the model take the time itself"
    )
    return own.forced_by(Rebuilt(own, family, schedule))


def require_true_blend(
    settings: Settings, model: System, places: Sequence[tuple[Vec, int]]
) -> None:
    """Hold a forced model to the job's own at these states and steps. Collective."""
    if not isinstance(model.forcing, Blend) or not places:
        return
    schedule, values = settings.schedule, []
    for state, n in places:
        true = _values(_built(settings, model.own, schedule.at(n)), [state], schedule.clock.at(n))
        settings.model.family.describe()
        values.append(
            [*(_values(m, [state], schedule.clock.at(n)) for m in (model, model.own)), true]
        )
    found, own, truth = np.concatenate(values, axis=2)[:, np.newaxis]
    if not _Judge(model.comm, own, truth, *_ON_PATHS).agree(found, truth):
        raise InputError(
            f"[forcing] {' or '.join(settings.forcing)} changes the equations along paths in a way "
            "that the states near A and B do not show, as behind a threshold. Let the model take "
            "the time, and work out the key's value itself",
            key=f"forcing.{min(settings.forcing)}",
        )


def has_timed_constraints(settings: Settings, model: System, state: Vec) -> bool:
    """Whether its algebraic equations change with time, at a state near this one. Collective."""
    algebraic, probe = 1 - differential_rows(model.mass()), state + 0.01 * pattern(model, 0)
    first, clock = algebraic * residual(model, probe), settings.clock
    steps = range(0, settings.last_step + 1, settings.last_step // _MOST_TIMES + 1)
    for n in steps if model.is_timed and algebraic.norm() else ():
        if (algebraic * model.drift(probe, clock.at(n)) - first).norm() > 1e-9 * first.norm():
            return True
    return False


class _Judge(NamedTuple):
    """Arrays of values have the axes test, part (drift or noise), probe and this rank's row."""

    comm: Comm
    own: np.ndarray
    truth: np.ndarray
    share: float = _SHARE_OF_CHANGE
    rounding: float = _ROUNDING

    def agree(self, found: np.ndarray, wanted: np.ndarray | float, part: slice = slice(2)) -> bool:
        """Whether values agree, where finite, to a small share of what the forcing changes."""
        change, size = (
            np.nan_to_num(abs(each), posinf=0.0).max(axis=(0, 2), keepdims=True)
            for each in (self.truth - self.own, self.truth)
        )
        is_near = abs(found - wanted) <= self.share * change + self.rounding * size
        counts = np.isfinite(self.truth + self.own)
        is_known = self.comm.allreduce(bool(counts[:, part].any()), MPI.LOR)
        holds = (is_near | ~counts)[..., part, :, :].all()
        return bool(self.comm.allreduce(is_known and bool(holds), MPI.LAND))


def _blend(
    settings: Settings,
    own: System,
    interpolation: Interpolation,
    models: list[System],
    changes: np.ndarray,
    judge: _Judge,
    probes: Sequence[Vec],
) -> Blend:
    """`changes` are the models' values less those of `own`."""
    drift, noise, sources = slice(0, 1), slice(1, 2), None
    is_plain = not own.is_timed  # else a key may act differently at a time that was not tried
    if is_plain and judge.agree(changes, changes[:, :1, :, :1], drift):
        sources = [probes[0].duplicate() for _ in models]
        for source, change in zip(sources, changes[:, 0, 0, 0], strict=True):
            source.setArray(change)
    is_differential = differential_rows(own.mass()).array_r != 0
    return Blend(
        *(own, settings.model.family, interpolation, settings.stepping.step, models, sources),
        has_same_noise=is_plain and judge.agree(changes, 0.0, noise),
        may_use_kernel=judge.agree(np.where(is_differential, 0.0, changes), 0.0, drift),
    )


def _values(model: System, probes: Sequence[Vec], time: float) -> np.ndarray:
    """The drift and the push of one noise at each probe; NaN where they are not to be had."""
    length = probes[0].getLocalSize()
    parts = lambda x: model.drift(x, time).array_r.copy(), lambda x: noise_push(model, x, time)
    rows = [evaluated(model.comm, part, probes, length) for part in parts]
    return np.array([np.full((len(probes), length), np.nan) if r is None else r for r in rows])


def _built(settings: Settings, own: System, values: Values) -> System:
    """The model at these values, which must differ from `own` in its drift and its noise alone."""
    family = settings.model.family.with_fixed_store(_changing(values, "stored set-up"))
    model, probe = family.on(own.comm, **values), pattern(own, 0)
    differs = None
    if model.dm.getSizes() != own.dm.getSizes() or model.dm.getDof() != own.dm.getDof():
        differs = "number of unknowns"
    elif not (model.mass() * probe).equal(own.mass() * probe):
        differs = "mass matrix"
    elif [c.dot(probe) for c in model.conserved()] != [c.dot(probe) for c in own.conserved()]:
        differs = "conserved quantities"
    if differs:
        raise _changing(values, differs)
    return model


def _changing(values: Values, part: str) -> InputError:
    keys = " or ".join(values)
    return InputError(
        f"[forcing] {keys} changes the model's {part}, which must stay fixed along a path",
        key=f"forcing.{min(values)}",
    )
