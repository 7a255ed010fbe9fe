"""A point's states, its most likely path and its warning pattern, as a report shows them.

Every call is collective over the model's ranks.
"""

import inspect
from functools import cached_property
from typing import Any

import numpy as np

from ..bindings import Vec
from ..equilibria.search import levels
from ..guidance.routes import stored_instanton
from ..guidance.search import Instanton
from ..learning.score import LearnedScore
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE, gather, interpolate, natural_piece, resampled
from ..model.base import Picture
from ..model.contract import Model, field_pictures
from ..problem.equations import Equations
from ..problem.probes import tolerated
from ..results.weights import evenly_spread
from ..scores.coordinate import coordinate_value
from ..stepping.array_engine import EntryPicker
from ..system.system import System


class PictureMaker:
    """Gives the pictures of states of `problem.system`. Every call is collective over its ranks.

    Args:
        whole: Whether to gather a state on every rank and draw all of it, however large it is.
    """

    def __init__(self, problem: Equations, whole: bool = False) -> None:
        self._problem = problem
        self._is_whole = whole or size_of(problem.own).unknowns <= MOST_WHOLE

    def __call__(self, state: Vec) -> dict[str, Picture]:
        own, state = self._problem.own, self._problem.system.to_user(state)
        try:
            if self._is_whole:
                return own.pictures(gather(own, state))
            if type(own.original).pictures is Model.pictures:
                return _of_fields(own, state)
            if size_of(coarse := self._coarse).unknowns <= MOST_WHOLE:
                return coarse.pictures(gather(coarse, interpolate(state, own, coarse)))
            return _on_first_rank(own, state)
        finally:
            state.destroy()

    @cached_property
    def _coarse(self) -> System:
        return levels(self._problem.settings.model.family, self._problem.own, MOST_WHOLE)[-1].model


def thinned(picture: Picture, most: int) -> Picture:
    """`picture` with about `most` values at most."""
    values, axes = np.asarray(picture.values, float), {}
    for n, (label, places) in enumerate(picture.axes.items()):
        kept = evenly_spread(len(places), int(most ** (1 / values.ndim)))
        values, axes[label] = values.take(kept, n), np.asarray(places)[kept]
    return Picture(values, axes)


def _of_fields(model: System, state: Vec) -> dict[str, Picture]:
    """The default pictures, from as few cells as they need."""
    sizes = model.dm.getSizes()[::-1]
    most = int((MOST_WHOLE / model.dm.getDof()) ** (1 / min(len(sizes), 2)))
    shape, box = [min(n, most) for n in sizes], [slice(None)] * len(sizes)
    if len(sizes) == 3:
        shape[0], box[0] = sizes[0], slice(sizes[0] // 2, sizes[0] // 2 + 1)
    return field_pictures(model.dm, resampled(model.dm, state, shape, box))


def _on_first_rank(model: System, state: Vec) -> dict[str, Picture]:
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


def findings(problem: Equations, with_pictures: bool) -> dict[str, Any]:
    """What a report needs to know of the model, in terms that JSON has."""
    model = problem.system
    states = {name: model.diagnostics(x) for name, x in problem.states.items()}
    found = {
        "states": states,
        "order": list(states["A"]),
        "eta": problem.eta,
        "is_timed": problem.settings.is_timed,
        "time_unit": model.time_unit,
        "labels": dict(model.diagnostic_labels),
        "event": tolerated(model.comm, lambda: _event(problem)),
    }
    if with_pictures:  # a fault in the model's `pictures` must not cost the estimate
        found["pictures"] = tolerated(model.comm, lambda: _pictures(problem))
    return found


def series_of(problem: Equations, path: Instanton) -> dict[str, np.ndarray]:
    """The diagnostics, the "time" and the reaction "coordinate" of the states that are kept."""
    rows = []
    for time, x in zip(problem.scheme.clock.times(path.steps).tolist(), path.states, strict=True):
        diagnostics = problem.system.diagnostics(x, time)
        rows.append(diagnostics | {"time": time, "coordinate": problem.coordinate_at(x, time)})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def noise_picture(problem: Equations, path: Instanton, most: int = _MOST_TIMES) -> Picture:
    """z* over time and its columns, which go by the first picture's x axis if they match it."""
    model = problem.system
    times, columns = problem.scheme.dt * np.arange(len(path.noise)), path.noise.shape[1]
    label, places = "Wiener process", np.arange(columns)
    pictures = PictureMaker(problem)(problem.states["A"]).values()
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


def has_fields(problem: Equations) -> bool:
    """The diagnostics of a small `SDE` are its unknowns, and say more than a picture."""
    start = problem.states["A"]
    return problem.own._parts is None or len(problem.system.diagnostics(start)) != start.getSize()


def _event(problem: Equations) -> dict[str, Any]:
    """What the report's words on B are made from."""
    model = problem.system
    event: dict[str, Any] = {
        "coordinate": {name: problem.coordinate_at(x) for name, x in problem.states.items()},
        "state_labels": dict(model.state_labels),
    }
    if model.coordinate is not None:
        text = inspect.getdoc(model.coordinate) if inspect.isroutine(model.coordinate) else None
        return event | {"own": " ".join((text or "").split("\n\n")[0].split())}
    shares = np.linspace(0, 1, 1001)
    is_beyond = (
        coordinate_value(problem.eta, shares**2, (1 - shares) ** 2) > problem.settings.event.level
    )
    weights = model.distance_weights().array_r.reshape(-1, model.dm.getDof())
    counted = np.flatnonzero(model.comm.allreduce(weights.sum(axis=0)))
    names = [model.dm.getFieldName(n) for n in counted] if len(counted) < weights.shape[1] else []
    return event | {"share": shares[np.argmax(is_beyond)], "fields": list(filter(None, names))}


def _pictures(problem: Equations) -> dict[str, Any]:
    paint, with_fields = PictureMaker(problem), has_fields(problem)

    def of(state: Vec) -> list[tuple[str, Any]]:
        return [(title, stored_picture(picture)) for title, picture in paint(state).items()]

    found: dict[str, Any] = {"states": {n: of(x) for n, x in problem.states.items() if with_fields}}
    if (path := stored_instanton(problem)) is not None and path.noise.any():
        series = series_of(problem, path)
        found["instanton"] = {
            "noise_norm": path.noise_norm,
            "noise": stored_picture(noise_picture(problem, path, most=100)),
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


def pattern_of(
    problem: Equations, picker: EntryPicker, learned: LearnedScore, pattern: np.ndarray
) -> dict[str, Any]:
    """The `pictures` of a change of the entries, or else the `names` of those. Collective."""
    if not has_fields(problem):
        names = list(problem.system.diagnostics(problem.states["A"]))
        red = [f"red noise {number}" for number in range(picker.counts[1])]
        return {} if problem.settings.in_basis else {"names": names + red}
    centre, paint = learned.features.centre, PictureMaker(problem)
    states = picker.state_of(centre - pattern / 2), picker.state_of(centre + pattern / 2)
    if states[0] is None or states[1] is None:
        return {}
    before, after = paint(states[0]), paint(states[1])
    changes = [
        (title, stored_picture(Picture(np.subtract(values, before[title].values), axes)))
        for title, (values, axes) in after.items()
    ]
    return {"pictures": changes}
