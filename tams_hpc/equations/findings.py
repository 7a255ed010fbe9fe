"""A point's states, its most likely path and its warning pattern, as a report shows them.

Every call is collective over the model's ranks.
"""

import inspect
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..compiling.kernel import Callback, routine
from ..equilibria.search import levels
from ..guidance.routes import stored_instanton
from ..guidance.search import Instanton
from ..learning.score import LearnedScore
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE, gather, interpolate, natural_piece, resampled
from ..model.base import Picture
from ..model.contract import Model, field_pictures
from ..model.sde import SDE
from ..problem.equations import Setup
from ..problem.probes import tolerated
from ..results.weights import evenly_spread
from ..scores.coordinate import coordinate_value
from ..stepping.array_engine import EntryPicker
from ..stepping.observable import LogCommittor, Observable
from ..stepping.stepper import Stepper
from ..stepping.target import noise_in_past
from ..system.system import at_time, to_own


class Painter:
    """Gives the pictures of states of `setup.model`. Every call is collective over its ranks.

    Args:
        whole: Whether to gather a state on every rank and draw all of it, however large it is.
    """

    def __init__(self, setup: Setup, whole: bool = False) -> None:
        self._setup, self._is_whole = setup, whole or size_of(setup.own).unknowns <= MOST_WHOLE

    def __call__(self, state: PETSc.Vec) -> dict[str, Picture]:
        own, state = self._setup.own, to_own(self._setup.model, state)
        try:
            if self._is_whole:
                return own.pictures(gather(own, state))
            if type(own).pictures is Model.pictures:
                return _of_fields(own, state)
            if size_of(coarse := self._coarse).unknowns <= MOST_WHOLE:
                return coarse.pictures(gather(coarse, interpolate(state, own, coarse)))
            return _on_first_rank(own, state)
        finally:
            state.destroy()

    @cached_property
    def _coarse(self) -> Model:
        return levels(self._setup.family, self._setup.own, MOST_WHOLE)[-1].model


def thinned(picture: Picture, most: int) -> Picture:
    """`picture` with about `most` values at most."""
    values, axes = np.asarray(picture.values, float), {}
    for n, (label, places) in enumerate(picture.axes.items()):
        kept = evenly_spread(len(places), int(most ** (1 / values.ndim)))
        values, axes[label] = values.take(kept, n), np.asarray(places)[kept]
    return Picture(values, axes)


