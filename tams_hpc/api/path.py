"""The most likely transition path of a job."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..checks.model import checked_job
from ..equations.findings import PictureMaker, noise_picture, series_of, snapshots
from ..guidance.routes import instantons
from ..problem.cache import created, write_vectors
from ..problem.equations import Equations
from ..report.analyses import path_figure
from ..report.figures import for_notebook, picture_table, save_figure
from ..storage import files
from .datasets import DatasetBuilder


class MostLikelyPath:
    """The instanton, from A to its entry into B. docs/python.md describes the attributes.

    Constructing it finds the path, and is collective.
    """

    def __init__(self, problem: Equations, whole: bool) -> None:
        problem = checked_job(problem, problem.full_stepper())
        model, (path, *others) = problem.system, instantons(problem)
        self.diagnostics = series_of(problem, path)
        self.time = self.diagnostics.pop("time")
        self.coordinate = self.diagnostics.pop("coordinate")
        self.states = np.array([model.whole(state) for state in path.states if whole])
        self.pictures = list(map(PictureMaker(problem, whole), path.states))
        self._spread = path.states
        self.noise, self.noise_norm, self.alignment = path.noise, path.noise_norm, path.alignment
        self.arrival_time, self.time_unit = float(self.time[-1]), model.time_unit
        self.other_routes = [other.noise_norm for other in others]
        self.warnings, self.files = problem.notes, list[Path]()
        self._noise_picture, self._shown = noise_picture(problem, path), snapshots(path)
        self._labels, self._dt = dict(model.diagnostic_labels), problem.scheme.dt

    def __repr__(self) -> str:
        arrival = f"it enters B after {self.arrival_time:g} {self.time_unit}"
        others = (f"another route has |z| = {norm:.4f}" for norm in self.other_routes)
        return "\n".join([f"|z*| = {self.noise_norm:.4f}; {arrival}", *others])

    def plot(self) -> Any:
        """A Matplotlib figure of the noise, the diagnostics and the coordinate over time."""
        figure = path_figure(self._series, self._noise_picture, self.time_unit, self._labels)
        return for_notebook(figure)

    def plot_states(self) -> Any:
        """A Matplotlib figure of a few states along the path."""
        columns = {f"{self.time[n]:g} {self.time_unit}": self.pictures[n] for n in self._shown}
        return for_notebook(picture_table(columns))

    def to_xarray(self) -> Any:
        """The model's pictures and diagnostics, all unknowns and the noise, over time."""
        data = DatasetBuilder(noise_norm=self.noise_norm, alignment=self.alignment)
        time = data.axis("time", self.time, f"time ({self.time_unit})")
        data.add("coordinate", [time], self.coordinate, "reaction coordinate")
        data.add_diagnostics([time], self.diagnostics, self._labels)
        data.add_pictures(time, self.pictures)
        if len(self.states):
            data.add("vector", [time, "unknown"], self.states, "all unknowns")
        starts = self._dt * np.arange(len(self.noise))
        step = data.axis("noise_time", starts, f"start of the step ({self.time_unit})")
        data.add("noise", [step, "wiener_process"], self.noise, "standard normals z*")
        return data.build()

    @property
    def _series(self) -> dict[str, np.ndarray]:
        return self.diagnostics | {"time": self.time, "coordinate": self.coordinate}

    def _store(self, problem: Equations, folder: Path) -> list[Path]:
        model, path = problem.system, folder / "path.h5"
        shape = len(self._spread), self._spread[0].getSize()
        with created(model.comm, partial(files.create, path, "most likely path")) as file:
            if file is not None:  # docs/methods.md gives the layout
                file.attrs.update(noise_norm=np.linalg.norm(self.noise), step=self._dt)
                file.update({f"series/{name}": values for name, values in self._series.items()})
                file["noise"] = self.noise
            write_vectors(file, "states", model, map(model.to_user, self._spread), shape)
        return [path]

    def _save(self, folder: Path) -> list[Path]:
        figures = (self.plot(), folder / "path.h5"), (self.plot_states(), folder / "path_states")
        return [save_figure(*each) for each in figures]
