"""The run that a report is about, and what is drawn from it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..results.realization import TransitionPath
from ..results.statistics import Statistics, sign_of
from ..results.weights import effective_size, resample
from ..storage.folder import Folder
from .labels import setting_text, symbol, with_unit


@dataclass(frozen=True)
class ReportData:
    """The results of a run, one for each point. Kept paths are read from `folder`, if any."""

    folder: Folder | None
    results: Sequence[Statistics]

    @cached_property
    def varied(self) -> list[str]:
        """The swept keys that take more than one value."""
        return [key for key, values in sweep_of(self.results).items() if len(values) > 1]

    @cached_property
    def time_unit(self) -> str | None:
        """The unit of time, or None if the run did not store one, or its points differ."""
        units = {status.get("time_unit") for status in self._statuses}
        return units.pop() if len(units) == 1 else None

    @cached_property
    def labels(self) -> dict[str, str]:
        """What to call each diagnostic, where all points agree on that."""
        first, *others = [status.get("labels", {}) for status in self._statuses] or [{}]
        return {n: str(text) for n, text in first.items() if all(o.get(n) == text for o in others)}

    @cached_property
    def portrayed(self) -> Statistics | None:
        """The point whose states are shown: the first that was set up."""
        return next((each for each in self.results if each.status.get("states")), None)

    @property
    def state_labels(self) -> dict[str, str]:
        status = self.portrayed.status if self.portrayed else {}
        given = (status.get("event") or {}).get("state_labels", {})
        return {name: words for name, words in given.items() if name in status["states"]}

    @cached_property
    def _statuses(self) -> list[Mapping[str, Any]]:
        return [
            each.status for each in self.results if each.realizations or "states" in each.status
        ]

    def in_order(self, diagnostics: Iterable[str]) -> list[str]:
        """The names in the model's own order, which the stored files do not keep."""
        order = self.portrayed.status.get("order", []) if self.portrayed else []
        names = dict.fromkeys(diagnostics)
        return list(dict.fromkeys([*(name for name in order if name in names), *names]))

    def with_unit(self, label: str) -> str:
        return with_unit(label, self.time_unit)

    def moment(self, time: float) -> str:
        return f"{time:g} {self.time_unit or 'time units'}"

    def where(self, result: Statistics) -> str:
        """Words to add if something holds for one point of a sweep, like ", at β = 0.21"."""
        return f", at {self.label(result)}" if self.varied else ""

    def name(self, key: str) -> str:
        """A varied key without its section, unless that tells it from another."""
        names = [each.split(".", 1)[1] for each in self.varied]
        name = names[self.varied.index(key)]
        if (entry := self._entries.get(key)) is not None:
            return _entry_name(key, sweep_of(self.results)[key], entry)
        return symbol(name) if names.count(name) == 1 else key

    def value(self, key: str, swept: Any) -> Any:
        """What stands for a value of a varied key: of a list of numbers, that which varies most."""
        return swept[self._entries[key]] if key in self._entries else swept

    @cached_property
    def _entries(self) -> dict[str, int]:
        """The place of the one entry that tells the lists of a varied key apart, by key."""
        found = {}
        for key in self.varied:
            with suppress(TypeError, ValueError):
                table = np.array(sweep_of(self.results)[key], float)
                entry = int(np.ptp(table, axis=0).argmax())
                if table.ndim == 2 and len(set(table[:, entry])) == len(table):
                    found[key] = entry
        return found

    def label(self, result: Statistics, keys: Iterable[str] | None = None) -> str:
        """What sets a point apart, like "β = 0.21"."""
        keys = self.varied if keys is None else keys
        return ", ".join(
            f"{self.name(key)} = {setting_text(self.value(key, result.swept[key]))}" for key in keys
        )

    @staticmethod
    def has_paths(result: Statistics) -> bool:
        if result.settings["sampling"]["keep_paths"]:
            return result.mean > 0
        return any(each.sample_paths for each in result.realizations)

    def typical_paths(self, result: Statistics, most: int) -> list[TransitionPath]:
        """Kept paths, drawn by weight so that they can be looked at without it; or the samples."""
        if not result.settings["sampling"]["keep_paths"]:
            return [path for each in result.realizations for path in each.sample_paths][:most]
        point_index = next(n for n, each in enumerate(self.results) if each is result)
        drawn, _ = resample([each.hit_weights.sum() for each in result.realizations], most)
        chosen = []
        for number, count in zip(*np.unique(drawn, return_counts=True), strict=True):
            each = result.realizations[number]
            paths = self.folder.paths(point_index, each.index) if self.folder else each.paths
            within, _ = resample([path.weight for path in paths], count)
            chosen += [replace(paths[n], states=None) for n in np.unique(within)]
        return chosen


