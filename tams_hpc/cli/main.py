"""The entry point. It imports nothing heavy until it knows that this process does the work."""

import argparse
import os
import sys
from importlib import import_module

from ..bindings import missing_bindings
from ..errors import TamsError
from ..farm.stop import Stop
from . import launch
from .arguments import JOB_COMMANDS, parse


def main() -> None:
    argv = sys.argv[1:]
    arguments = parse(argv)
    launch.limit_threads()
    try:
        status = _dispatch(arguments, argv)
    except TamsError as error:
        print(f"tams: error: {error}", file=sys.stderr)
        status = error.exit_status
    except KeyboardInterrupt:
        status = 130
    sys.exit(status)


def _dispatch(arguments: argparse.Namespace, argv: list[str]) -> int:
    if arguments.command not in JOB_COMMANDS:
        return int(import_module(f".commands.{arguments.command}", __package__).execute(arguments))
    if missing_bindings():  # here, or every rank would repeat the advice that the import gave
        raise TamsError(f"`tams {arguments.command}` needs MPI, PETSc and SLEPc; see above")
    is_run = arguments.command == "run"
    # Only sampling gains from every core on a small model; `doctor` compares two ranks with one.
    ranks = arguments.ranks or {"run": launch.local_cores(), "doctor": 2}.get(arguments.command, 1)
    if ranks > 1 and arguments.command != "slurm" and not launch.is_launched():
        return launch.relaunch(ranks, argv, resumable=is_run)
    if "TAMS_LAUNCHED_FROM" in os.environ:
        launch.end_with_parent()
    stop = Stop(arguments.walltime if is_run else None)
    if is_run:
        stop.listen()
    try:
        import petsc4py
    except ImportError as error:
        raise TamsError(f"{error}; docs/install.md says how to get MPI, PETSc and SLEPc") from None
    petsc4py.init(["tams", "-no_signal_handler", *arguments.petsc_options])
    from .session import execute

    return execute(arguments, stop)
