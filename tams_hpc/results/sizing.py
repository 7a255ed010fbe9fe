"""How many realizations a run is to have."""

import math
from collections.abc import Mapping
from typing import Any

from .realization import Realization
from .result import Result

PILOT = range(2**40, 2**40 + 20)
"""The numbers of the realizations that size a run for a precision, and are left out of it.

Stopping when the estimate itself looks precise would favour runs that have missed the large values.
"""

_MARGIN = 2.0
"""A small sample of skewed estimates more often understates their variance than not."""

_MOST = 1_000_000


def assemble(
    settings: Mapping[str, Mapping[str, Any]], finished: Mapping[int, Realization], **others: Any
) -> Result:
    """The result that the `finished` realizations of a point make up."""
    requested, target = settings["sampling"]["realizations"], settings["sampling"]["relative_error"]
    if target is not None and all(index in finished for index in PILOT):
        pilot = Result(settings, tuple(finished[index] for index in PILOT), len(PILOT))
        # A pilot with no hits has no relative error; then `realizations` stands.
        if math.isfinite(pilot.relative_error):
            needed = _MARGIN * len(PILOT) * (pilot.relative_error / target) ** 2
            requested = min(max(math.ceil(needed), len(PILOT)), _MOST)
    if others.get("error"):
        finished = {}  # those that happened not to fail are no fair sample
    kept = tuple(finished[index] for index in sorted(finished) if index < requested)
    return Result(settings, kept, requested, **others)
