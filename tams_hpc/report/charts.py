"""The report's figures. Each function gives a figure and its caption, or None if it has no data."""

from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..results.advice import pooled_hits
from ..results.result import Result
from . import sweep_charts
from .data import ReportData, exceedance, is_complete, time_density
from .figures import render
from .filenames import KINDS
from .labels import power_of_ten
from .page import RenderedFigure
from .style import COLOURS, STYLE, label_axes, logarithmic, new_figure

_MOST_LINES = 24
_MOST_VERTICES = 1000
_MOST_DIAGNOSTICS = 4


def draw(data: ReportData, name: str) -> RenderedFigure | None:
    with matplotlib.rc_context(STYLE):
        if (chart := _CHARTS[name](data)) is None:
            return None
        figure, caption = chart
        if not is_complete(data.results):  # the figure may travel without the page
            figure.text(0.995, 0.005, "unfinished run", ha="right", va="bottom", size=6, c="#a33")
        return RenderedFigure(
            caption, figure.get_figwidth(), {k: render(figure, k, 300) for k in KINDS}
        )


class _Curves:
    """The points that have something to show, or as many of them as there are colours."""

    def __init__(self, data: ReportData, has_data: Callable[[Result], object]) -> None:
        able = [result for result in data.results if has_data(result)]
        chosen = np.linspace(0, len(able) - 1, min(len(able), len(COLOURS))).round().astype(int)
        self.points = [(able[n], colour) for n, colour in zip(chosen, COLOURS, strict=False)]
        self.legend = [
            (Line2D([], [], color=colour), data.label(result))
            for result, colour in self.points
            if data.varied
        ]
        self.note = f" Shown are {len(chosen)} of {len(able)} points." * (len(chosen) < len(able))
        self.lines_each = _MOST_LINES // max(len(chosen), 1)


def _spread(data: ReportData) -> tuple[Figure, str] | None:
    if data.varied:
        return sweep_charts.spread(data)
    result = data.results[0]
    if len(result.realizations) < 2 or not result.mean > 0:
        return None
    estimates = result.estimates
    shade: dict[str, Any] = {"color": COLOURS[1], "alpha": 0.25, "lw": 0}
    exponent = int(np.floor(np.log10(estimates.max()))) if estimates.max() < 0.01 else 0
    unit, bins = 10.0**exponent, int(np.clip(2 * np.sqrt(len(estimates)), 8, 40))
    legend = [(Line2D([], [], color=COLOURS[1]), "mean"), (Patch(**shade), "its 95% interval")]
    figure, (axes,) = new_figure(1, legend)
    counts, edges = np.histogram(estimates / unit, bins, (0, estimates.max() / unit))
    axes.stairs(counts, edges, fill=True, color=COLOURS[0], alpha=0.6, lw=0)
    axes.set_xlim(0, 1.05 * edges[-1])
    axes.axvspan(result.interval[0] / unit, result.interval[1] / unit, **shade)
    axes.axvline(result.mean / unit, color=COLOURS[1])
    axes.locator_params("y", integer=True)
    scale = f" / {power_of_ten(exponent)}" * bool(exponent)
    label_axes(axes, f"realization's estimate{scale}", "realizations")
    zeros = int((estimates == 0).sum())
    caption = f"The estimates of the {len(estimates)} realizations."
    return figure, caption + f" The first bar includes {zeros} of zero." * bool(zeros)


