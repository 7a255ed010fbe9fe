"""tams run"""

from ...errors import InputError
from ...farm.stop import STOPPED
from ...job.study import Launch, Study
from ...results.folder import Folder
from ..answer import Answer
from ..session import Context
from ..summary import as_data, as_text


def execute(context: Context) -> Answer:
    arguments, progress = context.arguments, context.progress
    if arguments.overwrite and arguments.share[1] > 1:
        raise InputError("--overwrite with --share would discard the work of the other tasks")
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
    text = "\n\n".join([*map(as_text, results), f"results: {folder.merged}"])
    return Answer(
        {"results": [as_data(each) for each in results], "folder": str(folder.path)}, text, status
    )
