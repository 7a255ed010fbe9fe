"""How many realizations a run is to have."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .realization import Estimator, Realization
from .statistics import Statistics

PILOT = range(2**40, 2**40 + 20)
"""The numbers of the realizations that size a run for a precision, and are left out of it.

Stopping when the estimate itself looks precise would favour runs that have missed the large values.
"""

_MARGIN = 2.0
"""A small sample of skewed estimates more often understates their variance than not."""

_MOST = 1_000_000
_MOST_GROWTH = 8
"""A job that names no count doubles it while a few realizations carry the mean, up to this."""


def assemble(
    settings: Mapping[str, Mapping[str, Any]],
    finished: Mapping[int, Realization],
    swept: Mapping[str, Any],
    estimator: Estimator,
    status: Mapping[str, Any],
) -> Statistics:
    """The result that the `finished` realizations of a point make up."""
    if "estimator" in status:  # the set-up may have chosen another than the job's
        estimator = Estimator(**status["estimator"])
    requested, target = settings["sampling"]["realizations"], settings["sampling"]["relative_error"]

    def sample(realizations: list[Realization]) -> Statistics:
        return Statistics(settings, tuple(realizations), len(realizations), estimator)

    if target is not None and all(index in finished for index in PILOT):
        pilot = sample([replace(finished[index], index=n) for n, index in enumerate(PILOT)])
        # A pilot with no hits has no relative error; then `realizations` stands.
        if math.isfinite(pilot.sample_error):
            needed = _MARGIN * len(PILOT) * (pilot.sample_error / target) ** 2
            requested = min(max(math.ceil(needed), len(PILOT)), _MOST)
    most = _MOST_GROWTH * requested if status.get("may_grow") else 0
    while requested < most and all(index in finished for index in range(requested)):
        if not sample([finished[index] for index in range(requested)]).is_skewed:
            break
        requested *= 2
    if error := status.get("error"):
        finished = {}  # those that happened not to fail are no fair sample
    kept = tuple(finished[index] for index in sorted(finished) if index < requested)
    notes = tuple(status.get("notes", ()))
    return Statistics(settings, kept, requested, estimator, swept, notes, error, status)
