"""The report's figures. Each function gives a figure and its caption, or None if it has no data."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from . import curves, science, sweep_charts
from .curves import Curves, thinned
from .data import RenderedFigure, ReportData, exceedance, has_times, is_complete, time_density
from .figures import COLOURS, STYLE, label_axes, logarithmic, new_figure, render
from .filenames import KINDS
from .labels import power_of_ten


def draw(data: ReportData, name: str) -> tuple[Figure, str] | None:
    """The figure of this name and its caption, or None if the run has nothing for it."""
    with matplotlib.rc_context(STYLE):
        chart = _CHARTS[name](data)
    if chart and not is_complete(data.results):  # the figure may travel without the page
        chart[0].text(0.995, 0.005, "unfinished run", ha="right", va="bottom", size=6, c="#a33")
    return chart


def rendered(data: ReportData, name: str) -> RenderedFigure | None:
    if (chart := draw(data, name)) is None:
        return None
    figure, caption = chart
    images = {}
    with matplotlib.rc_context(STYLE):
        for kind in KINDS:
            images[kind] = render(figure, kind, 300)
            figure.set_layout_engine(None)  # finding the layout again would take as long as drawing
    return RenderedFigure(caption, figure.get_figwidth(), images)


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
    scale = f" / {power_of_ten(exponent)}" if exponent else ""
    label_axes(axes, f"realization's estimate{scale}", "realizations")
    zeros = int((estimates == 0).sum())
    caption = f"The estimates of the {len(estimates)} realizations."
    return figure, f"{caption} The first bar includes {zeros} of zero." if zeros else caption


def _levels(data: ReportData) -> tuple[Figure, str] | None:
    curves = Curves(data, lambda result: any(len(each.levels) for each in result.realizations))
    if not curves.points:
        return None
    figure, (left, right) = new_figure(2, curves.legend)
    for result, colour in curves.points:
        shown = [each for each in result.realizations[: curves.lines_each] if len(each.levels)]
        lines = [thinned(np.arange(len(each.levels)) + 1, each.levels) for each in shown]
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
    each_point = " of each point" if curves.legend else ""
    caption = (
        f"(a) The levels of up to {curves.lines_each} realizations{each_point}"
        "; a cross marks an extinction. (b) The mean weight of all realizations, which estimates "
        "the probability that a path's score exceeds the level."
    )
    if any(result.settings["sampling"]["thinning"] for result, _ in curves.points):
        caption += " It leaves out the extra weight of the paths that survive thinning."
    return figure, caption + curves.note


def _times(data: ReportData) -> tuple[Figure, str] | None:
    curves = Curves(data, has_times)
    if not curves.points:
        return None
    figure, (left, right) = new_figure(2, curves.legend)
    for result, colour in curves.points:
        left.stairs(*time_density(result), color=colour, lw=1.1, baseline=None)
        earliest = 0 if result.estimator.is_rate else result.pooled_hits()[0].min()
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
    label_axes(left, data.with_unit("transition time"), "probability density")
    label_axes(right, data.with_unit("time"), "probability of having reached B")
    return figure, (
        "(a) The weighted distribution of the transition times. (b) The probability for a shorter "
        f"horizon, with a band of one standard error in its logarithm.{curves.note}"
    )


_CHARTS = {
    "states": science.states,
    "instanton": science.instanton,
    "instanton_states": science.instanton_states,
    "probability": sweep_charts.probability,
    "precision": sweep_charts.precision,
    "spread": _spread,
    "levels": _levels,
    "times": _times,
    "return_times": curves.chart,
    "paths": science.paths,
    "calibration": science.calibration,
    "early_warning": science.early_warning,
}
