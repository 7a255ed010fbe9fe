"""tams run"""

from ...api.run import launch
from ...farm.interrupt import exit_at_once
from ...farm.stop import STOPPED
from ...messages import logger
from ...report.summary import as_data, as_text
from ...storage.folder import Folder
from ...study.study import Launch
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    """As `Job.run`, but it heeds signals, and leaves the results on the first rank."""
    arguments, progress = context.arguments, context.progress
    with exit_at_once(context.stop, speaks=context.world.rank == 0):
        sweep = context.job_file.expand()
    folder = Folder(context.folder, logger.warning)
    how = Launch(progress, folder, arguments.overwrite, arguments.share, context.stop)
    results, statuses = launch(sweep, context.world, how, report=not arguments.no_report)
    if results.stopped:
        progress.say("stopped early; run the same command again to resume")
    text = "\n\n".join([*map(as_text, results), f"results: {folder.merged}"])
    if results.report:
        text += f"\nreport: {results.report}"
    data = {"results": list(map(as_data, results)), "folder": folder.path, "report": results.report}
    return Answer(data, text, STOPPED if results.stopped else min(statuses, default=0))
