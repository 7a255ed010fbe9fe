"""The steady states of a job's model, with their stability."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..checks.model import on_states_file
from ..checks.stability import describe_growth, leading_eigenvalues
from ..equations.findings import PictureMaker
from ..equilibria.newton import is_steady, polish
from ..equilibria.spectrum import unstable
from ..errors import SolverError
from ..model.base import Picture
from ..problem.equations import Equations
from ..problem.states_file import write_states
from ..report.figures import for_notebook, picture_table, save_figure
from .datasets import DatasetBuilder

_SHOWN = 3


@dataclass(repr=False, eq=False)
class States:
    """A, and B and C if the model has them, by name. docs/python.md describes the attributes."""

    eta: float
    time_unit: str
    _labels: dict[str, str]
    vectors: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, dict[str, float]] = field(default_factory=dict)
    pictures: dict[str, dict[str, Picture]] = field(default_factory=dict)
    eigenvalues: dict[str, np.ndarray | None] = field(default_factory=dict)
    nearest_steady: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    _lines: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.vectors[name]

    def __iter__(self) -> Any:
        return iter(self.diagnostics)

    def __repr__(self) -> str:
        return "\n".join([*self._lines, f"eta = {self.eta:.4f}"])

    def plot(self) -> Any:
        """A Matplotlib figure with a column for each state."""
        return for_notebook(picture_table(self.pictures))

    def to_xarray(self) -> Any:
        """The model's pictures and diagnostics, and all unknowns, along the axis "state"."""
        data = DatasetBuilder(eta=self.eta)
        state, rows = data.axis("state", list(self)), self.diagnostics.values()
        series = {name: [row[name] for row in rows] for name in self.diagnostics["A"]}
        data.add_diagnostics([state], series, self._labels)
        data.add_pictures(state, list(self.pictures.values()))
        if self.vectors:
            data.add("vector", [state, "unknown"], list(self.vectors.values()), "all unknowns")
        return data.build()

    def _store(self, problem: Equations, folder: Path) -> list[Path]:
        if problem.settings.states_file is not None:  # which may be this very file
            return []
        write_states(path := folder / "states.h5", problem.own, problem.own_states)
        return [path]

    def _save(self, folder: Path) -> list[Path]:
        return [save_figure(self.plot(), folder / "states.png")]


def states_of(problem: Equations, whole: bool) -> States:
    """Find the states and their leading eigenvalues. Collective."""
    model, is_scaled = problem.system, problem.system.units is not None
    found = States(problem.eta, model.time_unit, dict(model.diagnostic_labels))
    lines, paint = found._lines, PictureMaker(problem, whole)
    for name, state in problem.states.items():
        if whole:
            found.vectors[name] = model.whole(state)
        found.pictures[name] = paint(state)
        found.diagnostics[name] = model.diagnostics(state)
        lines.append(f"{name}  {_numbers(found.diagnostics[name], is_scaled)}")
        if not problem.settings.solver.check_stability:
            found.eigenvalues[name] = None
            continue
        try:
            steady = polish(model, state)
            if not is_steady(model, state):
                found.nearest_steady[name] = nearest = model.diagnostics(steady)
                lines.append(f"   not steady; what follows holds at {_numbers(nearest, is_scaled)}")
            eigenvalues = leading_eigenvalues(problem, name, steady)
        except SolverError as error:
            found.eigenvalues[name] = None
            lines.append(f"   stability not known: {error}")
            continue
        count = max(unstable(eigenvalues), problem.settings.branch.eigenvalues)
        found.eigenvalues[name] = eigenvalues[:count]
        lines += _stability(eigenvalues, model.time_unit)
    found.warnings += [*problem.notes, *on_states_file(problem)]
    return found


def _numbers(diagnostics: dict[str, float], is_scaled: bool) -> str:
    """The diagnostics as text. Among numbers of order one, a tiny one is a rounding error."""
    shown = diagnostics if is_scaled else {k: round(v, 9) + 0.0 for k, v in diagnostics.items()}
    return "  ".join(f"{key} = {value:.6g}" for key, value in shown.items())


def _stability(eigenvalues: np.ndarray, unit: str) -> list[str]:
    verdict = {1: "unstable", 0: "neutral", -1: "stable"}[int(np.sign(eigenvalues[0].real))]
    listed = [
        f"{each.real:+.4g}" + (f" ± {each.imag:.4g}i" if each.imag else "")
        for each in eigenvalues[eigenvalues.imag >= 0][:_SHOWN]
    ]
    return [
        f"   {verdict}: {describe_growth(eigenvalues[0], unit)}",
        f"   leading eigenvalues: {', '.join(listed)}",
    ]
