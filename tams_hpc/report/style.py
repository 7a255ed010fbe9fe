"""The look of the report's figures: sizes for a journal's columns, and axes that draw quickly.

Every run ends by drawing them. So margins are fixed and ticks are plain text: Matplotlib's
automatic layout and its parser of formulas would take most of the time.
"""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from .figures import plain
from .labels import power_of_ten, scientific

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "text.usetex": False,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888")
"""Okabe and Ito's, which readers with any colour vision can tell apart, and a grey."""

_COLUMN, _HEIGHT = 3.5, 2.5
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.72, 0.2, 0.45, 0.18
_LEGEND_ROW, _CHARACTER = 0.17, 0.07


def new_figure(panels: int, legend: Sequence[tuple[Artist, str]] = ()) -> tuple[Figure, list[Axes]]:
    """Panels one journal column wide, two to a row, below a legend. Lengths are in inches."""
    columns, rows = min(panels, 2), math.ceil(panels / 2)
    width = columns * _COLUMN
    labels = [shorten(label, int(width / _CHARACTER) - 8) for _, label in legend]
    entry = 0.5 + _CHARACTER * max(map(len, labels), default=0)
    legend_rows = math.ceil(len(labels) / max(int(width / entry), 1))
    height = rows * _HEIGHT + legend_rows * _LEGEND_ROW + 0.05 * bool(legend)
    figure, made = Figure(figsize=(width, height)), []
    for number in range(panels):
        left, bottom = number % 2 * _COLUMN + _LEFT, (rows - 1 - number // 2) * _HEIGHT + _BOTTOM
        size = (_COLUMN - _LEFT - _RIGHT) / width, (_HEIGHT - _BOTTOM - _TOP) / height
        axes = figure.add_axes((left / width, bottom / height, *size))
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        if panels > 1:  # in the margin, since the axis may have a power of ten at its top
            axes.set_title(f"({chr(ord('a') + number)})", loc="left", x=-0.25, y=1, size=8, pad=4)
        made.append(axes)
    if legend:
        figure.legend(
            [handle for handle, _ in legend],
            labels,
            loc="upper center",
            ncols=math.ceil(len(labels) / legend_rows),
            frameon=False,
            borderaxespad=0.1,
            columnspacing=1.2,
            handlelength=1.5,
        )
    return figure, made


def label_axes(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=shorten(x, 44), ylabel=shorten(y, 38))


def shorten(text: str, most: int) -> str:
    """Text for a label, with its middle left out if it is long."""
    half = (most - 1) // 2
    return plain(text if len(text) <= most else f"{text[:half]}…{text[-half:]}")


def logarithmic(axes: Axes, which: str = "y") -> None:
    """Call it after plotting. Values that span less than a factor of ten keep a linear axis."""
    axis: Axis = getattr(axes, f"{which}axis")
    if not axis.get_data_interval()[1] > 10 * axis.get_minpos():
        axis.set_major_formatter(FuncFormatter(lambda value, _: scientific(value, 4, zeros=False)))
        return
    axes.set(**{f"{which}scale": "log"})
    axes.autoscale_view()
    low, high = map(math.log10, axis.get_view_interval())
    decades = range(math.floor(low), math.ceil(high) + 1)
    stride = math.ceil((high - low) / 7)
    steps = (1, 3) if high - low < 2.2 else (1,)
    ticks = {
        step * 10.0**n: scientific(step * 10.0**n, 1)
        if len(steps) > 1 or n == 0
        else power_of_ten(n)
        for n in decades
        for step in steps
        if n % stride == 0
    }
    axis.set_major_locator(FixedLocator(list(ticks)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: ticks.get(value, "")))
    axis.set_minor_locator(NullLocator())
    axis.grid(color="0.92", linewidth=0.5)
    axes.set_axisbelow(True)
