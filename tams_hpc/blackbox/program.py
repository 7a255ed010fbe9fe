"""Walking the paths of an external program: its calls, its replies and its failures."""

import json
import os
import re
import shlex
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..bindings import Comm
from ..errors import InputError, ModelError
from ..storage.ownership import require_within
from ..storage.retries import StorageError
from ..storage.step_log import WORTH_THE_DISK, remove, writing_to
from . import state_files
from .children import MOST_OUTPUT, Caller, Output
from .models import Program
from .seeds import SEEDS, SeedWatch
from .stores import FileStore, LostStateError, StoredState
from .walker import Conditions, Generators, Walker, finite, numbers_by_name

NO_RETRY = (
    "The call is not made again, because the program's steps do not repeat: another try would be "
    "another path, and those that fail would be missing from the estimate"
)


class Reply(NamedTuple):
    """What a call says of the state that it has written."""

    coordinate: float
    diagnostics: dict[str, float]
    features: object = None


class InputChangedError(ModelError):
    """A program has written to the state that it was to read."""


class ProgramWalker(Walker):
    """Steps a program, by one call each. Paths start from a copy, so the user's files are safe.

    Attributes:
        seed: That of every call, in place of one from the noise.
        first_failure: The error that the first call which was made again would have raised.
    """

    name, needs_folder = "program", True
    store: FileStore

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self.program: Program = conditions.family.describe()
        self._caller: Caller | None = None
        self._is_kept = self._is_start = False
        self._state: StoredState | None = None
        self._reply, self._watch = Reply(0.0, {}, None), SeedWatch()
        self.seed: int | None = None
        self.first_failure: ModelError | None = None

    @property
    def path(self) -> str:
        """The path of the current state's file."""
        assert self._state is not None
        return self.store.path(self._state.name)

    def open(self, folder: Path | None, team: Comm) -> None:
        assert folder is not None
        self.store, self._largest, self._state = FileStore(folder, team), 0, None

    def close(self) -> None:
        self.leave()
        if self._caller is not None:
            self._caller.close()
            self._caller = None

    def start(self, noise: Generators) -> None:
        starts, self._noise = self.program.starts, noise
        source = starts[noise(-1).integers(len(starts))]
        self._become(StoredState(self.store.new_name() + source.suffix, 0), is_kept=False)
        self._is_start, self._origin = True, str(source)
        with writing_to(f"a copy of {source} to {self.path}"):
            state_files.copy(source, self.path)
        self._signature = state_files.signature(self.path)

    def load(self, state: StoredState, n: int, noise: Generators, is_clone: bool) -> None:
        self._noise = noise
        self._become(state, is_kept=True)
        self._signature = state_files.signature(self.path)
        if sum(size for size, *_ in self._signature) != state.size:
            raise LostStateError(f"the state {self.path} is missing or damaged")

    def advance(self, n: int) -> float:
        conditions, source = self.conditions, self.path
        name = self.store.new_name() + os.path.splitext(source)[1]
        seed = self.seed or int(self._noise(n).integers(1, SEEDS))
        values = {
            "time": conditions.clock.at(n),
            "step": conditions.clock.dt,
            "seed": seed,
            **(conditions.schedule.at(n) if conditions.schedule else {}),
        }
        try:
            self._reply = self._call(values, source, self.store.path(name))
        except BaseException:
            remove(self.store.path(name))
            raise
        origin, size = self._origin, sum(size for size, *_ in self._signature)
        self._become(StoredState(name, size, self._checksum), is_kept=False)
        coordinate = self._reply.coordinate
        if self.seed is None:
            self._watch.note(
                origin, n, seed, (coordinate, conditions.behaviour.is_exact and self._checksum)
            )
        return coordinate

    def keep(self) -> StoredState | None:
        """Keep the state. All starts score alike, so none is above a level of the splitting."""
        if self._is_start:
            return None
        self._is_kept = True
        return self._state

    def leave(self) -> None:
        if self._state is not None and not self._is_kept:
            remove(self.path)
        self._state = None

    def diagnostics(self) -> dict[str, float]:
        return self._reply.diagnostics

    def features(self) -> object:
        return self.diagnostics() if self._reply.features is None else self._reply.features

    def digest(self) -> object:
        return self._checksum

    def bytes_besides(self) -> int:
        return 2 * self._largest

    def _become(self, state: StoredState, is_kept: bool) -> None:
        self.leave()
        self._state, self._is_kept, self._is_start = state, is_kept, False
        self._origin, self._largest = state.name, max(self._largest, state.size)

    def _call(self, values: dict[str, Any], source: str, target: str) -> Reply:
        """Call the program. Only a crash or a time-out is tried again, and only if steps repeat.

        Else the next try would be a new draw, and the paths that blow up would be missing.
        """
        program, repeats = self.program, self.conditions.behaviour.repeats
        words = program.words(values | {"restart_in": source, "restart_out": target})
        for tries in range(1, program.retries + 2):
            begun, (caller, status) = time.monotonic(), self._run(words)
            try:
                self._require_soundness(source)
                if status == 0:
                    return self._read(caller, target, time.monotonic() - begun)
                failure = ModelError(cause_of(status, program.timeout))
                is_final = tries > program.retries or not repeats
            except ModelError as error:
                failure, is_final = error, True
            remove(target)
            if status != 0:
                self.meanwhile()  # the signal that is to stop the run may have ended the program
            command = in_shell(program.folder, words)
            kept = keep_output(self.conditions.failures, caller, str(failure), command)
            if is_final:
                break
            self.retried, self.first_failure = self.retried + 1, self.first_failure or failure

        def repeat(state: str, output: str) -> str:
            places = {"restart_in": state, "restart_out": output}
            return in_shell(program.folder, program.words(values | places))

        often = f" {tries} times on the same seed" if tries > 1 else ""
        why = f" {NO_RETRY}." if status != 0 and program.retries and not repeats else ""
        details = evidence(kept, caller, source, repeat)
        raise type(failure)(f"the program failed{often}: {failure}.{why}\n{details}")

    def _run(self, words: list[str]) -> tuple[Caller, int | None]:
        if self._caller is None:
            with writing_to("a temporary file for the program's output"):
                self._caller = Caller(self.program.folder)
        try:
            return self._caller, self._caller.call(words, self.program.timeout, self.meanwhile)
        except OSError as error:
            raise InputError(
                f"[model] command: cannot start {words[0]!r} in {self.program.folder}: "
                f"{error.strerror}. Each word of the command is an item of the list, and a "
                'program in that folder is named like "./model", and must be executable',
                key="model.command",
            ) from None

    def _require_soundness(self, source: str) -> None:
        if state_files.signature(source) != self._signature:
            time.sleep(0.1)  # another launch may be in the middle of removing the whole folder
            if not os.path.isdir(folder := os.path.dirname(source)):
                raise StorageError(f"{folder} was removed while the program worked in it")
            if self._is_kept:
                remove(source)  # so that no later launch goes on from it
            raise InputChangedError(
                "it changed, moved or removed {restart_in}, from which other paths go on too; let "
                "it work on a copy"
            )
        if state_files.is_disk_full(folder := os.path.dirname(source)):
            raise StorageError(
                f"the disk of {folder} is full, so the program's state may be cut short. The steps "
                "before are safe; make room, and run the command again"
            )

    def _read(self, caller: Caller, target: str, seconds: float) -> Reply:
        reply, written = read_reply(caller.output), state_files.signature(target)
        if os.path.islink(target):
            raise ModelError("it made {restart_out} a link, whose state another call may overwrite")
        if not any(size for size, *_ in written):
            raise ModelError("it wrote no state, or an empty one, at {restart_out}")
        with writing_to(target):
            self._checksum = state_files.checksum(target, seconds > WORTH_THE_DISK)
        self._signature = written
        return reply