@dataclass(frozen=True)
class RenderedFigure:
    """A figure's caption, its width in inches, and its file's content by ending."""

    caption: str
    width: float
    images: dict[str, bytes]


def _entry_name(key: str, lists: list[list[float]], entry: int) -> str:
    """A name like "peak β" for the values of a ramp, or else like "depths[2]"."""
    section, name, *part = key.split(".")
    if (
        section == "forcing"
        and part == ["values"]
        and all(max(each) == each[entry] for each in lists)
    ):
        return f"peak {symbol(name)}"
    if section == "forcing" and part == ["times"] and entry == len(lists[0]) - 1:
        return f"end of the {symbol(name)} ramp"
    return f"{'.'.join([symbol(name), *part])}[{entry}]"


def is_complete(results: Sequence[Statistics]) -> bool:
    """Whether every point has either finished or failed."""
    return all(result.error or not result.missing for result in results)


def sweep_of(results: Sequence[Statistics]) -> dict[str, list[Any]]:
    """The job's [sweep] section. Its first key varies slowest."""

    def first_change(key: str) -> int:
        values = [result.swept[key] for result in results]
        return next((n for n, value in enumerate(values) if value != values[0]), len(values))

    keys = sorted(results[0].swept, key=first_change, reverse=True)
    return {key: distinct(result.swept[key] for result in results) for key in keys}


def distinct(values: Iterable[Any]) -> list[Any]:
    """The distinct values in order. A setting may be a list, which cannot go in a set."""
    return list({repr(value): value for value in values}.values())


def has_times(result: Statistics) -> bool:
    """Whether it has transitions, and those at various times."""
    return result.mean > 0 and not result.settings["event"]["at_horizon"]


def curve_levels(result: Statistics, count: int) -> np.ndarray:
    """Even levels from one that nine in ten paths pass to the job's own, if it has a curve."""
    level, sign = result.settings["event"]["level"], sign_of(result)
    peaks = sign * np.concatenate([each.peaks for each in result.realizations])
    weights = np.concatenate([each.peak_weights for each in result.realizations])
    order = np.argsort(peaks)
    place = np.searchsorted(np.cumsum(weights[order]), 0.1 * len(result.realizations))
    return np.linspace(sign * peaks[order][min(place, len(peaks) - 1)], level, count)


def time_quantiles(result: Statistics, shares: Sequence[float]) -> np.ndarray:
    """The times by which these shares of the transitions have happened; NaN with no hits."""
    times, weights = result.pooled_hits()
    if not weights.any():
        return np.full(len(shares), np.nan)
    order = np.argsort(times)
    running = np.cumsum(weights[order])
    return times[order][np.searchsorted(running, np.multiply(shares, running[-1]))]


def time_density(result: Statistics) -> tuple[np.ndarray, np.ndarray]:
    """The density of the transition times in bins, and their edges. It needs a hit.

    The bins leave out at most the first thousandth of the weight, which can reach far back.
    """
    times, weights = result.pooled_hits()
    step, horizon = result.settings["stepping"]["step"], result.settings["event"]["horizon"]
    # Hits fall on steps, so bins that held unequal numbers of steps would show a false ripple.
    last = max(round((times.max() if result.estimator.is_rate else horizon) / step), 1)
    span = last - max(round(time_quantiles(result, [1e-3])[0] / step) - 1, 0)
    width = math.ceil(span / np.clip(np.sqrt(effective_size(weights)), 5, 20))
    edges = np.maximum(last - width * np.arange(math.ceil(span / width), -1, -1), 0) * step
    shares, _ = np.histogram(np.maximum(times - step / 2, 0), edges, weights=weights)
    return shares / weights.sum() / np.diff(edges), edges


def exceedance(result: Statistics, most: int = 200) -> tuple[np.ndarray, np.ndarray]:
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
