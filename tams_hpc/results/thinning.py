"""A few of many values, for storing or drawing."""

import numpy as np


def evenly_spread(count: int, most: int) -> np.ndarray:
    """Up to `most` of the indices below `count`, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
