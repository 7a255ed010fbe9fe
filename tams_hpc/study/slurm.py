"""The batch script that runs a job file as a SLURM array."""

import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..bindings import Comm
from ..config.keys import require
from ..config.sections import Slurm
from ..config.settings import Settings
from ..errors import InputError
from ..farm import launcher
from ..farm.collective import on_root
from ..farm.stop import STOPPED
from ..loading.jobfile import JobFile
from ..problem.problem import DEFAULT_GROUP
from ..storage import atomic, retries
from ..storage.folder import Folder

DEFAULT_ARRAY_SIZE = 1001
"""SLURM's own MaxArraySize."""

LONGEST_SIGNAL_SECONDS = 65_535
"""SLURM keeps the time of `--signal` in 16 bits."""

_ASSUMED_CORES = 32


def largest_array() -> int | None:
    """How many tasks an array may have. None if SLURM does not answer here."""
    configuration = _ask("scontrol", "show", "config")
    sizes = re.findall(r"(?:^MaxArraySize *= *|\bmax_array_tasks=)(\d+)", configuration, re.M)
    return min(map(int, sizes), default=None)


def cores_per_node(partition: str | None) -> int:
    """The cores of the largest nodes in `partition` or the default one; a guess with no SLURM."""
    listing = _ask("sinfo", "--noheader", "--exact", "--format=%P %X %Y")
    cores = [
        int(sockets) * int(each)
        for name, is_default, sockets, each in re.findall(
            r"^(\S+?)(\*?) (\d+) (\d+)", listing, re.M
        )
        if (name in partition.split(",") if partition else is_default)
    ]
    return max(cores, default=_ASSUMED_CORES)


def _ask(*command: str) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


_PLUGIN = """\
chosen=${SLURM_MPI_TYPE:-$(scontrol show config 2>/dev/null | sed -n 's/^MpiDefault *= *//p')}
if [[ -n $srun_plugins && " $srun_plugins " != *" ${chosen%_v*} "* ]]; then
    for plugin in $srun_plugins; do
        # A plugin may be listed although its library is missing, so it is tried too.
        if [[ $(srun --mpi=list 2>&1) == *"$plugin"* ]] && srun --mpi="$plugin" true; then
            export SLURM_MPI_TYPE=$plugin
            break
        fi
    done
fi
"""

_BEFORE = r"""# Signals the first programs from process $1 down that heed SIGUSR1, signal 10.
# A launcher may be a script, as Intel's mpirun is, which would die of it and pass nothing on.
pass_on() {
    local mask child failed=1
    if [[ $(readlink "/proc/$1/exe") != *sh ]]; then
        for mask in $(sed -nE 's/^Sig(Cgt|Blk):\s*//p' "/proc/$1/status"); do
            ((0x$mask & 1 << 9)) && kill -USR1 "$1" && return 0
        done
    fi
    for child in $(grep -lsE "^PPid:\s+$1$" /proc/[0-9]*/status); do
        pass_on "${child//[^0-9]/}" && failed=0
    done
    return "$failed"
}

# SLURM signals only this shell before the time limit. Passed on, the signal makes the ranks save.
out_of_time=0 interrupted=0
trap 'out_of_time=1 interrupted=1; { pass_on "$run" || kill -USR1 "$run"; } 2>/dev/null' USR1
"""

_AFTER = f"""\
run=$!
while
    wait "$run"
    status=$?
    ((interrupted))  # a trapped signal cuts `wait` short
do
    interrupted=0
done

# A part of the set-up that outlasts the time limit would be begun again for ever.
if ((${{SLURM_RESTART_COUNT:-0}} >= 2)) &&
    [[ -z $(find "$folder" -regex '.*[.]h5\\|.*/unfinished-.*[.]log' -newermt "@$begun") ]]; then
    ((out_of_time)) && echo "tams: nothing was stored in this time; raise [slurm] time" >&2
    exit "$status"
fi

# Status {STOPPED} means saved; above 128, the signal caught the ranks as they started.
if ((out_of_time && (status == {STOPPED} || status > 128))); then
    scontrol requeue "${{SLURM_ARRAY_JOB_ID}}_${{SLURM_ARRAY_TASK_ID}}"
fi
exit "$status"
"""


