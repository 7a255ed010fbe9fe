"""tams run"""

import shlex
from pathlib import Path

from ...errors import InputError, TamsError
from ...farm.collective import on_root
from ...farm.interrupt import exit_at_once
from ...farm.stop import STOPPED
from ...results.result import Result
from ...storage.folder import Folder
from ...study.study import Launch, Study
from ..answer import Answer
from ..session import Context
from ..summary import as_data, as_text


def execute(context: Context) -> Answer:
    arguments, progress = context.arguments, context.progress
    if arguments.overwrite and arguments.share[1] > 1:
        raise InputError("--overwrite with --share would discard the work of the other tasks")
    with exit_at_once(context.stop, speaks=context.world.rank == 0):
        job = context.job_file.job()
    folder = Folder(context.folder, progress.warn)
    study = Study(
        job,
        context.world,
        Launch(progress, folder, arguments.overwrite, arguments.share, context.stop),
    )
    results = study.run()

    status = min((error.exit_status for error in study.failures.values()), default=0)
    for error in study.failures.values():
        progress.say(f"tams: error: {error}")
    if study.stopped:
        progress.say("stopped early; run the same command again to resume")
        status = STOPPED
    page = None
    if not arguments.no_report:
        page = on_root(context.world, lambda: _report(context, folder, results))
    text = "\n\n".join([*map(as_text, results), f"results: {folder.merged}"])
    data = {"results": [as_data(each) for each in results], "folder": folder.path, "report": page}
    return Answer(data, text + f"\nreport: {page}" * bool(page), status)


def _report(context: Context, folder: Folder, results: list[Result]) -> Path | None:
    """The results are stored by now. Nothing that goes wrong here may keep them from the user."""
    try:
        from ...report.writer import write_report

        report = write_report(folder, results)
    except Exception as error:
        cause = error if isinstance(error, TamsError) else f"{type(error).__name__}: {error}"
        context.progress.warn(
            f"no report: {cause}. The results are safe, and "
            f"`tams report {shlex.quote(str(folder.path))}` tries again"
        )
        return None
    for failure in report.failures:
        context.progress.warn(failure)
    return report.page