def _of_fields(model: Model, state: PETSc.Vec) -> dict[str, Picture]:
    """The default pictures, from as few cells as they need."""
    sizes = model.dm.getSizes()[::-1]
    most = int((MOST_WHOLE / model.dm.getDof()) ** (1 / min(len(sizes), 2)))
    shape, box = [min(n, most) for n in sizes], [slice(None)] * len(sizes)
    if len(sizes) == 3:
        shape[0], box[0] = sizes[0], slice(sizes[0] // 2, sizes[0] // 2 + 1)
    return field_pictures(model.dm, resampled(model.dm, state, shape, box))


def _on_first_rank(model: Model, state: PETSc.Vec) -> dict[str, Picture]:
    """The model's own `pictures` take nothing less than the whole state."""
    pieces = model.comm.gather(natural_piece(model, state)[1])
    found: Any = None
    if pieces is not None:
        try:
            drawn = model.pictures(np.concatenate(pieces))
            found = {title: thinned(picture, MOST_WHOLE) for title, picture in drawn.items()}
        except Exception as error:
            found = error
    shared = model.comm.bcast(found)
    if isinstance(shared, Exception):
        raise found or shared
    return dict(shared)


_SNAPSHOTS = 5
_MOST_TIMES = 1000
_MOST_NUMBERS = 5000
"""A picture that is stored with a run is thinned to about this many values."""


def findings(setup: Setup, with_pictures: bool) -> dict[str, Any]:
    """What a report needs to know of the model, in terms that JSON has."""
    model = setup.model
    states = {name: model.diagnostics(x) for name, x in setup.states.items()}
    found = {
        "states": states,
        "order": list(states["A"]),
        "eta": setup.eta,
        "is_timed": setup.settings.is_timed,
        "time_unit": model.time_unit,
        "labels": dict(model.diagnostic_labels),
        "event": tolerated(model.comm, lambda: _event(setup)),
    }
    if with_pictures:  # a fault in the model's `pictures` must not cost the estimate
        found["pictures"] = tolerated(model.comm, lambda: _pictures(setup))
    return found


def series_of(setup: Setup, path: Instanton) -> dict[str, np.ndarray]:
    """The diagnostics, the "time" and the reaction "coordinate" of the states that are kept."""
    rows = []
    for time, x in zip(setup.scheme.clock.times(path.steps).tolist(), path.states, strict=True):
        with at_time(setup.model, time):
            diagnostics = setup.model.diagnostics(x)
        rows.append(diagnostics | {"time": time, "coordinate": setup.coordinate_at(x, time)})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def noise_picture(setup: Setup, path: Instanton, most: int = _MOST_TIMES) -> Picture:
    """z* over time and its columns, which go by the first picture's x axis if they match it."""
    model = setup.model
    times, columns = setup.scheme.dt * np.arange(len(path.noise)), path.noise.shape[1]
    label, places = "Wiener process", np.arange(columns)
    pictures = Painter(setup)(setup.states["A"]).values()
    across = [next(iter(picture.axes.items())) for picture in pictures if picture.axes]
    for name, along in across:
        if name == across[0][0] and len(along) == columns > 8:
            label, places = name, np.asarray(along)
    shown = slice(None, None, len(times) // most or 1)
    return Picture(path.noise[shown], {f"time ({model.time_unit})": times[shown], label: places})


def snapshots(path: Instanton) -> list[int]:
    """A few of the kept states. Even in time, a slow start would fill the row of pictures."""
    strides = [(b - a).norm() for a, b in zip(path.states, path.states[1:], strict=False)]
    covered = np.cumsum([0.0, *strides])
    progress = covered / (covered[-1] or 1.0) + np.linspace(0, 1, len(covered))
    return np.unique(np.searchsorted(progress, np.linspace(0, progress[-1], _SNAPSHOTS))).tolist()


def has_fields(setup: Setup) -> bool:
    """The diagnostics of a small `SDE` are its unknowns, and say more than a picture."""
    start = setup.states["A"]
    return not isinstance(setup.own, SDE) or len(setup.model.diagnostics(start)) != start.getSize()


def _event(setup: Setup) -> dict[str, Any]:
    """What the report's words on B are made from."""
    model = setup.model
    event: dict[str, Any] = {
        "coordinate": {name: setup.coordinate_at(x) for name, x in setup.states.items()},
        "state_labels": dict(model.state_labels),
    }
    if model.coordinate is not None:
        text = inspect.getdoc(model.coordinate) if inspect.isroutine(model.coordinate) else None
        return event | {"own": " ".join((text or "").split("\n\n")[0].split())}
    shares = np.linspace(0, 1, 1001)
    is_beyond = (
        coordinate_value(setup.eta, shares**2, (1 - shares) ** 2) > setup.settings.event.level
    )
    weights = model.distance_weights().array_r.reshape(-1, model.dm.getDof())
    counted = np.flatnonzero(model.comm.allreduce(weights.sum(axis=0)))
    names = [model.dm.getFieldName(n) for n in counted] if len(counted) < weights.shape[1] else []
    return event | {"share": shares[np.argmax(is_beyond)], "fields": list(filter(None, names))}


def _pictures(setup: Setup) -> dict[str, Any]:
    paint, with_fields = Painter(setup), has_fields(setup)

    def of(state: PETSc.Vec) -> list[tuple[str, Any]]:
        return [(title, stored_picture(picture)) for title, picture in paint(state).items()]

    found: dict[str, Any] = {"states": {n: of(x) for n, x in setup.states.items() if with_fields}}
    if (path := stored_instanton(setup)) is not None and path.noise.any():
        series = series_of(setup, path)
        found["instanton"] = {
            "noise_norm": path.noise_norm,
            "noise": stored_picture(noise_picture(setup, path, most=100)),
            "series": [(name, values.astype(float)) for name, values in series.items()],
            "snapshots": [
                (series["time"][n], of(path.states[n])[:1]) for n in snapshots(path) if with_fields
            ],
        }
    return found


def stored_picture(picture: Picture) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """The values and the axes. These are pairs, since stored JSON loses the order of keys."""
    values, axes = thinned(picture, _MOST_NUMBERS)
    return values, list(axes.items())


def learned_score(setup: Setup, stepper: Stepper, learned: LearnedScore) -> Observable:
    """That of the stepper's current state. Evaluating it is collective over `stepper.comm`."""
    picker = EntryPicker(stepper, setup.settings.target)
    red = noise_in_past(setup.settings.target)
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


def pattern_of(
    setup: Setup, picker: EntryPicker, learned: LearnedScore, pattern: np.ndarray
) -> dict[str, Any]:
    """The `pictures` of a change of the entries, or else the `names` of those. Collective."""
    if not has_fields(setup):
        names = list(setup.model.diagnostics(setup.states["A"]))
        red = [f"red noise {number}" for number in range(picker.counts[1])]
        return {} if setup.settings.in_basis else {"names": names + red}
    centre, paint = learned.features.centre, Painter(setup)
    states = picker.state_of(centre - pattern / 2), picker.state_of(centre + pattern / 2)
    if states[0] is None or states[1] is None:
        return {}
    before, after = paint(states[0]), paint(states[1])
    changes = [
        (title, stored_picture(Picture(np.subtract(values, before[title].values), axes)))
        for title, (values, axes) in after.items()
    ]
    return {"pictures": changes}
