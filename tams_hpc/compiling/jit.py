"""Compiled loops that Python calls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .code_cache import cached_jit


def jit(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on its first call, keeping the code on disk if possible."""
    # Sums may be reordered, so that they vectorize; NaN and infinity keep their meaning.
    return cached_jit(function, fastmath={"contract", "reassoc", "nsz"})


@jit
def largest_entry(values: np.ndarray) -> float:
    """The largest magnitude in contiguous doubles, or infinity if one is not finite."""
    # Magnitudes are ordered like their bits, NaN above all, and a maximum of integers vectorizes.
    bits, highest = values.view(np.int64), 0
    for i in range(len(bits)):
        highest = max(highest, bits[i] & 0x7FFF_FFFF_FFFF_FFFF)
    size = float(np.int64(highest).view(np.float64))
    return size if size < np.inf else np.inf
