"""One launch of a job: its sampling, and then its report."""

import shlex
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from ..config.sweep import Sweep
from ..errors import InputError, TamsError
from ..farm.collective import on_root
from ..farm.environment import as_the_user_had_it
from ..farm.mpi import MPI
from ..messages import logger
from ..report.labels import swept_text
from ..report.writer import write_report
from ..results.statistics import Statistics
from ..storage.folder import Folder
from ..study.study import Launch, Study
from .result import Results


def launch(sweep: Sweep, world: MPI.Comm, how: Launch, report: bool) -> tuple[Results, list[int]]:
    """The results as `Study.run` gives them, and the exit status of each point that failed."""
    if how.overwrite and how.share[1] > 1:
        raise InputError("--overwrite with --share would discard the work of the other tasks")
    study = Study(sweep, world, how)
    with as_the_user_had_it() if sweep.points[0].model.is_black_box else nullcontext():
        results = Results(study.run())
    results.stopped = study.stopped
    for point_index, error in study.failures.items() if world.rank == 0 else ():
        logger.error("%s: %s", swept_text(sweep.swept[point_index]), error)
    if report and (folder := how.folder) is not None:
        results.report = on_root(world, lambda: _report(folder, results))
    return results, [error.exit_status for error in study.failures.values()]


def _report(folder: Folder, results: Sequence[Statistics]) -> Path | None:
    """The results are stored by now. Nothing that goes wrong here may keep them from the user."""
    try:
        report = write_report(folder, results)
    except Exception as error:
        cause = error if isinstance(error, TamsError) else f"{type(error).__name__}: {error}"
        command = f"`tams report {shlex.quote(str(folder.path))}`"
        logger.warning("no report: %s. The results are safe, and %s tries again", cause, command)
        return None
    for failure in report.failures:
        logger.warning(failure)
    return report.page
