"""What a program says of its step, at the end of its output."""

import json
import re
from contextlib import suppress
from typing import NamedTuple

from ..errors import ModelError
from .children import MOST_OUTPUT, Output
from .walker import finite, numbers_by_name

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


class Reply(NamedTuple):
    """What a call says of the state that it has written."""

    coordinate: float
    diagnostics: dict[str, float]
    features: object = None


def read_reply(output: Output) -> Reply:
    """Its last line or, if that closes a JSON object, the lines from the one that opens it."""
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
    if not isinstance(reply, dict) or "coordinate" not in reply:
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
