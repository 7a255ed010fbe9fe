"""The figure of how likely, and how frequent, each level short of the job's own is."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.statistics import Statistics, has_curve
from .curves import Curves
from .data import ReportData, curve_levels
from .style import label_axes, logarithmic, new_figure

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
