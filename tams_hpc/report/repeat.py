"""The job file that repeats a stored run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import tomli_w

from ..results.statistics import Statistics
from .data import sweep_of

_ORDER = (
    "model",
    "forcing",
    "sweep",
    "event",
    "stepping",
    "sampling",
    "basis",
    "solver",
    "parallel",
)
_UNUSED = ("branch", "slurm")
_WITHOUT_BASIS = ("auto", "compiled", "petsc")


def job_text(results: Sequence[Statistics]) -> str:
    """Every key, defaults included, but for those whose value follows from a swept one."""
    sweep = sweep_of(results)
    tables: dict[str, dict[str, Any]] = {section: {} for section in _ORDER} | {"sweep": sweep}
    first, *others = (_flat(each.settings) for each in results)
    for section, table in first.items():
        for key in sorted(table, key=lambda key: (key != "name", key)):
            value = table[key]
            is_shared = all(each[section].get(key) == value for each in others)
            is_wanted = section not in _UNUSED and f"{section}.{key}" not in sweep
            if is_shared and is_wanted and _can_be_given(value):
                tables.setdefault(section, {})[key] = value
    if all(each.settings["stepping"]["engine"] in _WITHOUT_BASIS for each in results):
        del tables["basis"]
    return tomli_w.dumps({section: table for section, table in tables.items() if table})


def _flat(settings: Mapping[str, Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """A ramp's times and its values become keys of their own, since one alone may be swept."""
    ramps = settings.get("forcing", {}).items()
    parts = {f"{key}.{name}": value for key, ramp in ramps for name, value in ramp.items()}
    return {**settings, "forcing": parts}


def _can_be_given(value: Any) -> bool:
    """A value that no job file can hold was a default, and will be one again."""
    if isinstance(value, dict | list | tuple):
        return all(map(_can_be_given, value.values() if isinstance(value, dict) else value))
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, str | int)
