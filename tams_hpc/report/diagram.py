"""A bifurcation diagram's figure."""

from itertools import groupby, pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..equilibria.samples import Diagram, Sample
from .figures import plain
from .labels import symbol

_MARKS = {
    "fold": ("o", "tab:red", "fold"),
    "hopf": ("s", "tab:orange", "Hopf point"),
    "branch_point": ("D", "tab:green", "branch point"),
}
_MOST_LABELS = 8


def draw_diagram(diagram: Diagram) -> Figure:
    """Stable parts solid, unstable parts dashed, special points and early ends marked."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for samples in diagram.branches:
        for is_unstable, run in groupby(pairwise(samples), _is_unstable):
            pieces = list(run)
            line = [pieces[0][0], *(after for _, after in pieces)]
            style = ("--", "0.35", 1.0, "unstable") if is_unstable else ("-", "C0", 1.8, "stable")
            axes.plot(*_places(line), ls=style[0], color=style[1], lw=style[2], label=style[3])
    is_crowded = sum(len(diagram.special(kind)) for kind in _MARKS) > _MOST_LABELS
    for kind, (marker, colour, label) in _MARKS.items():
        if special := diagram.special(kind):
            size = 2 if is_crowded else 5
            axes.plot(*_places(special), marker, color=colour, ms=size, label=label)
        for sample in [] if is_crowded else special:
            _write_value(axes, sample)
    for stop in diagram.stops:
        axes.plot(stop.value, stop.measure, "kx", ms=8, label="stopped early")
    axes.set(xlabel=plain(symbol(diagram.parameter)), ylabel=plain(diagram.label))
    axes.grid(alpha=0.25)
    if lines := {line.get_label(): line for line in axes.get_lines()}:
        axes.legend(lines.values(), map(str, lines), fontsize=8)
    return figure


def _write_value(axes: Axes, sample: Sample) -> None:
    """On the side away from the middle: beside a fold, and above or below the others."""
    right = 1 if sample.value > np.mean(axes.get_xlim()) else -1
    up = 1 if sample.measure > np.mean(axes.get_ylim()) else -1
    axes.annotate(
        f"{round(sample.value, 9) + 0.0:.5g}".replace("-", "−"),
        (sample.value, sample.measure),
        (6 * right, -2 * up) if sample.kind == "fold" else (3 * right, 7 * up),
        textcoords="offset points",
        ha="left" if right > 0 else "right",
        va="center",
        size=8,
    )


def _is_unstable(ends: tuple[Sample, Sample]) -> bool:
    return any(sample.unstable for sample in ends)


def _places(samples: list[Sample]) -> tuple[list[float], list[float]]:
    return [sample.value for sample in samples], [sample.measure for sample in samples]
