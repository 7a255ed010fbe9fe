"""One line of a checkup."""

from collections.abc import Callable
from dataclasses import dataclass

from ..errors import TamsError

Verdict = tuple[bool, str]


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    detail: str


def attempt(name: str, check: Callable[[], Verdict]) -> Check:
    try:
        passed, detail = check()
    except Exception as error:
        kind = "" if isinstance(error, TamsError) else f"{type(error).__name__}: "
        return Check(name, False, f"{kind}{error}")
    return Check(name, bool(passed), detail)
