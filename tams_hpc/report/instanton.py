"""The figure of a most likely path and of the noise that drives it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..model.picture import Picture
from .figures import draw_picture, plain
from .labels import with_unit

_MOST_LINES = 8
_MOST_DIAGNOSTICS = 4


def path_figure(
    series: Mapping[str, np.ndarray],
    noise: Picture,
    time_unit: str | None,
    labels: Mapping[str, str],
    size: tuple[float, float] = (7.0, 6.5),
) -> Figure:
    """Over time: the noise, the reaction coordinate, and the first of the model's diagnostics."""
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
        axes.set_ylabel(plain(labels.get(name, name)))
    below[-1].set_xlabel(plain(with_unit("time", time_unit)))
    figure.align_ylabels()
    return figure
