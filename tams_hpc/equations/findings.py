"""A point's states and its instanton as a user sees them: in the author's units, and in words.

Every call is collective over the model's ranks.
"""

import inspect
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..guidance.routes import stored_instanton
from ..guidance.search import Instanton
from ..model.picture import Picture
from ..model.sde import SDE
from ..problem.equations import Setup
from ..problem.probes import tolerated
from ..scores.coordinate import coordinate_value
from ..system.timing import at_time
from .drawing import Painter, thinned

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
