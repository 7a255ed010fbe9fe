"""The commands and their flags."""

import argparse
import re
from pathlib import Path

from ..loading.examples import job_path

JOB_COMMANDS = {
    "run": "estimate the transition probability; the same command resumes a stopped run",
    "states": "find the steady states A, B and the saddle C",
    "branch": "trace the bifurcation diagram",
    "basis": "compute the basis of the projected engine",
    "path": "find the most likely transition path",
    "slurm": "write a batch script that runs the job as a SLURM array",
    "doctor": "check the installation and, given a job, its model",
}


def parse(argv: list[str]) -> argparse.Namespace:
    """The arguments; those after `--` are left for PETSc, in `petsc_options`."""
    split = argv.index("--") if "--" in argv else len(argv)
    arguments = make_parser().parse_args(argv[:split])
    arguments.petsc_options = argv[split + 1 :]
    return arguments


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tams",
        description="Transition probabilities of large stochastic models.",
        epilog="Exit status: 0 done, 1 failure, 2 bad input, 75 stopped early and can be resumed.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    added = {name: _job_command(commands, name, text) for name, text in JOB_COMMANDS.items()}
    run = added["run"]
    run.add_argument("--overwrite", action="store_true", help="discard the run in the folder first")
    run.add_argument(
        "--walltime",
        type=_seconds,
        metavar="TIME",
        help="save and stop within this time: seconds, or H:MM:SS",
    )
    run.add_argument(
        "--share",
        type=_share,
        default=(0, 1),
        metavar="I/N",
        help="do only share I of N, counted from 0, as an array task does",
    )
    run.add_argument("--no-report", action="store_true", help="do not end by writing the report")
    _folder_command(commands, "status", "show a run's progress and its estimate so far")
    report = _folder_command(commands, "report", "write a run's page, figures and table")
    report.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write them (default: the run's folder)"
    )
    new = commands.add_parser("new", help="write a model file and a job file to start from")
    new.add_argument("name", type=Path, metavar="NAME")
    new.add_argument(
        "--kind",
        choices=("sde", "simulator", "program"),
        default="sde",
        help="an equation (the default), a black box in Python, or an external program",
    )
    examples = commands.add_parser("examples", help="copy the example jobs into a folder")
    examples.add_argument(
        "folder", type=Path, metavar="DIR", nargs="?", default="jobs", help="default: jobs"
    )
    return parser


def _job_command(
    commands: argparse._SubParsersAction, name: str, text: str
) -> argparse.ArgumentParser:
    command: argparse.ArgumentParser = commands.add_parser(
        name, help=text, description=text, epilog="Arguments after -- go to PETSc."
    )
    command.add_argument(
        "job",
        type=job_path,
        metavar="JOB",
        nargs="?" if name == "doctor" else None,
        help="a job file, or the name of an example, such as amoc or double_well",
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        dest="overrides",
        metavar="SECTION.KEY=VALUE",
        help="override a key of the job; may be repeated",
    )
    command.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for the results (default: under results/)",
    )
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument(
        "-n",
        type=_count,
        dest="ranks",
        metavar="RANKS",
        help="how many ranks to launch, if not under mpirun or srun",
    )
    return command


def _folder_command(
    commands: argparse._SubParsersAction, name: str, text: str
) -> argparse.ArgumentParser:
    command: argparse.ArgumentParser = commands.add_parser(name, help=text, description=text)
    command.add_argument("folder", type=Path, metavar="DIR")
    command.add_argument("--json", action="store_true", help="print one JSON object")
    return command


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is no positive whole number")
    return int(text)


def _seconds(text: str) -> float:
    if not re.fullmatch(r"(\d+:){0,2}\d+(\.\d*)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is neither seconds, like 90, nor like 1:30:00")
    return sum(float(part) * 60.0**place for place, part in enumerate(reversed(text.split(":"))))


def _share(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or int(found[1]) >= int(found[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0/8 to 7/8")
    return int(found[1]), int(found[2])
