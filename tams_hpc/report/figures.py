"""What all figures share. Matplotlib is used without pyplot, so no display is needed."""

import io
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from ..errors import TamsError
from ..model.base import Picture
from ..storage.ownership import Ledger
from .labels import power_of_ten, scientific

_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}


def plain(text: str) -> str:
    """A label that Matplotlib shows as it is, whoever wrote it.

    It would read $...$ as a formula, and leave out of a legend what starts with an underscore.
    """
    text = "".join(each if each.isprintable() else " " for each in text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def draw_picture(axes: Axes, picture: Picture, others: Iterable[Picture] = ()) -> object:
    """A line, or filled contours for a colour bar, on a scale that also holds the `others`.

    The scale is centred on zero, unless all values lie well to one side of it. A picture with
    gaps is drawn cell by cell, on grey.
    """
    labels, coordinates = list(map(plain, picture.axes)), list(picture.axes.values())
    axes.set_xlabel(labels[0])
    if picture.values.ndim == 1:
        axes.plot(coordinates[0], picture.values, marker="o" if len(picture.values) < 16 else "")
        return None
    axes.set_ylabel(labels[1])
    values = np.concatenate([np.ravel(each.values) for each in (picture, *others)])
    values = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
    low, high = values.min(), values.max()
    if low * high > 0 and min(abs(low), abs(high)) > 0.1 * (high - low):
        levels, colours = MaxNLocator(16).tick_values(low, high), "viridis"
    else:
        limit = max(-low, high) or 1.0
        levels, colours = MaxNLocator(16, symmetric=True).tick_values(-limit, limit), "RdBu_r"
    if np.isnan(picture.values).any():  # land, whose coast contours would draw a cell too far out
        axes.set_facecolor("0.7")
        scale = BoundaryNorm(levels, 256)
        return axes.pcolormesh(*coordinates, picture.values.T, norm=scale, cmap=colours)
    return axes.contourf(*coordinates, picture.values.T, levels=levels, cmap=colours)


def picture_table(
    columns: Mapping[str, Mapping[str, Picture]], panel: tuple[float, float] = (2.9, 2.1)
) -> Figure:
    """A column for each entry, and a row on one scale for each of its pictures, in inches."""
    first = next(iter(columns.values()))
    if not (titles := [title for title, picture in first.items() if picture.axes]):
        return _single_values(columns)
    size = 1.2 + panel[0] * len(columns), 0.4 + panel[1] * len(titles)
    figure = Figure(figsize=size, layout="constrained")
    table = figure.subplots(len(titles), len(columns), squeeze=False, sharex="row", sharey="row")
    across = [next(iter(first[title].axes)) for title in titles]
    for row, title, label, below in zip(table, titles, across, [*across[1:], None], strict=True):
        alike = [pictures[title] for pictures in columns.values()]
        for axes, picture in zip(row, alike, strict=True):
            contours = draw_picture(axes, picture, alike)
            if contours is None:
                axes.set_ylabel(plain(title))
            if label == below:
                axes.set_xlabel("")
                axes.tick_params(labelbottom=False)
        for axes in row[1:]:
            axes.set_ylabel("")
        if contours is not None:
            figure.colorbar(contours, ax=row, label=plain(title))  # type: ignore[arg-type]
    for axes, heading in zip(table[0], columns, strict=True):
        axes.set_title(plain(heading))
    return figure


def _single_values(columns: Mapping[str, Mapping[str, Picture]]) -> Figure:
    """A panel for each of the first few quantities, with the entries side by side."""
    titles = list(next(iter(columns.values())))[:12]
    across = min(len(titles), 3)
    down = -(-len(titles) // across)
    figure = Figure(figsize=(max(3, 0.7 * len(columns)) * across, 2.4 * down), layout="constrained")
    for number, title in enumerate(titles, 1):
        axes = figure.add_subplot(down, across, number, ylabel=plain(title), xmargin=0.15)
        axes.plot(list(map(plain, columns)), [each[title].values for each in columns.values()], "o")
        if max(map(len, columns)) > 4:
            axes.tick_params("x", labelrotation=30, labelsize=8)
    return figure


def for_notebook(figure: Figure) -> Figure:
    """A notebook shows a figure by itself only after pyplot was imported, or with this method."""
    vars(figure)["_repr_png_"] = partial(render, figure, "png", 110)
    return figure


def render(figure: Figure, kind: str, dpi: int) -> bytes:
    """The content of a "png" or "pdf" file, the same each time. Journals refuse Type 3 fonts."""
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=kind, dpi=dpi, **_OPTIONS[kind])
    return content.getvalue()


def save_figure(figure: Figure, path: Path) -> Path:
    """Write `path` with the endings .png and .pdf, and name the first."""
    images = {f"{path.stem}.{kind}": render(figure, kind, 150) for kind in ("png", "pdf")}
    try:
        Ledger(path.parent).write(images)
    except OSError as error:
        raise TamsError(f"cannot write the figure {path}: {error.strerror}") from None
    return path.with_suffix(".png")


# The look of the report's figures: sizes for a journal's columns, and axes that draw quickly.
#
# Every run ends by drawing them. So margins are fixed and ticks are plain text: Matplotlib's
# automatic layout and its parser of formulas would take most of the time.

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
