"""What all figures share. Matplotlib is used without pyplot, so no display is needed."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..errors import TamsError

if TYPE_CHECKING:  # importing it starts MPI
    from ..model.contract import Picture

_OPTIONS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}


def plain(text: str) -> str:
    """A label that Matplotlib shows as it is, whoever wrote it.

    It would read $...$ as a formula, and leave out of a legend what starts with an underscore.
    """
    text = "".join(each if each.isprintable() else " " for each in text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text


def draw_picture(axes: Axes, picture: Picture, limit: float | None = None) -> object:
    """A line, or filled contours on a scale centred on zero, returned for a colour bar."""
    labels, coordinates = list(map(plain, picture.axes)), list(picture.axes.values())
    axes.set_xlabel(labels[0])
    if picture.values.ndim == 1:
        axes.plot(coordinates[0], picture.values, marker="o" if len(picture.values) < 16 else "")
        return None
    axes.set_ylabel(labels[1])
    limit = limit or float(np.abs(picture.values).max()) or 1.0
    levels = MaxNLocator(16, symmetric=True).tick_values(-limit, limit)
    return axes.contourf(*coordinates, picture.values.T, levels=levels, cmap="RdBu_r")


def picture_table(columns: Mapping[str, Mapping[str, Picture]]) -> Figure:
    """A column for each entry, and a row on one scale for each of its pictures."""
    titles = list(next(iter(columns.values())))
    figure = Figure(
        figsize=(1.2 + 2.9 * len(columns), 0.4 + 2.1 * len(titles)), layout="constrained"
    )
    table = figure.subplots(len(titles), len(columns), squeeze=False, sharex="row", sharey="row")
    for row, title in zip(table, titles, strict=True):
        limit = max(float(np.abs(pictures[title].values).max()) for pictures in columns.values())
        for axes, pictures in zip(row, columns.values(), strict=True):
            contours = draw_picture(axes, pictures[title], limit)
            if contours is None:
                axes.set_ylabel(plain(title))
            axes.label_outer()
        if contours is not None:
            figure.colorbar(contours, ax=row, label=plain(title))  # type: ignore[arg-type]
    for axes, heading in zip(table[0], columns, strict=True):
        axes.set_title(plain(heading))
    return figure


def render(figure: Figure, kind: str, dpi: int) -> bytes:
    """The content of a "png" or "pdf" file, the same each time. Journals refuse Type 3 fonts."""
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=kind, dpi=dpi, **_OPTIONS[kind])
    return content.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write `path` with the endings .png and .pdf."""
    try:
        for kind in "png", "pdf":
            path.with_suffix(f".{kind}").write_bytes(render(figure, kind, 150))
    except OSError as error:
        raise TamsError(f"cannot write the figure {path}: {error.strerror}") from None
