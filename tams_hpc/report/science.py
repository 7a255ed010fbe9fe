"""The figures that show the model: its states, its paths, and a learned score."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..model.base import Picture
from ..results.statistics import Statistics
from .analyses import path_figure
from .curves import Curves, thinned
from .data import ReportData
from .figures import COLOURS, label_axes, logarithmic, new_figure, picture_table, plain, shorten

_MOST_DIAGNOSTICS = 4
_PANEL = 1.95, 1.45
_MOST_PICTURES = 6


def states(data: ReportData) -> tuple[Figure, str] | None:
    """A, B and C: the model's pictures if the run has them, and else their diagnostics."""
    if (result := data.portrayed) is None:
        return None
    stored = _pictures(result).get("states")
    if not stored:
        return _in_diagnostics(data, result)
    columns = {n: unpacked(stored[n]) for n in "ACB" if n in stored}
    figure = picture_table(columns, _PANEL)
    return figure, f"The model's states{data.where(result)}.{_states_in_words(data)}"


def instanton(data: ReportData) -> tuple[Figure, str] | None:
    if (result := data.portrayed) is None or not (path := _pictures(result).get("instanton")):
        return None
    series = {name: np.array(values, float) for name, values in path["series"]}
    figure = path_figure(series, _picture(path["noise"]), data.time_unit, data.labels, (7.0, 4.2))
    figure.axes[0].set_title("")
    return figure, (
        f"The most likely path to B, or instanton{data.where(result)}: the weakest noise z* that "
        f"tips the model in time, and the model's response. The norm of z* is "
        f"{path['noise_norm']:.3g} standard deviations."
    )


def instanton_states(data: ReportData) -> tuple[Figure, str] | None:
    path = _pictures(data.portrayed).get("instanton") if data.portrayed else None
    if not path or not path["snapshots"]:
        return None
    columns = {data.moment(time): unpacked(each) for time, each in path["snapshots"]}
    figure = picture_table(columns, (5.9 / max(len(columns), 3), 1.3))
    return figure, "States along the most likely path, from A to its entry into B."


