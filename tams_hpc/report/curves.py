"""What the figures with a line for each parameter point share, and that of the return times."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..results.statistics import Statistics, has_curve
from ..results.weights import evenly_spread
from .data import ReportData, curve_levels
from .figures import COLOURS, label_axes, logarithmic, new_figure

_MOST_LINES = 24
_MOST_VERTICES = 1000


class Curves:
    """The points that have something to show, or as many of them as there are colours."""

    def __init__(self, data: ReportData, has_data: Callable[[Statistics], object]) -> None:
        able = [result for result in data.results if has_data(result)]
        chosen = evenly_spread(len(able), len(COLOURS))
        self.points = [(able[n], colour) for n, colour in zip(chosen, COLOURS, strict=False)]
        self.legend = [
            (Line2D([], [], color=colour), data.label(result))
            for result, colour in self.points
            if data.varied
        ]
        self.note = (
            f" Shown are {len(chosen)} of {len(able)} points." if len(chosen) < len(able) else ""
        )
        self.lines_each = _MOST_LINES // max(len(chosen), 1)


def thinned(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The vertices of a line, with both ends."""
    kept = evenly_spread(len(x), _MOST_VERTICES)
    return np.column_stack([x[kept], y[kept]])


_LEVELS = 40


def chart(data: ReportData) -> tuple[Figure, str] | None:
    curves = Curves(data, _has_range)
    if not curves.points:
        return None
    recurs = not any(result.lacks_rate for result, _ in curves.points)
    figure, panels = new_figure(1 + recurs, curves.legend)
    for result, colour in curves.points:
        levels = curve_levels(result, _LEVELS)
        _band(panels[0], levels, result.probability_above(levels), colour)
        if recurs:
            _band(panels[1], levels, result.return_time(levels), colour)
    labels = "probability of passing the level", data.with_unit("return time")
    for axes, label in zip(panels, labels, strict=False):
        logarithmic(axes)
        label_axes(axes, "level of the reaction coordinate", label)
    caption = "The probability if the level were another"
    if recurs:
        caption = f"(a) {caption}, and (b) the mean time until that level is first passed"
    return figure, f"{caption}. A band is one standard error in the logarithm.{curves.note}"


def _has_range(result: Statistics) -> bool:
    return has_curve(result) and np.ptp(curve_levels(result, 2)) > 0


def _band(
    axes: Axes, levels: np.ndarray, curve: tuple[np.ndarray, np.ndarray], colour: str
) -> None:
    values, errors = curve
    values = np.where((values > 0) & (values < np.inf), values, np.nan)
    factor = np.exp(errors / values)
    axes.plot(levels, values, color=colour)
    axes.fill_between(levels, values / factor, values * factor, color=colour, alpha=0.25, lw=0)
