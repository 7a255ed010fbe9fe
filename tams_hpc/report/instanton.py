"""The figure of a most likely path and of the noise that drives it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..instanton.search import Instanton
from ..model.contract import Model, Picture
from .figures import draw_picture, plain

_MOST_LINES = 8
_MOST_TIMES = 1000


def noise_picture(model: Model, path: Instanton, step: float) -> Picture:
    """z* over time and its columns, which go by the first axis of the grid if they match it."""
    times, columns = step * np.arange(len(path.noise)), path.noise.shape[1]
    label, places = "Wiener process", np.arange(columns)
    for picture in model.pictures(np.zeros(path.states[0].getSize())).values():
        name, along = next(iter(picture.axes.items()))
        if len(along) == columns > _MOST_LINES:
            label, places = name, along
    shown = slice(None, None, len(times) // _MOST_TIMES or 1)
    return Picture(path.noise[shown], {f"time ({model.time_unit})": times[shown], label: places})


def path_figure(series: Mapping[str, np.ndarray], noise: Picture, time_unit: str) -> Figure:
    """Over time: the noise, the model's diagnostics and the reaction coordinate."""
    figure = Figure(figsize=(7.0, 6.5), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 2, 2))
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
    for name, values in series.items():
        if name not in ("time", "coordinate"):
            middle.plot(series["time"], values, label=plain(name))
    if middle.lines:
        middle.legend()
    bottom.plot(series["time"], series["coordinate"], color="black")
    bottom.set(xlabel=plain(f"time ({time_unit})"), ylabel="reaction coordinate")
    return figure
