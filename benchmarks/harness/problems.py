"""Problems and their engines, made by hand as a run would make them. The tests use these too."""

from pathlib import Path
from typing import Any

from tams_hpc.bindings import MPI, Comm
from tams_hpc.config.settings import Settings
from tams_hpc.equations.problem import EquationsProblem
from tams_hpc.loading.keywords import PythonJob
from tams_hpc.problem.plan import Plan
from tams_hpc.problem.problem import Site
from tams_hpc.storage.cache import CacheDir
from tams_hpc.study.realize import Prepared


def settings_for(model: Any, **keys: Any) -> Settings:
    """The checked settings that a model and the keywords of `estimate` make."""
    return PythonJob.of("estimate()", model, keys, {}, {}).expand().points[0]


def site_of(comm: Comm = None, folder: Path | None = None) -> Site:
    return Site(comm or MPI.COMM_SELF, CacheDir(folder))


def problem_of(
    settings: Settings,
    comm: Comm = None,
    folder: Path | None = None,
    compiled: bool = False,
    steady: bool = False,
) -> EquationsProblem:
    """A problem that nothing has checked, by default on one rank."""
    return EquationsProblem(settings, site_of(comm, folder), compiled, steady)


def on_engine(
    settings: Settings, comm: Comm = None, folder: Path | None = None
) -> EquationsProblem:
    """A problem on the engine that its job asks for."""
    return EquationsProblem.on_engine(settings, site_of(comm, folder))


def prepared_for(settings: Settings, comm: Comm = None, folder: Path | None = None) -> Prepared:
    """A checked problem with its plan and its engine. The job must need no pilots."""
    problem = settings.model.kind.set_up(settings, site_of(comm, folder), {})
    return Prepared(problem, *problem.prepared(Plan.asked_by(settings.sampling)))
