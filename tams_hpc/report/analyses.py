"""The figures of `tams branch`, `tams path` and `tams basis`."""

import textwrap
from collections.abc import Mapping
from itertools import groupby, pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..equilibria.samples import Diagram, Sample
from ..model.base import Picture
from .figures import draw_picture, plain
from .labels import symbol, with_unit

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
    """Write a value on the side away from the middle: beside a fold, and else above or below."""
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


_MOST_LINES = 8
_MOST_DIAGNOSTICS = 4


def path_figure(
    series: Mapping[str, np.ndarray],
    noise: Picture,
    time_unit: str | None,
    labels: Mapping[str, str],
    size: tuple[float, float] = (7.0, 6.5),
) -> Figure:
    """A figure of the noise, the coordinate and the model's first diagnostic over time."""
    names = [name for name in series if name not in ("time", "coordinate")][:_MOST_DIAGNOSTICS]
    heights = [2, 1, *(1 for _ in names)]
    figure = Figure(figsize=(size[0], size[1] * sum(heights) / 5), layout="constrained")
    top, *below = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    top.set_title("The most likely path")
    times, (length, columns) = next(iter(noise.axes.values())), noise.values.shape
    if columns > _MOST_LINES and length > 1:
        contours = draw_picture(top, noise)
        figure.colorbar(contours, ax=top, label="noise z*")  # type: ignore[arg-type]
    else:
        for column, values in enumerate(noise.values.T[:_MOST_LINES]):
            top.plot(times, values, label=f"Wiener process {column}")
        top.set_ylabel("noise z*")
        top.legend()
    top.set_xlabel("")
    for axes, name in zip(below, [*names, "coordinate"], strict=True):
        axes.plot(series["time"], series[name], color="black" if name == "coordinate" else "C0")
        lines = textwrap.wrap(labels.get(name, name), 13, max_lines=4, placeholder="…")
        axes.set_ylabel("\n".join(map(plain, lines)), size="small")
    below[-1].set_xlabel(plain(with_unit("time", time_unit)))
    figure.align_ylabels()
    return figure


def spectrum_figure(variances: Mapping[str, np.ndarray], singular_values: np.ndarray) -> Figure:
    """The variances of the covariance at each state, if any, beside the basis's singular values."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2 if variances else 1, squeeze=False)[0]
    spectra = [(panels[0], f"at {name}", values) for name, values in variances.items()]
    for axes, label, values in [*spectra, (panels[-1], None, singular_values)]:
        axes.plot(np.arange(len(values)) + 1, values, ".-", markersize=4, label=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
        if np.isfinite(values).any():
            axes.set_yscale("log")
    if variances:
        panels[0].set(title="Covariances", xlabel="pattern", ylabel="variance")
        panels[0].legend()
    panels[-1].set(title="Basis", xlabel="vector", ylabel="singular value")
    return figure
