"""What earlier releases stored, in today's form. Every reader of such files passes through here.

The parts of a run that need the live model are in `problem/adoption.py`.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..results.realization import Estimator

_LATER_KEYS = {
    "event.direction": "above",
    "event.average_over": None,
    "event.at_horizon": False,
    "stepping.noise_correlation_time": 0.0,
    "stepping.perturb": "all",
    "sampling.full_lines": 0,
}
"""Keys that a stored run may lack, with the values that it was made with."""

_ESTIMATORS = {
    "tams": Estimator("TAMS", is_steered=True),
    "gpa": Estimator("GPA", is_steered=True),
    "monte_carlo": Estimator("Monte Carlo", is_binomial=True),
    "importance": Estimator("importance sampling", is_tilted=True),
    "ams": Estimator("AMS", is_rate=True),
}
"""Format version 1 stores only the name of a run's method."""


def migrated_header(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Header`. Version 1 has no fingerprints, and version 2 no name of the run."""
    header = {"fingerprints": [{}] * len(stored["settings"]), "run": "", **stored}
    if "estimators" not in stored:
        # Version 1 may also hold the address of an object among a model's defaults.
        header["settings"] = json.loads(
            re.sub(" at 0x[0-9a-f]{6,}", "", json.dumps(stored["settings"]))
        )
        methods = (tables["sampling"]["method"] for tables in stored["settings"])
        header["estimators"] = [vars(_ESTIMATORS[method]) for method in methods]
    for tables in header["settings"]:
        tables.setdefault("forcing", {})
        for name, value in _LATER_KEYS.items():
            section, key = name.split(".")
            tables[section].setdefault(key, value)
    return header


def migrated_choice(status: Mapping[str, Any], asked: Mapping[str, Any]) -> dict[str, Any]:
    """The stored choice of a point whose sampling has begun, and whose job has `asked` for one.

    Version 1 stored no choice, and guided by one path alone. Version 2 did not check its choice.
    """
    return {"standing": "begun", **status.get("choice", {**asked, "follows_one_path": True})}


def migrated_checkpoint(snapshot: dict[str, Any]) -> dict[str, Any]:
    """A sampler's snapshot. Version 1 lacks the margins of the misses, for which NaN stands."""
    unknown = np.full(1, np.nan)
    margins = np.full(len(snapshot.get("live", ())), np.nan)
    return {"margins": margins, "retired": unknown, "retired_weights": unknown} | snapshot
