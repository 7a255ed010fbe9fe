"""A model's values at a few fixed states, for its fingerprint. Every call is collective.

Stored runs are compared with these numbers, so the recipes here must never change.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..bindings import MPI, Comm, Vec
from ..clock import Clock
from ..compiling.time_argument import takes_time
from ..farm.collective import errors_of_all
from ..linalg.layout import natural_numbers, pattern, scattered
from ..linalg.linear import residual
from ..model.functions import ComplexError, refusing_complex
from ..stepping.noise import Noise
from ..system.system import Role, System

T = TypeVar("T")

_NOT_FINITE = 20.0
_REACHES = 0.01, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, -0.5, 2.0, -2.0, 4.0, -4.0, 8.0, -8.0


def probe_states(model: System, states: Mapping[str, Vec], sizes: Sequence[float]) -> list[Vec]:
    """States off any symmetry: along the line from A to B, or with no B at distances from A.

    The size of a clock is the horizon, so the distances below one meet a forcing at several times.
    """
    start, lengths = states["A"], _local(model, sizes)
    if "B" in states:
        places = [(share, 0.01) for share in (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)]
    else:
        places = [(0.0, reach) for reach in _REACHES]
    probes = []
    for number, (share, reach) in enumerate(places):
        probes.append(start + share * (states.get("B", start) - start))
        probes[-1].array[:] += reach * lengths * pattern(model, number).array_r
    return probes


def model_values(
    model: System, states: Mapping[str, Vec], sizes: Sequence[float]
) -> dict[str, list[float]]:
    """The values that the set-up depends on, by part. A part that is random is left out."""
    probes, lengths = probe_states(model, states, sizes), _local(model, sizes)
    weights = (scattered(natural_numbers(model), 100) - 1) / np.sqrt(probes[0].getSize())

    def summed(rows: np.ndarray) -> list[float]:
        return list(model.comm.allreduce(rows @ weights).tolist())

    fields: dict[str, tuple[Callable[[Vec], Any], list[Vec]]] = {
        "drift": (lambda x: residual(model, x).array_r.copy(), probes),
        "noise": (partial(noise_push, model), probes),
        "mass matrix": (lambda _: (model.mass() * pattern(model, 102)).array_r.copy(), probes[:1]),
        "distance": (lambda _: model.distance_weights().array_r.copy(), probes[:1]),
    }
    values = {}
    for part, (evaluate, where) in fields.items():
        if (rows := evaluated(model.comm, evaluate, where, len(weights))) is not None:
            values[part] = summed(_features(rows))
    known = [states[name].array_r for name in sorted(states)]
    values["steady states"] = summed(np.arcsinh(known / lengths))
    if (draw := model.draw_start) is not None:
        seeds = range(3)
        rows = evaluated(
            model.comm,
            lambda n: draw(Noise(0, 0, 0).generator(n)).array_r.copy(),
            seeds,
            len(weights),
        )
        if rows is not None:
            values["random start"] = summed(np.nan_to_num(np.arcsinh(rows / lengths)))
    return values | _scalar(model, "coordinate", probes, Clock.of(1.0), 0)


def later_values(
    model: System,
    states: Mapping[str, Vec],
    sizes: Sequence[float],
    times: Sequence[float],
) -> dict[str, list[float]]:
    """The values of the parts that take the time, if there are any, at each of `times`."""
    probes, values = probe_states(model, states, sizes), dict[str, list[float]]()
    weights = (scattered(natural_numbers(model), 100) - 1) / np.sqrt(probes[0].getSize())
    places = [(probes[n % len(probes)], time) for n, time in enumerate(times)]

    def equations(place: tuple[Vec, float]) -> np.ndarray:
        return np.append(model.drift(*place).array_r, noise_push(model, *place))

    if (
        model.is_timed
        and (rows := evaluated(model.comm, equations, places, 2 * len(weights))) is not None
    ):
        summed = model.comm.allreduce(_features(rows) @ np.append(weights, weights / 2))
        values["equations at later times"] = summed.tolist()
    if model.coordinate is not None and (model.is_timed or takes_time(model.coordinate)):
        evaluate = partial(model.observe, "coordinate")
        if (rows := evaluated(model.comm, lambda each: [evaluate(*each)], places, 1)) is not None:
            values["coordinate at later times"] = _features(rows).ravel().tolist()
    return values


def noise_push(model: System, state: Vec, time: float | None = None) -> np.ndarray:
    """This rank's part of g(state) times some fixed numbers."""
    noise = model.noise(state, time)
    normals = noise.createVecRight()
    normals.setArray(scattered(np.arange(*normals.getOwnershipRange()), 101))
    return np.array((noise * normals).array_r)


def score_values(
    model: System, probes: list[Vec], clock: Clock, last_step: int
) -> dict[str, list[float]]:
    """The values of the model's own score, at times up to the horizon."""
    return _scalar(model, "score", probes, clock, last_step)


def tolerated(comm: Comm, action: Callable[[], T]) -> T | None:
    """What `action` gives, or None on all ranks if the model refuses a state on any of them."""
    results: list[T] = []

    def act() -> None:
        with refusing_complex():
            results.append(action())

    errors = errors_of_all(comm, act)
    for kind, text in errors:
        if kind is ComplexError:
            raise ComplexError(text)
    return None if errors else results[0]


def _scalar(
    model: System,
    part: Role,
    probes: list[Vec],
    clock: Clock,
    last_step: int,
) -> dict[str, list[float]]:
    if getattr(model, part) is None:
        return {part: []}
    times = clock.times(np.linspace(0, last_step, len(probes)).astype(int)).tolist()
    where = list(zip(probes, times, strict=True))
    rows = evaluated(model.comm, lambda each: [model.observe(part, *each)], where, 1)
    return {} if rows is None else {part: _features(rows).ravel().tolist()}


def evaluated(
    comm: Comm, evaluate: Callable[[Any], Any], places: Sequence[Any], length: int
) -> np.ndarray | None:
    """A row for each place, or None if the first gives other values a second time."""

    def rows() -> Iterator[np.ndarray]:
        for place in *places, places[0]:
            with np.errstate(all="ignore"):
                row = tolerated(comm, lambda: evaluate(place))  # noqa: B023
            yield np.full(length, np.nan) if row is None else np.asarray(row)

    *found, again = rows()
    floor = 1e-9 * np.nanmax(abs(np.array([*found, np.zeros(length)])), axis=0)
    with np.errstate(invalid="ignore"):
        is_near = abs(again - found[0]) <= floor
    repeats = (is_near | np.isclose(again, found[0], rtol=1e-9, atol=0, equal_nan=True)).all()
    return np.array(found) if comm.allreduce(bool(repeats), MPI.LAND) else None


def _features(rows: np.ndarray) -> np.ndarray:
    """Numbers that change by about the relative change of each column, whatever its unit."""
    is_finite = np.isfinite(rows)
    largest = abs(np.where(is_finite, rows, 0.0)).max(axis=0)
    largest[largest == 0] = 1.0
    shape = np.where(is_finite, np.arcsinh(1e3 * (rows / largest)), _NOT_FINITE)
    return np.vstack([shape, np.log(largest)])


def _local(model: System, sizes: Sequence[float]) -> np.ndarray:
    """The size of each of this rank's unknowns, from one for each unknown, each field, or all."""
    return np.asarray(np.asarray(sizes, float)[natural_numbers(model) % len(sizes)])
