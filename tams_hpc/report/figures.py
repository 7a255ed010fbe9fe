"""What all figures share. Matplotlib is used without pyplot, so no display is needed."""

import io
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..errors import TamsError
from ..model.picture import Picture
from ..storage.ownership import Ledger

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

    The scale is centred on zero, unless all values lie well to one side of it.
    """
    labels, coordinates = list(map(plain, picture.axes)), list(picture.axes.values())
    axes.set_xlabel(labels[0])
    if picture.values.ndim == 1:
        axes.plot(coordinates[0], picture.values, marker="o" if len(picture.values) < 16 else "")
        return None
    axes.set_ylabel(labels[1])
    values = np.concatenate([np.ravel(each.values) for each in (picture, *others)])
    low, high = np.nanmin(values), np.nanmax(values)
    if low * high > 0 and min(abs(low), abs(high)) > 0.1 * (high - low):
        levels, colours = MaxNLocator(16).tick_values(low, high), "viridis"
    else:
        limit = max(-low, high) or 1.0
        levels, colours = MaxNLocator(16, symmetric=True).tick_values(-limit, limit), "RdBu_r"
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
