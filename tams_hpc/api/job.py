"""Running a job from Python."""

import warnings
from dataclasses import fields
from typing import Any

from mpi4py import MPI

from ..config.jobfile import Job
from ..config.keys import suggest
from ..config.models import ModelChoice
from ..config.settings import SECTIONS, Settings
from ..errors import InputError
from ..farm.collective import all_or_abort
from ..farm.launcher import require_connected
from ..model.contract import Model
from ..results.result import Result
from ..study.progress import Progress
from ..study.study import Launch, Study

_SECTION_OF = {
    key.name: section
    for section in ("event", "stepping", "sampling", "basis", "parallel")
    for key in fields(SECTIONS[section])
}


def estimate(
    model: Model, *, comm: MPI.Comm | None = None, progress: bool = False, **keys: Any
) -> Result:
    """The probability that `model` reaches B within the horizon.

    Collective over `comm`, which defaults to all ranks; each rank gets the whole result.

    Args:
        model: An `SDE`, or any other `Model`.
        progress: Whether to show progress on standard error.
        **keys: The keys of a job file, without their sections; `horizon` and `step` are needed.
            `coordinate` and `score` also take functions, in place of the model's own.
    """
    world = MPI.COMM_WORLD if comm is None else comm
    if world == MPI.COMM_WORLD:
        require_connected(world.size, "pass comm=MPI.COMM_SELF")
    with all_or_abort(world):
        job = Job((settings_for(model, **keys),))
        (result,) = Study(job, world, Launch(Progress(silent=not progress or world.rank > 0))).run()
    if world.rank == 0:
        for line in result.warnings:
            warnings.warn(line, stacklevel=2)
    return result


def settings_for(model: Model, **keys: Any) -> Settings:
    """The checked settings that a model and the keywords of `estimate` make."""
    if not isinstance(model, Model):
        raise InputError(f"the model must be a tams_hpc.SDE or a tams_hpc.Model, not {model!r}")
    functions = {
        role: keys.pop(role) for role in ("coordinate", "score") if callable(keys.get(role))
    }
    tables: dict[str, dict[str, Any]] = {}
    for key, value in keys.items():
        if key not in _SECTION_OF:
            raise InputError(f"estimate() has no key {key!r}; {suggest(key, _SECTION_OF)}")
        tables.setdefault(_SECTION_OF[key], {})[key] = value
    return Settings.check(ModelChoice.from_instance(model, **functions), tables)
