"""What the figures with a line for each parameter point share."""

from collections.abc import Callable

import numpy as np
from matplotlib.lines import Line2D

from ..results.statistics import Statistics
from ..results.thinning import evenly_spread
from .data import ReportData
from .style import COLOURS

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
