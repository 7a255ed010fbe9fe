"""A job, and all that can be done with it. The commands call the same."""

import numbers
import os
import platform
import shlex
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ..bindings import MPI, Comm
from ..checks.installation import Checkup
from ..config.keys import brief, plain
from ..config.sweep import Sweep
from ..errors import InputError, TamsError
from ..farm.collective import all_or_abort, first_rank_first, on_root
from ..farm.interrupt import exit_at_once
from ..farm.launcher import require_connected
from ..farm.stop import Stop
from ..loading.examples import job_path
from ..loading.identity import code_digests
from ..loading.jobfile import JobFile
from ..loading.keywords import PythonJob, no_model
from ..messages import logger, saying, showing_messages
from ..model.base import AnyModel
from ..problem.problem import Site
from ..report.data import ReportData
from ..report.filenames import FIGURES
from ..report.labels import swept_text
from ..report.writer import Drawn, draw_figures, write_report
from ..results.statistics import Statistics
from ..storage.cache import CacheDir
from ..storage.folder import Folder
from ..study.slurm import write_array_script
from ..study.study import Launch, Study
from .result import Place, Result, Results, report_on

_MOST_DRAWING, _MOST_SENT = 4, 10_000
"""The ranks that draw a report's figures, and the most realizations that are sent to them."""

if TYPE_CHECKING:  # they import PETSc and Matplotlib, which a run may not need, or only at its end
    from ..problem.equations import Equations
    from .basis import ProjectionBasis
    from .branch import Branches
    from .path import MostLikelyPath
    from .states import States

Source = JobFile | PythonJob
Found = TypeVar("Found", bound=Any)


def estimate(
    model: AnyModel, *, comm: Comm | None = None, progress: bool = False, **keys: Any
) -> Result:
    """The probability that `model` reaches B within the horizon. Nothing is stored.

    Collective over `comm`, which defaults to all ranks; each rank gets the whole result.

    Args:
        model: An `SDE` or any other `Model`, or a `Simulator`.
        progress: Whether to show progress on standard error.
        **keys: The keys of a job file, without their sections; `horizon` and `step` are needed.
            `coordinate` and `score` also take functions, in place of the model's own.
            `forcing` is a dictionary like the section [forcing].
    """
    world = _connected(comm)
    with working(world, progress=progress):
        if not isinstance(model, AnyModel):
            raise no_model(model)
        (result,) = launch(
            PythonJob.of("estimate()", model, keys, {}, {}), world, Launch(bar=progress)
        )
    if world.rank == 0:
        for line in result.warnings:
            warnings.warn(line, stacklevel=2)
    return result


