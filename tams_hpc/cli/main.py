"""The entry point. It imports nothing heavy until it knows that this process does the work."""

import argparse
import gc
import os
import sys
from importlib import import_module

from ..bindings import MPI, is_installed, missing_bindings, require_posix
from ..errors import TamsError
from ..farm.launcher import (
    UnconnectedError,
    can_connect,
    launcher,
    no_network_if_alone,
    prepare_mpi,
    refuse_unconnected,
    require_connected,
)
from ..farm.stop import Stop
from ..messages import showing_messages
from . import launch, pipes
from .arguments import JOB_COMMANDS, parse

_IF_MEANT = "pass -n 1 to each"


def main() -> None:
    pipes.outlast_readers()
    argv = sys.argv[1:]
    arguments = parse(argv)
    launch.limit_threads()
    try:
        with showing_messages():
            status = _dispatch(arguments, argv)
    except UnconnectedError:
        raise  # one rank has printed it
    except TamsError as error:
        print(f"tams: error: {error}", file=sys.stderr)
        status = error.exit_status
    except KeyboardInterrupt:
        status = 130
    sys.exit(status)


def _dispatch(arguments: argparse.Namespace, argv: list[str]) -> int:
    if arguments.command not in JOB_COMMANDS:
        name = arguments.command
        module = "folder_commands" if name in ("status", "report") else "starters"
        return int(getattr(import_module(f".{module}", __package__), name)(arguments))
    require_posix()
    is_run = arguments.command == "run"
    # Only sampling gains from every core on a small model; `doctor` compares two ranks with one.
    default = {"run": launch.local_cores(), "doctor": 2}.get(arguments.command, 1)
    has_mpi = is_installed("mpi4py") and launch.mpirun_program() is not None
    ranks = launch.ranks_to_start(arguments.ranks, default if has_mpi else 1)
    if ranks > 1 and arguments.command != "slurm":
        if not is_installed("mpi4py"):
            raise TamsError(f"cannot start {ranks} ranks: {missing_bindings()}")
        return launch.relaunch(ranks, argv, resumable=is_run)
    if "TAMS_LAUNCHED_FROM" in os.environ:
        launch.end_with_parent()
    stop = Stop(arguments.walltime if is_run else None)
    if is_run:
        stop.listen()
    gc.disable()  # the modules stay for good, so no collection need ever look at them
    with no_network_if_alone():
        _start_mpi(arguments.petsc_options, apart=arguments.ranks == 1)
    from . import job_commands

    gc.freeze()
    gc.set_threshold(20_000)  # Numba and Matplotlib, which come later, make many small objects
    gc.enable()
    return job_commands.execute(getattr(job_commands, arguments.command), arguments, stop)


def _start_mpi(petsc_options: list[str], apart: bool) -> None:
    """Start PETSc and MPI. Ranks that do not see each other are refused, unless meant `apart`."""
    prepare_mpi(apart)
    started = launcher()
    if started is not None and (started.size or 1) > 1 and not apart and not can_connect():
        refuse_unconnected(started, _IF_MEANT)
    try:
        if is_installed("petsc4py"):
            import petsc4py

            petsc4py.init(["tams", "-no_signal_handler", *petsc_options])
    except (ImportError, RuntimeError) as error:
        raise TamsError(f"{error}; docs/install.md says how to get MPI, PETSc and SLEPc") from None
    if not apart:
        require_connected(MPI.COMM_WORLD.size, _IF_MEANT)