@dataclass(frozen=True)
class ArrayScript:
    """An array whose `tasks` each run `command` with their own `--share`, then `trailing`.

    Attributes:
        directives: Options of sbatch, like "--time=01:00:00".
        plugins: The values of srun's `--mpi` that suit the MPI library, the best first; None if
            `command` needs none to be chosen.
        folder: Where `command` stores its run.
    """

    tasks: int
    directives: Sequence[str]
    modules: Sequence[str]
    command: Sequence[str]
    trailing: Sequence[str] = ()
    plugins: Sequence[str] | None = None
    folder: str = "."

    def text(self) -> str:
        directives = [f"--array=0-{self.tasks - 1}", "--requeue", "--open-mode=append"]
        share = f'--share "$SLURM_ARRAY_TASK_ID/{self.tasks}"'
        run = " \\\n    ".join(
            filter(None, [shlex.join(self.command), share, shlex.join(self.trailing)])
        )
        lines = [
            "#!/bin/bash",
            "# Written by `tams slurm`. Any task may be submitted again, at any time:",
            "# `sbatch --array=3,7 THIS_FILE` does what tasks 3 and 7 have left undone.",
            *(f"#SBATCH {_directive(option)}" for option in (*directives, *self.directives)),
            "",
            *(f"module load {shlex.quote(module)}" for module in self.modules),
            *self._choice_of_plugin(),
            f"folder={shlex.quote(self.folder)} begun=$(date +%s)\n",
            _BEFORE,
            f"{run} &",
            _AFTER,
        ]
        return "\n".join(lines)

    def _choice_of_plugin(self) -> list[str]:
        if self.plugins is None:
            return []
        return [
            "# The ranks find each other through a plugin of SLURM that suits the MPI library.",
            "# Unless one of these is the default, the first that works is taken.",
            f'srun_plugins="{" ".join(self.plugins)}"',
            _PLUGIN,
        ]


def placement(ranks: int, group: int, cores: int) -> list[str]:
    """Options of sbatch that keep each `group` of consecutive ranks on a node with `cores`."""
    if group == 1 or min(group, ranks) > cores:
        return []
    if ranks <= cores:
        return ["--nodes=1"]
    # SLURM may even the tasks out over the nodes, so each node gets the same number of groups.
    groups = -(-ranks // group)
    per_node = max(count for count in range(1, cores // group + 1) if groups % count == 0)
    return [f"--nodes={groups // per_node}", f"--ntasks-per-node={per_node * group}"]


def _directive(option: str) -> str:
    """Quote an option's value for sbatch, whose rules are not quite the shell's."""
    name, equals, value = option.partition("=")
    if not value.isprintable():
        raise InputError(f"sbatch cannot take the control characters in {option!r}")
    if equals and shlex.quote(value) != value:
        value = '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return name + equals + value


_PLACING_OPTIONS = ("nodes", "nodelist", "nodefile", "ntasks", "ntasks-per-node", "spread-job")
"""The options of sbatch with which the user decides where the ranks go."""


def write_array_script(
    file: JobFile,
    folder: Path,
    world: Comm,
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
    plugins = launcher.likely_protocols() if slurm.needs_plugin else None
    text = ArrayScript(
        slurm.tasks, directives, slurm.modules, command, trailing, plugins, str(folder)
    ).text()
    return on_root(world, lambda: _write_new(folder, text))


def _check_limits(slurm: Slurm) -> None:
    """Refuse what sbatch would. Other commands take such a job, since they ignore [slurm]."""
    longest, seconds = LONGEST_SIGNAL_SECONDS, slurm.signal_seconds
    rule = f"at most {longest}, which is SLURM's limit"
    require(seconds <= longest, "slurm", "signal_seconds", rule, seconds)
    largest, whose = largest_array(), "the largest array that this cluster takes"
    if largest is None:
        largest, whose = DEFAULT_ARRAY_SIZE, "SLURM's default; `scontrol` named no other here"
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
    cores = cores_per_node(slurm.option("partition") or slurm.partition)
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