def paths(data: ReportData) -> tuple[Figure, str] | None:
    curves = Curves(data, data.has_paths)
    drawn = [
        (path, colour)
        for result, colour in curves.points
        for path in data.typical_paths(result, max(curves.lines_each // 2, 2))
    ]
    names = data.in_order(name for path, _ in drawn for name in path.diagnostics)
    if not names:
        return None
    alone = curves.points[0][0] if len(data.results) == 1 else None
    likeliest = _instanton_series(alone) if alone else {}
    figure, panels = new_figure(
        min(len(names), _MOST_DIAGNOSTICS), curves.legend or _legend(bool(likeliest))
    )
    for axes, name in zip(panels, names, strict=False):
        having = [(path, colour) for path, colour in drawn if name in path.diagnostics]
        lines = [thinned(path.time, path.diagnostics[name]) for path, _ in having]
        colours = [colour for _, colour in having]
        axes.add_collection(LineCollection(lines, colors=colours, lw=0.5, alpha=0.6))
        times, values = np.transpose([line[-1] for line in lines])
        axes.scatter(times, values, s=8, c=colours, lw=0)
        if name in likeliest:
            axes.plot(likeliest["time"], likeliest[name], color=COLOURS[1])
        if alone:
            _mark_levels(axes, alone.status.get("states", {}), name)
        label_axes(axes, data.with_unit("time"), data.labels.get(name, name))
    is_kept = any(result.settings["sampling"]["keep_paths"] for result, _ in curves.points)
    which = (
        "of the kept transition paths, drawn by weight"
        if is_kept
        else "transition paths, one from each of the first realizations"
    )
    caption = f"{len(drawn)} {which}. A dot marks the entry into B."
    if len(panels) < len(names):
        caption += f" Shown are {len(panels)} of {len(names)} diagnostics."
    return figure, caption + curves.note


def _in_diagnostics(data: ReportData, result: Statistics) -> tuple[Figure, str] | None:
    """The plane of the first two diagnostics, or the first against time."""
    found, typical = result.status["states"], data.typical_paths(result, 6)
    numeric = [name for name, value in found["A"].items() if isinstance(value, int | float)]
    if not (names := data.in_order(numeric)[:2]):
        return None
    likeliest, is_plane = _instanton_series(result), len(names) == 2
    figure, (axes,) = new_figure(1, _legend(bool(likeliest)) if typical else ())
    x, y = names if is_plane else ("time", names[0])
    for path in typical:
        series = {"time": path.time} | path.diagnostics
        axes.plot(*thinned(series[x], series[y]).T, color=COLOURS[0], lw=0.4, alpha=0.45)
    if likeliest:
        axes.plot(likeliest[x], likeliest[y], color=COLOURS[1])
    if is_plane:
        for name, values in found.items():
            place = values[x], values[y]
            axes.plot(*place, "ko", mfc="white" if name == "C" else "k", ms=5)
            axes.annotate(name, place, (4, 4), textcoords="offset points", weight="bold")
        axes.margins(0.08)
    else:
        _mark_levels(axes, found, y)
    across = data.labels.get(x, x) if is_plane else data.with_unit("time")
    label_axes(axes, across, data.labels.get(y, y))
    caption = f"The model's states{data.where(result)}, and paths that reach B."
    return figure, caption + _states_in_words(data)


def _states_in_words(data: ReportData) -> str:
    return "".join(f" {name}: {words}." for name, words in data.state_labels.items())


def _mark_levels(axes: Axes, found: Mapping[str, Mapping[str, float]], name: str) -> None:
    """A dashed line at each state's value of a diagnostic, named in the margin."""
    values = {state: each[name] for state, each in found.items() if name in each}
    for value in values.values():
        axes.axhline(value, color="0.45", ls="--", lw=0.6, zorder=0)
    axes.autoscale_view()
    near = 0.05 * np.ptp(axes.get_ylim())
    while values:  # those that would overlap share a label
        value = next(iter(values.values()))
        together = [state for state, other in values.items() if not abs(other - value) > near]
        text, where = shorten(",".join(together), 5), axes.get_yaxis_transform()
        axes.text(1.01, value, text, transform=where, va="center", size=7 - len(together) // 2)
        values = {state: other for state, other in values.items() if state not in together}


def _legend(has_instanton: bool) -> list[tuple[Artist, str]]:
    kinds = zip(("transition paths", "most likely path"), COLOURS, strict=False)
    return [(Line2D([], [], color=colour), plain(text)) for text, colour in kinds if has_instanton]


def _pictures(result: Statistics) -> Mapping[str, Any]:
    return result.status.get("pictures") or {}


def _instanton_series(result: Statistics) -> dict[str, Any]:
    return dict(_pictures(result).get("instanton", {}).get("series", ()))


def unpacked(pairs: list[tuple[str, Any]]) -> dict[str, Picture]:
    return {title: _picture(stored) for title, stored in pairs[:_MOST_PICTURES]}


def _picture(stored: Any) -> Picture:
    values, axes = stored
    return Picture(np.array(values, float), {label: np.array(places) for label, places in axes})


_MOST_NAMED, _MOST_BARS = 24, 8


def calibration(data: ReportData) -> tuple[Figure, str] | None:
    curves = Curves(data, lambda result: bool(_learned(result).get("predicted")))
    if not curves.points:
        return None
    even: dict[str, Any] = {"color": "0.45", "ls": "--", "lw": 0.6}
    figure, (axes,) = new_figure(1, [*curves.legend, (Line2D([], [], **even), "as predicted")])
    for result, colour in curves.points:
        axes.plot(_learned(result)["predicted"], _learned(result)["observed"], ".", color=colour)
    ends = min(axes.dataLim.xmin, axes.dataLim.ymin), 1.0
    axes.plot(ends, ends, **even)
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    label_axes(axes, "predicted chance of reaching B", "observed chance")
    caption = (
        "At each level of a pilot of TAMS that the score was not fitted to: the mean chance that "
        "it gave to the paths there, and the chance that they turned out to have. One pilot is "
        "uncertain by a factor of a few, and the estimate does not rest on this agreement."
    )
    if len(curves.points) == 1:
        found = _learned(curves.points[0][0])
        caption += (
            f" On new paths, the score's log loss is {found['loss']:.2f} of a blind guess's, and "
            f"the coordinate's is {found['coordinate_loss']:.2f}."
        )
    return figure, caption + curves.note


def early_warning(data: ReportData) -> tuple[Figure, str] | None:
    result = next((each for each in data.results if any(_learned(each).get("pattern", ()))), None)
    if result is None:
        return None
    found = _learned(result)
    caption = (
        f"The early-warning pattern{data.where(result)}: by how much the state differs when its "
        "chance of tipping is ten times as high, well before the transition."
    )
    if found.get("pictures"):
        return picture_table({"tenfold chance": unpacked(found["pictures"])}, (2.6, 1.45)), caption
    spreads = np.array(found["spreads"])
    changes = np.array(found["pattern"]) / np.where(spreads > 0, spreads, np.inf)
    figure, (axes,) = new_figure(1)
    unit = "change, in standard deviations"
    if len(names := found.get("names", ())) == len(changes) <= _MOST_NAMED:
        shown = np.argsort(-abs(changes), kind="stable")[:_MOST_BARS]
        axes.barh(np.arange(len(shown)), changes[shown], 0.3, color=COLOURS[0])
        for row, name in enumerate(names[each] for each in shown):
            label = shorten(data.labels.get(name, name), 40)
            axes.text(0.02, row - 0.22, label, size=7, transform=axes.get_yaxis_transform())
        axes.set(yticks=[], ylim=(max(len(shown), 4) - 0.5, -0.8))
        caption += f" These are the {_MOST_BARS} largest." if len(names) > _MOST_BARS else ""
        label_axes(axes, unit, "")
    else:
        axes.plot(changes, color=COLOURS[0], lw=0.6)
        label_axes(axes, "entry of the state", unit)
    return figure, f"{caption} The unit is each number's spread along the paths of a survey."


def _learned(result: Statistics) -> Mapping[str, Any]:
    return result.status.get("learned") or {}
