"""Reading a stored run, and reporting on it. Nothing here needs MPI."""

import os
from pathlib import Path

from ..messages import logger
from ..report.writer import Report, write_report
from ..storage.folder import Folder, run_folder
from .result import Results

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
