"""The batch script that runs a job file as a SLURM array."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

from ..config.keys import require
from ..config.settings import Settings
from ..config.slurm import Slurm
from ..errors import InputError
from ..farm import library, site
from ..farm.collective import on_root
from ..farm.mpi import MPI
from ..farm.slurm import ArrayScript, placement
from ..loading.jobfile import JobFile
from ..problem.problem import DEFAULT_GROUP
from ..storage import atomic, retries
from ..storage.folder import Folder

_PLACING_OPTIONS = ("nodes", "nodelist", "nodefile", "ntasks", "ntasks-per-node", "spread-job")
"""With any of these options of sbatch, the user has decided where the ranks go."""


def write_array_script(
    file: JobFile,
    folder: Path,
    world: MPI.Comm,
    ranks: int | None = None,
    petsc_options: Sequence[str] = (),
) -> Path:
    """Write it into the run's `folder`. `ranks` replaces the job's count for each task."""
    settings = file.expand().points[0]
    slurm, ranks = settings.slurm, ranks or settings.slurm.ranks
    on_root(world, lambda: _check_limits(slurm))
    on_root(world, Folder(folder).require_writable)
    folder = folder.resolve()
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
        "--job-name=" + re.sub(r"\W", "_", file.path.stem),
        f"--ntasks={ranks}",
        *on_root(world, lambda: _placement(settings, ranks)),
        f"--time={slurm.time}",
        f"--signal=B:USR1@{slurm.signal_seconds}",
        f"--output={str(folder).replace('%', '%%')}/task-%a.log",
        *(f"--{name}={value}" for name, value in optional.items() if value is not None),
        *slurm.options,
    ]
    command = [*slurm.launcher, sys.executable, "-P", "-m", "tams_hpc", "run"]
    command += [str(file.path.resolve()), "--out", str(folder)]
    command += [f"--set={override}" for override in file.overrides]
    trailing = ["--", *petsc_options] if petsc_options else []
    plugins = library.likely_protocols() if slurm.needs_plugin else None
    text = ArrayScript(
        slurm.tasks, directives, slurm.modules, command, trailing, plugins, str(folder)
    ).text()
    return on_root(world, lambda: _write_new(folder, text))


def _check_limits(slurm: Slurm) -> None:
    """Refuse what sbatch would. Other commands take such a job, since they ignore [slurm]."""
    longest, seconds = site.LONGEST_SIGNAL_SECONDS, slurm.signal_seconds
    rule = f"at most {longest}, which is SLURM's limit"
    require(seconds <= longest, "slurm", "signal_seconds", rule, seconds)
    largest, whose = site.largest_array(), "the largest array that this cluster takes"
    if largest is None:
        largest, whose = site.DEFAULT_ARRAY_SIZE, "SLURM's default; `scontrol` named no other here"
    if slurm.tasks > largest and slurm.option("array") is None:
        raise InputError(
            f"[slurm] tasks must be at most {largest} ({whose}), not {slurm.tasks}; fewer tasks "
            "do the same realizations, and more ranks in each do them as soon",
            key="slurm.tasks",
        )


def _placement(settings: Settings, ranks: int) -> list[str]:
    slurm = settings.slurm
    if any(slurm.option(name) is not None for name in _PLACING_OPTIONS):
        return []
    cores = site.cores_per_node(slurm.option("partition") or slurm.partition)
    if (each := slurm.option("cpus-per-task") or "").isdecimal():
        cores //= max(int(each), 1)
    return placement(ranks, settings.parallel.ranks_per_realization or DEFAULT_GROUP, cores)


def _write_new(folder: Path, text: str) -> Path:
    """Never over a script that differs, since the user may have edited it."""
    path, number = folder / "array.sbatch", 1
    try:
        while retries.exists(path) and retries.patiently(path, path.read_bytes) != text.encode():
            number += 1
            path = folder / f"array-{number}.sbatch"
        atomic.write_bytes(path, text.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