class Job:
    """A model, an event, and how to sample it.

    Every call is collective over `comm`, which defaults to all ranks, and each rank gets the
    whole answer. A method that is given a folder `out` stores there what its command does, and
    uses what it finds there. With none, it stores nothing.

    Args:
        model: As for `estimate`, or a function or class that makes one, or a [model] name.
        parameters: The keys of [model].
        sweep: A list of values for each key to sweep, such as "model.beta".
        **keys: As for `estimate`. `states` and `branch` need no horizon and no step.
    """

    _source: Source

    def __init__(
        self,
        model: AnyModel | Callable[..., Any] | str,
        *,
        parameters: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Any] | None = None,
        comm: Comm | None = None,
        **keys: Any,
    ) -> None:
        self._comm = _connected(comm)
        given = ({} if each is None else each for each in (parameters, sweep))
        self._source = PythonJob.of("Job()", model, keys, *given)
        self._check()

    @classmethod
    def load(
        cls,
        path: Place,
        overrides: Mapping[str, Any] | None = None,
        *,
        comm: Comm | None = None,
    ) -> "Job":
        """The job of a job file, with other values for some keys, such as {"model.beta": 0.21}."""
        world = _connected(comm)
        if not isinstance(overrides, Mapping | None):
            raise InputError(
                f'the overrides must be like {{"model.beta": 0.2}}, not {brief(overrides)}'
            )
        file = on_root(world, lambda: JobFile.read(job_path(os.fspath(path))))
        job = job_from(file.changed(overrides or {}), world)
        job._check()
        return job

    def __repr__(self) -> str:
        return f"<Job: {self._source}>"

    def run(
        self,
        out: Place | None = None,
        *,
        overwrite: bool = False,
        walltime: float | None = None,
        share: tuple[int, int] = (0, 1),
        report: bool = True,
        progress: bool = False,
    ) -> Results:
        """Estimate the probability at each point of the sweep, resuming what `out` holds.

        Args:
            overwrite: Whether to discard the run in `out` first.
            walltime: Save and stop after this many seconds.
            share: (i, n) to do only every n-th realization from the i-th on, as an array task does.
            report: Whether to end by writing the report.
            progress: Whether to show progress on standard error.
        """
        world = self._comm
        _check_launch(out, walltime, share)
        folder = None if out is None else Folder(Path(out), logger.warning)
        with working(world, self._source, progress):
            how = Launch(folder, overwrite, share, Stop(walltime), report, progress)
            results = launch(self._source, world, how)
            if folder is not None:
                results[:] = on_root(world, lambda: Results(folder.results()))
        for result in results if world.rank == 0 else ():
            label = f"{swept_text(result.swept)}: " if result.swept else ""
            for line in result.warnings:
                logger.warning(label + line)
        if results.stopped and world.rank == 0:
            logger.warning("stopped early; run the job again with the same `out` to resume")
        return results

    def states(self, out: Place | None = None, *, whole: bool = True) -> "States":
        """The steady states A, B and C, with their stability.

        Unless `whole`, no rank gets their vectors, and large ones are drawn more coarsely.
        """
        from .states import states_of

        return self._analyse("states", partial(states_of, whole=whole), out, {}, steady=True)

    def branch(self, out: Place | None = None, **keys: Any) -> "Branches":
        """The bifurcation diagram. `keys` are those of [branch]."""
        from .branch import Branches

        return self._analyse("branch", Branches, out, _under("branch", keys), steady=True)

    def path(self, out: Place | None = None, *, whole: bool = True) -> "MostLikelyPath":
        """The most likely path from A to B within the horizon. `whole` is as for `states`."""
        from .path import MostLikelyPath

        def find(problem: "Equations") -> MostLikelyPath:
            is_spread = problem.own.comm.size == self._comm.size
            with first_rank_first(MPI.COMM_SELF if is_spread else self._comm):
                return MostLikelyPath(problem, whole)

        return self._analyse("path", find, out, {}, on_engine=True)

    def basis(
        self, out: Place | None = None, *, vectors: int | None = None, **keys: Any
    ) -> "ProjectionBasis":
        """The basis of the projected engine, with all or the first of its `vectors`.

        `keys` are those of [basis].
        """
        from .basis import ProjectionBasis

        return self._analyse(
            "basis", lambda each: ProjectionBasis(each, vectors), out, _under("basis", keys)
        )

    def doctor(self) -> Checkup:
        """Check the installation and the model."""
        with working(self._comm, self._source):
            return Checkup(self._comm, self._source.expand(sweep=False).points[0])

    def slurm(self, out: Place, **keys: Any) -> Path:
        """Write the batch script of a SLURM array into `out`. `keys` are those of [slurm]."""
        if not isinstance(self._source, JobFile):
            raise InputError(
                "only a job file can be run by the generated array; for a model made in Python, "
                "have task i of n in your own array call job.run(out, share=(i, n))"
            )
        with working(self._comm, self._source):
            file = self._source.changed(_under("slurm", keys))
            return write_array_script(file, Path(out), self._comm)

    def report(self, folder: Place, out: Place | None = None) -> Path:
        """Write the report of the run in `folder` again, there or in `out`, and name its page."""
        with working(self._comm, self._source):
            return on_root(self._comm, lambda: report_on(folder, out).page)

    def _check(self) -> None:
        """Name a mistake now. Each call checks again, since the model's globals may change."""
        with working(self._comm, self._source):
            self._source.expand(steady=True)

    def _analyse(
        self,
        command: str,
        find: Callable[["Equations"], Found],
        out: Place | None,
        changes: Mapping[str, Any],
        steady: bool = False,
        on_engine: bool = False,
    ) -> Found:
        """What `find` makes of the job's one point, with its files written and warnings logged."""
        world, folder, source = self._comm, None if out is None else Path(out), self._source
        with working(world, source):
            kind = source.expand(sweep=False, steady=True).points[0].model.kind
            if not hasattr(kind, "on_engine"):
                raise InputError(
                    f"`{command}` needs the model's equations, but this one offers only its steps; "
                    "it has `run`, `doctor` and `slurm`"
                )
            sweep = _expanded(
                source.changed(changes), world, out is not None, sweep=False, steady=steady
            )
            if folder is not None:
                on_root(world, Folder(folder).require_writable)
            where = sweep.points[0], Site(world, CacheDir(folder))
            problem = kind.on_engine(*where) if on_engine else kind(*where, steady=steady)
            found = find(problem)
            if folder is not None:
                # Vectors are written by all the ranks that share them, and the rest by the first.
                store: Callable[[], list[Path]] = list
                if hasattr(found, "_store"):
                    store = partial(found._store, problem, folder)
                stored = store() if problem.own.comm.size > 1 else on_root(world, store)
                found.files = stored + on_root(world, lambda: found._save(folder))
        for line in found.warnings if world.rank == 0 else ():
            logger.warning(line)
        return found


