"""The run that a report is about, and what is drawn from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..results.advice import effective_size, pooled_hits
from ..results.realization import TransitionPath
from ..results.result import Result
from ..storage.folder import Folder
from .labels import setting_text, symbol


@dataclass(frozen=True)
class ReportData:
    """`results` has an entry for each point of the folder, and needs no paths."""

    folder: Folder
    results: list[Result]

    @cached_property
    def varied(self) -> list[str]:
        """The swept keys that take more than one value."""
        return [key for key, values in sweep_of(self.results).items() if len(values) > 1]

    @cached_property
    def time_unit(self) -> str | None:
        """None if the run did not store one, or its points differ."""
        units = {status.get("time_unit") for status in self._statuses}
        return units.pop() if len(units) == 1 else None

    def diagnostic_label(self, name: str) -> str:
        labels = {status.get("labels", {}).get(name, name) for status in self._statuses}
        return str(labels.pop()) if len(labels) == 1 else name

    @cached_property
    def _statuses(self) -> list[dict[str, Any]]:
        return [self.folder.status(n) for n, each in enumerate(self.results) if each.realizations]

    def name(self, key: str) -> str:
        """A varied key without its section, unless that tells it from another."""
        names = [each.split(".", 1)[1] for each in self.varied]
        name = names[self.varied.index(key)]
        return symbol(name) if names.count(name) == 1 else key

    def label(self, result: Result, keys: Iterable[str] | None = None) -> str:
        """What sets a point apart, like "β = 0.21"."""
        keys = self.varied if keys is None else keys
        return ", ".join(f"{self.name(key)} = {setting_text(result.swept[key])}" for key in keys)

    def typical_paths(self, result: Result, most: int) -> list[TransitionPath]:
        """Kept paths, drawn by weight, so that they can be looked at without their weights."""
        point_index = next(n for n, each in enumerate(self.results) if each is result)
        shares = [each.hit_weights.sum() for each in result.realizations]
        chosen = []
        for number, count in zip(*_systematic(shares, most), strict=True):
            paths = self.folder.paths(point_index, result.realizations[number].index)
            for drawn in _systematic([path.weight for path in paths], count)[0]:
                path = paths[drawn]
                chosen.append(TransitionPath(path.weight, path.time, path.diagnostics))
        return chosen


def is_complete(results: list[Result]) -> bool:
    """Whether every point has either finished or failed."""
    return all(result.error or not result.missing for result in results)


def sweep_of(results: list[Result]) -> dict[str, list[Any]]:
    """The job's [sweep] section. Its first key varies slowest."""

    def first_change(key: str) -> int:
        values = [result.swept[key] for result in results]
        return next((n for n, value in enumerate(values) if value != values[0]), len(values))

    keys = sorted(results[0].swept, key=first_change, reverse=True)
    return {key: distinct(result.swept[key] for result in results) for key in keys}


def distinct(values: Iterable[Any]) -> list[Any]:
    """In order. A setting may be a list, which cannot go in a set."""
    return list({repr(value): value for value in values}.values())


def time_quantiles(result: Result, shares: Sequence[float]) -> np.ndarray:
    """The times by which these shares of the transitions have happened; NaN with no hits."""
    times, weights = pooled_hits(result)
    if not weights.any():
        return np.full(len(shares), np.nan)
    order = np.argsort(times)
    running = np.cumsum(weights[order])
    return times[order][np.searchsorted(running, np.multiply(shares, running[-1]))]


def time_density(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The density of the transition times in bins, and their edges. It needs a hit.

    The bins leave out at most the first thousandth of the weight, which can reach far back.
    """
    times, weights = pooled_hits(result)
    step, horizon = result.settings["stepping"]["step"], result.settings["event"]["horizon"]
    # Hits fall on steps, so bins that held unequal numbers of steps would show a false ripple.
    last = max(round((times.max() if result.method == "ams" else horizon) / step), 1)
    span = last - max(round(time_quantiles(result, [1e-3])[0] / step) - 1, 0)
    width = math.ceil(span / np.clip(np.sqrt(effective_size(weights)), 5, 20))
    edges = np.maximum(last - width * np.arange(math.ceil(span / width), -1, -1), 0) * step
    shares, _ = np.histogram(np.maximum(times - step / 2, 0), edges, weights=weights)
    return shares / weights.sum() / np.diff(edges), edges


def exceedance(result: Result, most: int = 200) -> tuple[np.ndarray, np.ndarray]:
    """Levels, and the mean over all realizations of the weight that is left above each.

    A realization that has ended keeps its last weight, which is zero if it died out. One that hit
    the iteration cap says nothing of higher levels, so the curve ends there.
    """
    pooled = np.concatenate([each.levels for each in result.realizations])
    top = min((each.levels[-1] for each in result.realizations if each.capped), default=np.inf)
    pooled = pooled[np.isfinite(pooled) & (pooled <= top)]
    if not len(pooled):
        return pooled, pooled
    even = np.linspace(pooled.min(), pooled.max(), most // 2)
    levels = np.union1d(even, np.quantile(pooled, np.linspace(0, 1, most // 2)))
    total = np.zeros(len(levels))
    for each in result.realizations:
        total += np.append(1.0, each.weights)[np.searchsorted(each.levels, levels, side="right")]
    return levels, total / len(result.realizations)


def _systematic(weights: Sequence[float], count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` evenly spaced draws by weight: which were drawn, and how often."""
    running = np.cumsum(weights)
    if not len(running) or not running[-1] > 0:
        return np.empty(0, int), np.empty(0, int)
    drawn = np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
    return np.unique(drawn, return_counts=True)