_EXPECTED = 'the coordinate, or a JSON object like {"coordinate": 0.5}'

_NUMBER = (
    r"[-+]?(?:(?:\d+\.\d*|\.\d+)[-+]\d{3}|(?:\d+(?:\.\d*)?|\.\d+)(?:[edq][-+]?\d+)?"
    r"|nan|inf(?:inity)?)"
)
"""Fortran may write an exponent with a D or a Q, and drops the letter before three digits."""
_PLAIN = re.compile(_NUMBER, re.I | re.A)
_IN_JSON = re.compile(rf'"(?:[^"\\]|\\.)*"|(?<=[:,\[])\s*({_NUMBER})(?=\s*[],}}])', re.I | re.A)
_UNSEEN = re.compile("\x1b\\[[0-9;?]*[A-Za-z]|[\0\ufeff]")
"""A terminal's colours, the padding of a C string, and a byte order mark."""
_FAREWELL = re.compile(r"(FORTRAN )?STOP( 0)?|")
"""What a Fortran compiler adds to the output of a program that ends well, and a blank line."""

_CAUSES = {
    r"\*{2,}": "Fortran prints stars for a number that is too wide for its format",
    r"(^|[\s:])[-+]?\d+,\d": "a comma may be a decimal point or not; print with LC_NUMERIC=C",
    r"^\{'": "JSON has double quotes, so print it with json.dumps",
}


def read_reply(output: Output) -> Reply:
    """The reply in a program's output: the last line, or the JSON object that this line closes."""
    lines = _UNSEEN.sub("", output.tail.decode(errors="replace")).splitlines()
    while lines and _FAREWELL.fullmatch(lines[-1].strip()):
        lines.pop()
    if not lines:
        raise ModelError(f"it printed no number; its last line of output must be {_EXPECTED}")
    if len(line := lines[-1].strip()) > MOST_OUTPUT or (output.is_cut and len(lines) == 1):
        raise ModelError(
            f"its last line is longer than {MOST_OUTPUT // 2**20} MiB, which is the limit for a "
            "reply; print fewer features"
        )
    if _PLAIN.fullmatch(line):
        return Reply(finite(_value(line), "coordinate"), {})
    reply = _last_object(lines) if line.endswith("}") else None
    if not isinstance(reply, dict) or isinstance(reply.get("coordinate", False), bool):
        causes = (f": {cause}" for sign, cause in _CAUSES.items() if re.search(sign, line[:200]))
        raise ModelError(
            f"it printed no number; its last line of output must be {_EXPECTED}, not "
            f"{line!r:.200}{next(causes, '')}"
        )
    coordinate, diagnostics = reply["coordinate"], reply.get("diagnostics", {})
    return Reply(
        finite(coordinate, "coordinate"), numbers_by_name(diagnostics), reply.get("features")
    )


def _last_object(lines: list[str]) -> object:
    """The JSON with which `lines` end, or None. Its numbers may be spelled as C or Fortran do."""
    depth = 0
    for first in reversed(range(len(lines))):
        bare = re.sub(r'"(?:[^"\\]|\\.)*"', "", lines[first])
        if (depth := depth + bare.count("}") - bare.count("{")) <= 0:
            break
    text = "\n".join(lines[first:])
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    with suppress(ValueError, RecursionError):
        return json.loads(_IN_JSON.sub(_respelled, text))
    return None


def _respelled(found: re.Match[str]) -> str:
    return found[0] if found[1] is None else json.dumps(_value(found[1]))


def _value(number: str) -> float:
    return float(re.sub(r"(?<=[\d.])(?:[dq]|(?=[-+]))", "e", number.lower()))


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
