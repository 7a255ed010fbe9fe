"""The batch script of a SLURM array."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError
from .stop import STOPPED

_BEFORE = """\
# SLURM signals only this shell before the time limit. Passed on, the signal makes the ranks save.
out_of_time=0
trap 'out_of_time=1; kill -USR1 "$run" 2>/dev/null' USR1
"""

_AFTER = f"""\
run=$!
wait "$run"
status=$?
while ((status > 128)) && kill -0 "$run" 2>/dev/null; do  # a trapped signal interrupts `wait`
    wait "$run"
    status=$?
done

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
    """

    tasks: int
    directives: Sequence[str]
    modules: Sequence[str]
    command: Sequence[str]
    trailing: Sequence[str] = ()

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
            _BEFORE,
            f"{run} &",
            _AFTER,
        ]
        return "\n".join(lines)


def _directive(option: str) -> str:
    """Quote an option's value for sbatch, whose rules are not quite the shell's."""
    name, equals, value = option.partition("=")
    if not value.isprintable():
        raise InputError(f"sbatch cannot take the control characters in {option!r}")
    if equals and shlex.quote(value) != value:
        value = '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return name + equals + value
