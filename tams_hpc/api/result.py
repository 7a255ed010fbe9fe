"""The results of a run, as a script gets or loads them. Nothing here needs MPI."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..messages import logger
from ..report.data import ReportData, curve_levels, sweep_of
from ..report.filenames import FIGURES
from ..report.labels import setting_text, swept_text
from ..report.writer import Report, write_report
from ..results.advice import warnings_of
from ..results.statistics import Statistics, has_curve
from ..storage.folder import Folder, run_folder
from .datasets import DatasetBuilder

_NUMBERS = {
    "mean": "probability of reaching B within the horizon",
    "standard_error": "standard error of the probability",
    "relative_error": "standard error over the probability",
    "rate": "rate of tipping",
    "rate_error": "standard error of the rate",
    "sigma0": "compensated variance",
    "extinct": "realizations that died out",
}
_MOMENTS = 50


class Result(Statistics):
    """The realizations at one parameter point, and their statistics.

    A statistic that the realizations at hand do not determine is NaN.
    """

    @classmethod
    def _of(cls, statistics: Statistics) -> Self:
        return cls(**{each.name: getattr(statistics, each.name) for each in fields(Statistics)})

    @property
    def warnings(self) -> list[str]:
        """Advice on the cost and the precision, and on what the result leaves out."""
        return warnings_of(self)

    def plot(self, figure: str | None = None) -> Any:
        """A Matplotlib figure of the report, by its name; by default the transition times."""
        return _plot([self], figure)

    def to_xarray(self) -> Any:
        """The statistics, the probability for other horizons and levels, and the kept paths."""
        unit = self.status.get("time_unit", "time units")
        horizon = self.settings["event"]["horizon"]
        data = DatasetBuilder(
            model=self.settings["model"]["name"],
            method=self.method,
            engine=self.engine,
            horizon=horizon,
            level=self.settings["event"]["level"],
            warnings="\n".join(self.warnings) or None,
        )
        _add_numbers(data, [self], (), ())
        numbers = np.array([each.index for each in self.realizations], int)
        data.add("estimates", [data.axis("realization", numbers)], self.estimates)
        first = horizon if self.settings["event"]["at_horizon"] else 0.0
        moments = np.unique(np.linspace(first, horizon, _MOMENTS + 1))
        time = data.axis("time", moments, f"time ({unit})")
        means, errors = self.probability_by(moments)
        data.add("probability_by", [time], means, "probability of having reached B")
        data.add("probability_by_error", [time], errors, "its standard error")
        if has_curve(self):
            levels = np.unique(curve_levels(self, _MOMENTS + 1))
            axis = data.axis("threshold", levels, "level of the reaction coordinate")
            curves = {"probability_above": "probability of passing the level"}
            curves |= {} if self.lacks_rate else {"return_time": f"return time ({unit})"}
            for name, label in curves.items():
                values, errors = getattr(self, name)(levels)
                data.add(name, [axis], values, label)
                data.add(f"{name}_error", [axis], errors, "its standard error")
        if paths := self.paths:
            axes = "path", "path_point"
            data.add("path_weight", axes[:1], [path.weight for path in paths])
            data.add("path_time", axes, padded([path.time for path in paths]), f"time ({unit})")
            series = {
                n: padded([path.diagnostics[n] for path in paths]) for n in paths[0].diagnostics
            }
            data.add_diagnostics(axes, series, self.status.get("labels", {}))
            if states := [path.states for path in paths if path.states is not None]:
                data.add("vector", [*axes, "unknown"], padded(states), "all unknowns")
        return data.build()

    def __repr__(self) -> str:
        low, high = self.interval
        if not self.realizations:
            parts = [f"failed: {self.error}" if self.error else "no realization has finished"]
        elif self.estimator.is_rate and np.isnan(self.mean):
            shortest, longest = self.mean_first_passage_interval
            time = f"mean first passage time {self.mean_first_passage_time:.4g}"
            parts = [f"{time}, 95% in [{shortest:.3g}, {longest:.3g}]", "no probability"]
        elif self.missing:
            parts = [f"{self.mean:.4g} so far"]
        elif self.lacks_error_bar:
            parts = [f"probability > {low:.2g} at 95%", f"the sample's mean is {self.mean:.2g}"]
        elif self.mean == 0:
            parts = [f"no hits; probability < {high:.2g} at 95%"]
        else:
            parts = [f"{self.mean:.4g} ± {self.standard_error:.2g}, 95% in [{low:.3g}, {high:.3g}]"]
        if self.realizations and self.missing:
            parts.append(f"only {len(self.realizations)} of {self.requested} realizations")
        swept = swept_text(self.swept)
        return f"<Result{f' at {swept}' if swept else ''}: {'; '.join(parts)}>"


class Results(list[Result]):
    """A `Result` for each parameter point of a run.

    Attributes:
        stopped: Whether the launch that gave them stopped early, and left work to resume.
        report: The page that it wrote, if any.
    """

    def __init__(self, results: Iterable[Statistics] = ()) -> None:
        super().__init__(map(Result._of, results))
        self.stopped, self._exit_status = False, 0
        self.report: Path | None = None

    def __repr__(self) -> str:
        return "[" + ",\n ".join(map(repr, self)) + "]"

    def plot(self, figure: str | None = None) -> Any:
        """A figure of the report; by default the probability against the swept parameter."""
        return _plot(self, figure)

    def to_xarray(self) -> Any:
        """The statistics of all points, with an axis for each swept key."""
        sweep, data = sweep_of(self), DatasetBuilder(model=self[0].settings["model"]["name"])
        axes = []
        for key, values in sweep.items():
            is_numeric = all(isinstance(each, int | float) for each in values)
            shown = values if is_numeric else list(map(setting_text, values))
            axes.append(data.axis(key.split(".", 1)[1], shown, key))
        _add_numbers(data, self, axes, shape := [len(values) for values in sweep.values()])
        texts = {"warnings": ["\n".join(each.warnings) for each in self]}
        texts["error"] = [each.error or "" for each in self]
        for name, each in texts.items():
            data.add(name, axes, np.reshape(each, shape))
        return data.build()


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays of unequal lengths as one, filled up with NaN."""
    table = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), np.nan)
    for out, row in zip(table, rows, strict=True):
        out[: len(row)] = row
    return table