def _levels(data: ReportData) -> tuple[Figure, str] | None:
    curves = _Curves(data, lambda result: any(len(each.levels) for each in result.realizations))
    if not curves.points:
        return None
    figure, (left, right) = new_figure(2, curves.legend)
    for result, colour in curves.points:
        shown = [each for each in result.realizations[: curves.lines_each] if len(each.levels)]
        lines = [_thinned(np.arange(len(each.levels)) + 1, each.levels) for each in shown]
        left.add_collection(LineCollection(lines, color=colour, lw=0.6, alpha=0.6))
        if ends := [line[-1] for line, each in zip(lines, shown, strict=True) if each.extinct]:
            left.plot(*np.transpose(ends), "x", color=colour, mew=0.8)
        levels, weights = exceedance(result)
        right.plot(levels, np.where(weights > 0, weights, np.nan), color=colour)
    left.autoscale_view()
    left.locator_params("x", integer=True)
    label_axes(left, "splitting iteration", "level of the score")
    logarithmic(right)
    label_axes(right, "level of the score", "weight above the level")
    each_point = " of each point" * bool(curves.legend)
    caption = (
        f"(a) The levels of up to {curves.lines_each} realizations{each_point}"
        "; a cross marks an extinction. (b) The mean weight of all realizations, which estimates "
        "the probability that a path's score exceeds the level."
    )
    if any(result.settings["sampling"].get("thinning") for result, _ in curves.points):
        caption += " It leaves out the extra weight of the paths that survive thinning."
    return figure, caption + curves.note


def _times(data: ReportData) -> tuple[Figure, str] | None:
    curves = _Curves(data, lambda result: result.mean > 0)
    if not curves.points:
        return None
    figure, (left, right) = new_figure(2, curves.legend)
    for result, colour in curves.points:
        left.stairs(*time_density(result), color=colour, lw=1.1, baseline=None)
        earliest = 0 if result.method == "ams" else pooled_hits(result)[0].min()
        moments = np.linspace(earliest, result.settings["event"]["horizon"], 40)
        means, errors = result.probability_by(moments)
        means[means == 0] = np.nan
        right.plot(moments, means, color=colour)
        factor = np.exp(errors / means)
        right.fill_between(moments, means / factor, means * factor, color=colour, alpha=0.25, lw=0)
    smallest = min(result.mean for result, _ in curves.points)
    logarithmic(right)
    right.set_ylim(bottom=max(right.get_ylim()[0], 1e-5 * smallest))
    left.set_ylim(bottom=0)
    label_axes(left, _with_unit("transition time", data), "probability density")
    label_axes(right, _with_unit("time", data), "probability of having reached B")
    return figure, (
        "(a) The weighted distribution of the transition times. (b) The probability for a shorter "
        f"horizon, with a band of one standard error in its logarithm.{curves.note}"
    )


def _paths(data: ReportData) -> tuple[Figure, str] | None:
    curves = _Curves(data, lambda r: r.mean > 0 and r.settings["sampling"]["keep_paths"])
    drawn = [
        (path, colour)
        for result, colour in curves.points
        for path in data.typical_paths(result, max(curves.lines_each // 2, 2))
    ]
    names = list(dict.fromkeys(name for path, _ in drawn for name in path.diagnostics))
    if not names:
        return None
    figure, panels = new_figure(min(len(names), _MOST_DIAGNOSTICS), curves.legend)
    for axes, name in zip(panels, names, strict=False):
        having = [(path, colour) for path, colour in drawn if name in path.diagnostics]
        lines = [_thinned(path.time, path.diagnostics[name]) for path, _ in having]
        colours = [colour for _, colour in having]
        axes.add_collection(LineCollection(lines, colors=colours, lw=0.5, alpha=0.6))
        times, values = np.transpose([line[-1] for line in lines])
        axes.scatter(times, values, s=8, c=colours, lw=0)
        label_axes(axes, _with_unit("time", data), data.diagnostic_label(name))
    more = f" Shown are {len(panels)} of {len(names)} diagnostics." * (len(panels) < len(names))
    return figure, (
        f"{len(drawn)} of the kept transition paths, drawn by weight. A dot marks the entry into B."
        f"{more}{curves.note}"
    )


def _thinned(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The vertices of a line, with both ends."""
    kept = np.linspace(0, len(x) - 1, min(len(x), _MOST_VERTICES)).round().astype(int)
    return np.column_stack([x[kept], y[kept]])


def _with_unit(label: str, data: ReportData) -> str:
    unit = data.time_unit
    return label if unit in (None, "time units") else f"{label} ({unit})"


_CHARTS = {
    "probability": sweep_charts.probability,
    "precision": sweep_charts.precision,
    "spread": _spread,
    "levels": _levels,
    "times": _times,
    "paths": _paths,
}
