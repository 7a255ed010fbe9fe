"""tams slurm"""

import re
import shlex
import sys
from pathlib import Path

from ...errors import InputError
from ...farm.collective import on_root
from ...farm.slurm import ArrayScript
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    arguments, slurm = context.arguments, context.job_file.job().points[0].slurm
    folder = context.folder.resolve()
    # In a file name pattern, sbatch takes %% for %, and a backslash to turn all patterns off.
    if "\\" in str(folder):
        raise InputError(
            f"SLURM cannot write logs under {folder}; choose a folder with no backslash"
        )
    optional = {
        "partition": slurm.partition,
        "account": slurm.account,
        "mem-per-cpu": slurm.memory_per_cpu,
    }
    directives = [
        "--job-name=" + re.sub(r"\W", "_", arguments.job.stem),
        f"--ntasks={arguments.ranks or slurm.ranks}",
        f"--time={slurm.time}",
        f"--signal=B:USR1@{slurm.signal_seconds}",
        f"--output={str(folder).replace('%', '%%')}/task-%a.log",
        *(f"--{name}={value}" for name, value in optional.items() if value is not None),
        *slurm.options,
    ]
    command = [*slurm.launcher, sys.executable, "-P", "-m", "tams_hpc", "run"]
    command += [str(arguments.job.resolve()), "--out", str(folder)]
    command += [f"--set={override}" for override in arguments.overrides]
    trailing = ["--", *arguments.petsc_options] if arguments.petsc_options else []
    text = ArrayScript(slurm.tasks, directives, slurm.modules, command, trailing).text()
    path = on_root(context.world, lambda: _write_new(folder, text))
    lines = [
        f"wrote {path}",
        f"submit it:  sbatch {shlex.quote(str(path))}",
        f"follow it:  tams status {shlex.quote(str(folder))}",
    ]
    return Answer({"script": str(path)}, "\n".join(lines))


def _write_new(folder: Path, text: str) -> Path:
    """Never over a script that differs, since the user may have edited it."""
    path, number = folder / "array.sbatch", 1
    try:
        while path.exists() and path.read_bytes() != text.encode():
            number += 1
            path = folder / f"array-{number}.sbatch"
        path.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
