"""What a command that takes a job is given, and how its answer or its error gets out."""

import argparse
import ctypes
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..api.job import Job, job_from
from ..errors import InputError
from ..farm.collective import all_or_abort, describe, on_root
from ..farm.mpi import MPI
from ..farm.stop import Stop
from ..loading.jobfile import JobFile
from ..storage.header import digest, is_free
from ..study.progress import Progress
from .answer import Answer


@dataclass
class Context:
    """What a command works with. Its properties are collective over `world` when first used."""

    arguments: argparse.Namespace
    world: MPI.Comm
    progress: Progress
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
            model, overrides = self.job_file.model_name, self.arguments.overrides
            changes = sorted(each for each in overrides if not is_free(each.split("=")[0], model))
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
    context = Context(arguments, world, Progress(silent=world.rank > 0, bar=True), stop)
    said: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            context.progress.say(f"tams: note: {message}")

    warnings.showwarning = show_once
    try:
        with _output_to_stderr(arguments.json), all_or_abort(world):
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
