"""The commands that take a job. Each is the function of its name."""

import shlex
from dataclasses import asdict

from ..api.run import launch
from ..checks.checkup import Checkup
from ..farm.interrupt import exit_at_once
from ..farm.stop import STOPPED
from ..messages import logger
from ..report.summary import as_data, as_text
from ..storage.folder import Folder
from ..study.array import write_array_script
from ..study.study import Launch
from .answer import Answer, fields
from .session import Context


def run(context: Context) -> Answer:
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
