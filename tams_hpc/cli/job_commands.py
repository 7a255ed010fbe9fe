"""The commands that take a job, and how their answers and errors get out."""

import argparse
import ctypes
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

from ..api.job import Job, job_from, launch, working
from ..bindings import MPI, Comm
from ..checks.installation import Checkup
from ..errors import InputError
from ..farm.collective import describe, on_root
from ..farm.stop import STOPPED, Stop
from ..loading.jobfile import JobFile
from ..loading.models import free_keys_of
from ..messages import logger, say
from ..report.summary import as_data, as_text
from ..storage.folder import Folder
from ..storage.header import digest, is_free
from ..study.slurm import write_array_script
from ..study.study import Launch
from .answer import Answer, fields


@dataclass
class Context:
    """What a command works with. Its properties are collective over `world` when first used."""

    arguments: argparse.Namespace
    world: Comm
    stop: Stop

    @cached_property
    def job_file(self) -> JobFile:
        arguments = self.arguments
        return on_root(self.world, lambda: JobFile.read(arguments.job, arguments.overrides))

    @property
    def job(self) -> Job:
        return job_from(self.job_file, self.world)

    @cached_property
    def folder(self) -> Path:
        """`--out`, or a folder named after the job and the overrides that change its results."""
        path = self.arguments.out
        if path is None:
            free, overrides = free_keys_of(self.job_file.model_name), self.arguments.overrides
            changes = sorted(each for each in overrides if not is_free(each.split("=")[0], free))
            name = "".join(
                "," + re.sub(r"[^\w.=+-]", "_", each.split(".", 1)[-1]) for each in changes
            )
            path = Path(
                "results",
                self.arguments.job.stem + (name if len(name) < 80 else f",{digest(changes)}"),
            )
        return Path(path)


def execute(command: Callable[[Context], Answer], arguments: argparse.Namespace, stop: Stop) -> int:
    """Run a command on this rank, and return the exit status. Only the first rank prints."""
    world = MPI.COMM_WORLD
    context = Context(arguments, world, stop)
    said: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            if world.rank == 0:
                logger.info(f"tams: note: {message}")

    warnings.showwarning = show_once
    try:
        with _output_to_stderr(arguments.json), working(world):
            answer = _answer(command, context)
    except Exception as error:
        answer = Answer({}, "", getattr(error, "exit_status", 1))
        if world.rank == 0:
            print(describe(error), file=sys.stderr, flush=True)
    else:
        if world.rank == 0:
            answer.show(arguments.json)
    # mpirun ends all ranks as soon as one exits with an error.
    world.Barrier()
    if arguments.json:
        os.dup2(2, 1)  # PETSc's -log_view prints at exit
    return answer.status


def _answer(command: Callable[[Context], Answer], context: Context) -> Answer:
    arguments, size = context.arguments, context.world.size
    if arguments.ranks not in (None, size) and arguments.command != "slurm":
        raise InputError(f"-n {arguments.ranks} does not match the {size} ranks that were started")
    if arguments.job is None:
        return command(context)
    with context.job_file.locating():
        return command(context)


@contextmanager
def _output_to_stderr(wanted: bool) -> Iterator[None]:
    """Keep standard output for the JSON object, whatever PETSc or a model prints."""
    if not wanted:
        yield
        return
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def run(context: Context) -> Answer:
    """Run a job like `Job.run`, but heed signals, and leave the results on the first rank."""
    arguments, folder = context.arguments, Folder(context.folder, logger.warning)
    how = Launch(
        folder,
        arguments.overwrite,
        arguments.share,
        context.stop,
        not arguments.no_report,
        bar=True,
    )
    results = launch(context.job_file, context.world, how)
    if results.stopped:
        say("stopped early; run the same command again to resume")
    text = "\n\n".join([*map(as_text, results), f"results: {folder.merged}"])
    if results.report:
        text += f"\nreport: {results.report}"
    data = {"results": list(map(as_data, results)), "folder": folder.path, "report": results.report}
    return Answer(data, text, STOPPED if results.stopped else results._exit_status)


def states(context: Context) -> Answer:
    states = context.job.states(context.folder, whole=False)
    *stored, figure = states.files
    eigenvalues = {
        name: None if found is None else [[each.real, each.imag] for each in found]
        for name, found in states.eigenvalues.items()
    }
    data = {"states": states.diagnostics, "eigenvalues": eigenvalues, "figure": figure}
    data |= fields(states, "nearest_steady eta") | {"file": stored[0] if stored else None}
    lines = [str(states), *(f"states: {path}" for path in stored), f"figure: {figure}"]
    return Answer(data, "\n".join(lines))


def branch(context: Context) -> Answer:
    diagram = context.job.branch(context.folder)
    path, figure = diagram.files
    data = fields(diagram, "parameter range folds hopf branch_points stops warnings")
    text = f"{diagram}\nresults: {path}\nfigure: {figure}"
    return Answer(data | {"file": path, "figure": figure}, text)


def path(context: Context) -> Answer:
    found = context.job.path(context.folder, whole=False)
    data = fields(found, "noise_norm arrival_time alignment other_routes warnings")
    text = f"{found}\npath: {found.files[0]}, drawn in path.png and path_states.png beside it"
    return Answer(data | {"file": found.files[0]}, text)


def basis(context: Context) -> Answer:
    basis = context.job.basis(context.folder, vectors=0)
    data = fields(basis, "rank residuals discounts tipping_ratio variances check warnings")
    lines = [str(basis), *(f"warning: {note}" for note in basis.warnings)]
    lines.append("figures: " + ", ".join(map(str, basis.files)))
    return Answer(data | {"figures": basis.files}, "\n".join(lines))


def doctor(context: Context) -> Answer:
    has_job = context.arguments.job is not None
    checkup = context.job.doctor() if has_job else Checkup(context.world, None)
    data = {"passed": checkup.passed, "checks": [asdict(check) for check in checkup.checks]}
    return Answer(data, str(checkup), checkup.exit_status)


def slurm(context: Context) -> Answer:
    given = context.arguments.ranks, context.arguments.petsc_options
    path = write_array_script(context.job_file, context.folder, context.world, *given)
    lines = [
        f"wrote {path}",
        f"submit it:  sbatch {shlex.quote(str(path))}",
        f"follow it:  tams status {shlex.quote(str(path.parent))}",
    ]
    return Answer({"script": str(path)}, "\n".join(lines))
