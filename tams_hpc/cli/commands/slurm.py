"""tams slurm"""

import shlex

from ...study.array import write_array_script
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    given = context.arguments.ranks, context.arguments.petsc_options
    path = write_array_script(context.job_file, context.folder, context.world, *given)
    lines = [
        f"wrote {path}",
        f"submit it:  sbatch {shlex.quote(str(path))}",
        f"follow it:  tams status {shlex.quote(str(path.parent))}",
    ]
    return Answer({"script": str(path)}, "\n".join(lines))
