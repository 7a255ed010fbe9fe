"""What is kept of a program's call that failed, and what the user is told."""

import os
import shlex
import signal
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..storage.ownership import require_within
from . import state_files
from .children import Caller

_SHOWN_LINES = 5


def cause_of(status: int | None, timeout: float | None) -> str:
    """Why a call with this outcome of `Caller.call` failed."""
    if status is None:
        return f"it timed out, at [model] timeout = {timeout:g} seconds"
    if status < 0:
        return f"it crashed with signal {-status} ({signal.strsignal(-status)})"
    return f"it crashed with exit status {status}"


def keep_output(failures: Path | None, caller: Caller, cause: str, command: str) -> Path | None:
    """A new folder within `failures`, with the last call's output; None if there is no room."""
    with suppress(OSError, InputError):
        if failures is not None:
            require_within(failures.parent, failures.name)
            failures.mkdir(parents=True, exist_ok=True)
        prefix = "tams-failed-call-" if failures is None else "call-"
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=failures)).resolve()
        with (folder / "output.txt").open("wb") as log:
            log.write(os.fsencode(f"{command}\n{cause}\n"))
            for title, source in ("output", caller.output), ("error", caller.errors):
                log.write(f"\n--- standard {title} ---\n".encode())
                log.write(source.tail)
        return folder
    return None


def evidence(
    kept: Path | None, caller: Caller, state: str, command: Callable[[str, str], str]
) -> str:
    """The end of a message: what the call said, and the `command` from `state` that repeats it."""
    said = caller.errors.last_lines(_SHOWN_LINES) or caller.output.last_lines(_SHOWN_LINES)
    lines = ["Its last words:", *(f"    {line:.300}" for line in said)] if said else []
    suffix, folder = Path(state).suffix, kept or Path(tempfile.gettempdir())
    if kept is not None:
        lines.append(f"Its output is in {kept / 'output.txt'}")
        with suppress(OSError):  # the run may remove its own, so this is a copy
            state_files.copy(state, kept / f"restart_in{suffix}")
            state = str(kept / f"restart_in{suffix}")
    lines += ["To repeat the call:", "    " + command(state, str(folder / f"restart_out{suffix}"))]
    return "\n".join(lines)


def in_shell(folder: Path, words: list[str]) -> str:
    return f"cd {shlex.quote(str(folder))} && {shlex.join(words)}"
