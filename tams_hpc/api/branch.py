"""The bifurcation diagram of a job's model."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..equilibria.samples import columns_of
from ..problem.branch import trace_diagram
from ..problem.equations import Equations
from ..report.analyses import draw_diagram
from ..report.figures import for_notebook, save_figure
from ..storage import files
from ..storage.header import to_json
from .datasets import DatasetBuilder
from .result import padded

_NAMES = {"fold": "folds", "hopf": "Hopf points", "branch_point": "branch points"}
_MOST_LISTED = 12


class Branches:
    """The steady states over a range of one parameter. docs/python.md describes the attributes.

    Constructing it traces them, and is collective.
    """

    def __init__(self, problem: Equations) -> None:
        self._diagram = diagram = trace_diagram(problem)
        self._settings = problem.settings.as_tables()
        self._labels, self._unit = dict(problem.own.diagnostic_labels), problem.own.time_unit
        self.parameter, self.range = diagram.parameter, diagram.range
        self.folds, self.hopf, self.branch_points = (np.array(diagram.values(k)) for k in _NAMES)
        self.branches = list(map(columns_of, diagram.branches))
        self.stops = [asdict(stop) for stop in diagram.stops]
        self.warnings = diagram.warnings + [
            f"continuation stopped at {diagram.parameter} = {stop.value:.6g}, "
            f"{diagram.label} = {stop.measure:.4g}: {stop.reason}"
            for stop in diagram.stops
        ]
        self.files: list[Path] = []

    def __repr__(self) -> str:
        (low, high), diagram, count = self.range, self._diagram, len(self.branches)
        noun = "branches" if count > 1 else "branch"
        lines = [
            f"{self.parameter} from {low:g} to {high:g}: {count} {noun}, "
            f"{sum(map(len, diagram.branches))} points"
            + ("; incomplete, see the warnings" if self.stops else "")
        ]
        for kind, name in _NAMES.items():
            digits = 9 - math.floor(math.log10(high - low))  # beyond them lie rounding errors
            values = [f"{round(value, digits) + 0.0:.6g}" for value in diagram.values(kind)]
            if len(values) > _MOST_LISTED:
                values = [f"{len(values)}, from {values[0]} to {values[-1]}"]
            lines.append(f"  {name:<16}{'  '.join(values) or 'none'}")
        return "\n".join(lines)

    def plot(self) -> Any:
        """The diagram as a Matplotlib figure."""
        return for_notebook(draw_diagram(self._diagram))

    def to_xarray(self) -> Any:
        """A dataset of the quantities by "branch" and "point". Shorter branches end in NaN."""
        data, axes, branches = DatasetBuilder(), ("branch", "point"), self.branches
        for key, name, label in (
            ("parameter", self.parameter, self.parameter),
            ("measure", "measure", self._diagram.label),
            ("unstable", "unstable", "eigenvalues with a positive real part"),
        ):
            data.add(name, axes, padded([each[key] for each in branches]), label)
        growth = padded([each["eigenvalues"][:, 0].real for each in branches])
        data.add("growth_rate", axes, growth, f"largest real part (1/{self._unit})")
        rows = [each["diagnostics"] for each in branches]
        series = {name: padded([row[name] for row in rows]) for name in rows[0]}
        data.add_diagnostics(axes, series, self._labels)
        for name, values in self._special.items():
            if len(values):
                data.axis(name, values)
        return data.build()

    @property
    def _special(self) -> dict[str, Any]:
        return {"folds": self.folds, "hopf": self.hopf, "branch_points": self.branch_points}

    def _save(self, folder: Path) -> list[Path]:
        path, diagram = folder / f"branch-{self.parameter}.h5", self._diagram
        texts = {"settings": self._settings, "stops": self.stops, "warnings": diagram.warnings}
        with files.create(path, "diagram") as file:  # docs/numerics.md gives the layout
            file.attrs.update(parameter=self.parameter, range=self.range, measure=diagram.label)
            file.update({name: to_json(value) for name, value in texts.items()} | self._special)
            for number, columns in enumerate(self.branches):
                group = file.create_group(f"branches/{number}")
                named = {f"diagnostics/{key}": x for key, x in columns["diagnostics"].items()}
                named |= {key: x for key, x in columns.items() if key != "diagnostics"}
                group.update(named | {"kind": columns["kind"].tolist()})
        return [path, save_figure(self.plot(), path)]
