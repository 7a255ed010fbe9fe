"""The figures that have the swept parameter on their horizontal axis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..results.statistics import Statistics
from .data import ReportData, sweep_of
from .figures import COLOURS, label_axes, logarithmic, new_figure, shorten
from .labels import setting_text

_MARKERS = "osD^P"
_MOST_DOTS = 300
_MOST_NAMES = 8


class _Sweep:
    """The swept key with the most numbers is the horizontal axis; the others make the series."""

    def __init__(self, data: ReportData) -> None:
        sweep = sweep_of(data.results)
        shown = {key: [data.value(key, each) for each in sweep[key]] for key in data.varied}
        numeric = {key: all(type(v) in (int, float) for v in shown[key]) for key in shown}
        self.key = max(data.varied, key=lambda key: (numeric[key], len(sweep[key])))
        self.name, self.is_numeric, self._data = data.name(self.key), numeric[self.key], data
        self.values = sorted(shown[self.key]) if self.is_numeric else shown[self.key]
        others = [key for key in data.varied if key != self.key]
        self.series: dict[str, list[Statistics]] = {}
        for result in sorted(data.results, key=self.slot):
            if result.realizations:
                self.series.setdefault(data.label(result, others), []).append(result)
        self.styles: list[dict[str, Any]] = [
            {"color": COLOURS[n % len(COLOURS)], "marker": _MARKERS[n % len(_MARKERS)]}
            for n in range(len(self.series))
        ]

    def __iter__(self) -> Iterator[tuple[np.ndarray, list[Statistics], dict[str, Any]]]:
        """The places on the axis, the results and the style of each series."""
        for number, results in enumerate(self.series.values()):
            places = self.places(number, results)
            if self.is_numeric:
                places = np.array([self.values[self.slot(result)] for result in results], float)
            yield places, results, self.styles[number] | {"ls": "-" if self.is_numeric else ""}

    def slot(self, result: Statistics) -> int:
        return self.values.index(self._data.value(self.key, result.swept[self.key]))

    def places(self, series: int, results: list[Statistics]) -> np.ndarray:
        """The places on an axis with a slot for each value, where the series stand side by side."""
        shift = 0.8 * ((series + 0.5) / len(self.series) - 0.5)
        return np.array([self.slot(result) + shift for result in results])

    def new_figure(self, panels: int) -> tuple[Figure, list[Axes]]:
        named = zip(self.styles, self.series, strict=True)
        return new_figure(
            panels, [(Line2D([], [], **style), name) for style, name in named if name]
        )

    def finish(self, axes: Axes, label: str, slots: bool = False) -> None:
        label_axes(axes, self.name, label)
        if slots or not self.is_numeric:
            shown = range(0, len(self.values), -(-len(self.values) // _MOST_NAMES))
            room = max(48 // len(shown), 7)
            names = [setting_text(self.values[n]) for n in shown]
            names = [name.replace("-", "−") if self.is_numeric else name for name in names]
            axes.set_xticks(shown, [shorten(name, room) for name in names])
            axes.tick_params("x", labelsize=7)
            axes.set_xlim(-0.5, len(self.values) - 0.5)
            return
        axes.update_datalim([(value, 1) for value in self.values], updatey=False)
        axes.autoscale_view(scaley=False)
        if 0 < 30 * self.values[0] <= self.values[-1]:
            logarithmic(axes, "x")


def probability(data: ReportData) -> tuple[Figure, str] | None:
    if not data.varied or not (sweep := _Sweep(data)).series:
        return None
    figure, (axes,) = sweep.new_figure(1)
    caption = "The estimates, with their 95% intervals."
    for places, results, style in sweep:
        means = np.array([result.mean for result in results])
        low, high = np.array([result.interval for result in results]).T
        hit = means > 0
        axes.plot(places, np.where(hit, means, np.nan), lw=0.6, ms=3, **style)
        axes.vlines(places[hit], low[hit], high[hit], color=style["color"])
        ends = np.append(low[hit], high[hit])
        axes.plot(np.tile(places[hit], 2), ends, "_", color=style["color"], ms=5, mew=0.8)
        axes.plot(places[~hit], high[~hit], "v", color=style["color"], mfc="white", ms=5)
    if any(result.mean == 0 for result in data.results):
        caption += " An open triangle is the upper bound of a point with no hits."
    logarithmic(axes)
    sweep.finish(axes, "transition probability")
    return figure, caption


def precision(data: ReportData) -> tuple[Figure, str] | None:
    if not data.varied or not any(each.relative_error > 0 for each in data.results):
        return None
    sweep = _Sweep(data)
    figure, (left, right) = sweep.new_figure(2)
    for places, results, style in sweep:
        left.plot(places, [100 * result.relative_error for result in results], **style)
        right.plot(places, [result.sigma0 for result in results], **style)
    right.axhline(1, color="0.4", ls="--", lw=0.7)
    for axes, label in (left, "relative error (%)"), (right, "compensated variance σ₀"):
        axes.set_ylim(0, 1.08 * axes.dataLim.y1)
        sweep.finish(axes, label)
    return figure, (
        "(a) The standard error over the estimate. (b) The compensated variance, which is 1 for "
        "splitting with a perfect score."
    )


def spread(data: ReportData) -> tuple[Figure, str] | None:
    if not any(result.mean > 0 for result in data.results):
        return None
    sweep = _Sweep(data)
    figure, (axes,) = sweep.new_figure(1)
    width = 0.6 / len(sweep.series)
    for number, results in enumerate(sweep.series.values()):
        for place, result in zip(sweep.places(number, results), results, strict=True):
            if result.mean > 0:
                ratios = result.estimates / result.mean
                # Multiples of the golden ratio fill the width evenly, and alike at every drawing.
                across = place + width * ((0.5 + 0.618034 * np.arange(len(ratios))) % 1 - 0.5)
                dots: dict[str, Any] = {"ls": "", "ms": 2.8, "mew": 0, "alpha": 0.6}
                dots |= sweep.styles[number]
                axes.plot(across, ratios, **dots, rasterized=len(ratios) > _MOST_DOTS)
                axes.plot(place + width * np.array([-0.6, 0.6]), [np.median(ratios)] * 2, "k")
    axes.axhline(1, color="0.4", ls="--", lw=0.7)
    axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])
    sweep.finish(axes, "realization's estimate / mean", slots=True)
    return figure, (
        "A dot for each realization, zeros included, and a bar at their median. A median far below "
        "1 means that a few large values carry the mean."
    )