def job_from(source: Source, comm: Comm) -> Job:
    """A job that nothing has checked yet. The commands check only what they need."""
    job = object.__new__(Job)
    job._source, job._comm = source, comm
    return job


def _connected(comm: Comm | None) -> Comm:
    world = MPI.COMM_WORLD if comm is None else comm
    if world == MPI.COMM_WORLD:
        require_connected(world.size, "pass comm=MPI.COMM_SELF")
    return world


def _under(section: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{section}.{key}": plain(value) for key, value in keys.items()}


def _check_launch(out: Place | None, walltime: Any, share: Any) -> None:
    is_pair = isinstance(share, tuple | list) and len(share) == 2
    if not (
        is_pair and all(isinstance(n, numbers.Integral) for n in share) and 0 <= share[0] < share[1]
    ):
        raise InputError(f"share must be like (0, 8) to (7, 8), not {brief(share)}")
    if walltime is not None and not (isinstance(walltime, numbers.Real) and float(walltime) >= 0):
        raise InputError(f"walltime must be a number of seconds, not {brief(walltime)}")
    if out is None and (walltime is not None or share[1] > 1):
        raise InputError(
            "walltime and share leave work to be done later, so they need a folder `out`"
        )


@contextmanager
def working(world: Comm, source: Source | None = None, progress: bool = False) -> Iterator[None]:
    """The context of every call: no rank hangs, only the first speaks, errors name their line."""
    with (
        all_or_abort(world),
        source.locating() if source else nullcontext(),
        showing_messages() if progress else nullcontext(),
        saying(None if world.rank else ""),
    ):
        yield


def launch(source: Source, world: Comm, how: Launch) -> Results:
    """Run a job, for the command, `Job.run` and `estimate` alike."""
    if how.overwrite and how.share[1] > 1:
        raise InputError("--overwrite with --share would discard the work of the other tasks")
    with exit_at_once(how.stop, speaks=world.rank == 0):
        sweep = _expanded(source, world, how.folder is not None)
    study = Study(sweep, world, how)
    results = Results(study.run())
    results.stopped = study.stopped
    results._exit_status = min((each.exit_status for each in study.failures.values()), default=0)
    for point_index, error in study.failures.items() if world.rank == 0 else ():
        logger.error("%s: %s", swept_text(sweep.swept[point_index]), error)
    if how.report and (folder := how.folder) is not None:
        drawn = _drawn_together(world, folder, results)
        results.report = on_root(world, lambda: _report(folder, results, drawn))
    return results


def _expanded(source: Source, world: Comm, is_stored: bool, **options: bool) -> Sweep:
    """The checked points. If they are to be stored, a model made in Python is digested."""
    sweep = source.expand(**options)
    if not is_stored or sweep.points[0].model.code is None:
        return sweep
    models = [(settings.model.family, settings.stepping.step) for settings in sweep.points]
    codes = on_root(world, lambda: [code_digests(m.describe(), dt) for m, dt in models])
    points = zip(sweep.points, codes, strict=True)
    return replace(
        sweep, points=tuple(replace(s, model=replace(s.model, code=c)) for s, c in points)
    )


def _drawn_together(world: Comm, folder: Folder, results: Sequence[Statistics]) -> Drawn:
    """The figures of a small run, drawn by the first few ranks. They take much of its time."""
    is_small = sum(len(each.realizations) for each in results) <= _MOST_SENT
    # Another node may not see the newest files yet.
    helps = world.bcast(platform.node()) == platform.node() and world.rank < _MOST_DRAWING
    drawn, team = {}, world.Split(int(helps))
    if helps and (given := team.bcast(list(results) if is_small else None)):
        parts = team.allgather(
            draw_figures(ReportData(folder, given), FIGURES[team.rank :: team.size])
        )
        drawn = {name: figure for part in parts for name, figure in part.items()}
    team.Free()
    return drawn


def _report(folder: Folder, results: Sequence[Statistics], drawn: Drawn) -> Path | None:
    """The results are stored by now. Nothing that goes wrong here may keep them from the user."""
    try:
        report = write_report(folder, results, drawn=drawn)
    except Exception as error:
        cause = error if isinstance(error, TamsError) else f"{type(error).__name__}: {error}"
        command = f"`tams report {shlex.quote(str(folder.path))}`"
        logger.warning("no report: %s. The results are safe, and %s tries again", cause, command)
        return None
    for failure in report.failures:
        logger.warning(failure)
    return report.page
