"""tams path"""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...analysis.instanton import instantons
from ...analysis.setup import Setup
from ...farm.collective import first_rank_first, on_root
from ...instanton.search import Instanton
from ...report.figures import picture_table, save_figure
from ...report.instanton import noise_picture, path_figure
from ...storage import files
from ...study.context import choose_setup
from ...units.scaled import gather_own
from ..answer import Answer
from ..session import Context

_SNAPSHOTS = 5


def execute(context: Context) -> Answer:
    world, folder, say = context.world, context.folder, context.progress.say
    setup = choose_setup(context.settings, world, folder, say)
    spread = setup.model.comm.size == world.size
    with first_rank_first(MPI.COMM_SELF if spread else world):
        path, *others = instantons(setup)
        series = _series(setup, path)
        if spread or world.rank == 0:
            _write(setup, path, series, folder)
    for note in setup.notes:
        say(f"warning: {note}")
    arrival = float(series["time"][-1])
    data = {
        "noise_norm": path.noise_norm,
        "arrival_time": arrival,
        "alignment": path.alignment,
        "other_routes": [other.noise_norm for other in others],
        "file": str(folder / "path.h5"),
        "warnings": setup.notes,
    }
    lines = [
        f"|z*| = {path.noise_norm:.4f}; it enters B after {arrival:g} {setup.model.time_unit}",
        *(f"another route has |z| = {other.noise_norm:.4f}" for other in others),
        f"path: {folder / 'path.h5'}, drawn in path.png and path_states.png beside it",
    ]
    return Answer(data, "\n".join(lines))


def _series(setup: Setup, path: Instanton) -> dict[str, np.ndarray]:
    """The time, the reaction coordinate and the diagnostics of the kept states."""
    stepper, rows = setup.full_stepper(), []
    coordinate = setup.runner(stepper).coordinate
    for step, state in zip(path.steps, path.states, strict=True):
        stepper.load(stepper.pack(state))
        row = {"time": step * setup.scheme.dt, "coordinate": coordinate.value(stepper)}
        rows.append(setup.model.diagnostics(state) | row)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _write(setup: Setup, path: Instanton, series: dict[str, np.ndarray], folder: Path) -> None:
    """Collective over the model's ranks."""
    model, states = setup.model, []
    for state in path.states:
        whole = gather_own(model, state)
        if model.comm.rank == 0:
            states.append(whole)
    noise = noise_picture(model, path, setup.scheme.dt)

    def write() -> None:
        with files.create(folder / "path.h5", "most likely path") as file:
            file.attrs.update(noise_norm=path.noise_norm, step=setup.scheme.dt)
            file["noise"], file["states"] = path.noise, states
            for name, values in series.items():
                file[f"series/{name}"] = values
        save_figure(path_figure(series, noise, model.time_unit), folder / "path")
        # Even in time, a slow start would fill the row; so space them by the distance covered too.
        covered = np.cumsum([0.0, *np.linalg.norm(np.diff(states, axis=0), axis=1)])
        progress = covered / (covered[-1] or 1.0) + np.linspace(0, 1, len(states))
        shown = np.unique(np.searchsorted(progress, np.linspace(0, progress[-1], _SNAPSHOTS)))
        columns = {
            f"{series['time'][i]:g} {model.time_unit}": model.pictures(states[i]) for i in shown
        }
        save_figure(picture_table(columns), folder / "path_states")

    on_root(model.comm, write)