def _add_numbers(
    data: DatasetBuilder, results: Sequence[Result], axes: Sequence[str], shape: Sequence[int]
) -> None:
    for name, label in _NUMBERS.items():
        values = np.reshape([getattr(each, name) for each in results], shape)
        data.add("probability" if name == "mean" else name, axes, values, label)
    lows, highs = np.transpose([each.interval for each in results])
    for name, ends in ("low", lows), ("high", highs):
        data.add(f"interval_{name}", axes, ends.reshape(shape), f"{name} end of the 95% interval")
    data.add("finished", axes, np.reshape([len(each.realizations) for each in results], shape))


def _plot(results: Sequence[Result], wanted: str | None) -> Any:
    from ..report.charts import draw  # here, since Matplotlib takes a second to import
    from ..report.figures import for_notebook

    if wanted not in (None, *FIGURES):
        raise InputError(f"there is no figure {wanted!r}; choose from {', '.join(FIGURES)}")
    data = ReportData(None, results)
    for name in (
        [wanted] if wanted else ["probability", "times", "return_times", "levels", "states"]
    ):
        if chart := draw(data, name):
            return for_notebook(chart[0])
    others = ", ".join(name for name in FIGURES if draw(data, name)) or "none"
    raise InputError(f"this run has nothing to show in that figure; it has: {others}")


Place = str | os.PathLike[str]


def load(folder: Place) -> Results:
    """The results in a run's folder so far, one for each parameter point."""
    return Results(Folder(run_folder(Path(folder))).results())


def progress_of(folder: Place) -> tuple[Results, list[list[int]]]:
    """The results without their paths, and each point's realizations that have a checkpoint."""
    stored = Folder(run_folder(Path(folder)), logger.warning)
    results = Results(stored.results(paths=False))
    begun = [set(stored.checkpointed(n)) & set(each.missing) for n, each in enumerate(results)]
    return results, list(map(sorted, begun))


def report_on(folder: Place, out: Place | None = None) -> Report:
    """Write the report of a stored run, in `out` or in its own folder."""
    stored = Folder(run_folder(Path(folder)), logger.warning)
    report = write_report(stored, out=None if out is None else Path(out))
    for failure in report.failures:
        logger.warning(failure)
    return report
