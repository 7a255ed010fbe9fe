"""Which argument of a user's function is the time."""

import dis
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from ..errors import InputError

Place = Literal["second", "first", "first, unused", "t", "time"] | None
"""Where a function takes the time: beside the state, by one of two keywords, or not at all."""

_TIMES = "time", "t"
_STATES = {"x", "y", "z", "u", "v", "state", "states"}
_BY_PLACE = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def time_place(function: Any, role: str = "function", is_expected: bool = False) -> Place:
    """A parameter named `t` or `time` is the time, and so is any second one with no default.

    Args:
        role: What messages call the function.
        is_expected: Whether a function in that role has the time as a rule, as a score always
            does. Any second parameter is then the time.
    """
    try:
        parameters = dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # no function, or one of NumPy's own
        return "second" if role == "score" else None
    for name in getattr(function, "keywords", ()):  # `functools.partial` has fixed these
        parameters.pop(name, None)
    in_order = [name for name, each in parameters.items() if each.kind in _BY_PLACE]
    needed = [name for name in in_order if parameters[name].default is inspect.Parameter.empty]
    name = next((name for name in _TIMES if name in parameters), None)
    remedy = "write it as f(x, t) or f(t, x), with all unknowns in the one array x"
    if name is None:
        if len(needed) >= 2 and needed[1].lower() in _STATES:
            raise InputError(
                f"the {role} takes ({', '.join(needed)}), and would get the time as "
                f"{needed[1]!r}; {remedy}"
            )
        takes_more = any(each.kind is each.VAR_POSITIONAL for each in parameters.values())
        may_take = (is_expected or role == "score") and (len(in_order) >= 2 or takes_more)
        return "second" if len(needed) >= 2 or may_take else None
    if in_order[:1] == [name]:
        if len(needed) < 2:
            raise InputError(
                f"the {role} takes {name!r} first, which is the name of the time, and needs no "
                f"state after it; {remedy}"
            )
        return "first" if _reads(function, name) else "first, unused"
    if parameters[name].default is not inspect.Parameter.empty and not _reads(function, name):
        return None
    return "second" if in_order[1:2] == [name] else "t" if name == "t" else "time"


def takes_time(function: Any) -> bool:
    """Whether the values of `function` may depend on the time."""
    return time_place(function) not in (None, "first, unused")


def with_time(function: Callable[..., Any], place: Place) -> Callable[[Any, float], Any]:
    """`function` as one of the state and the time. Numba can compile what this returns."""
    if place is None:
        return lambda x, time: function(x)
    if place == "second":
        return lambda x, time: function(x, time)
    if place == "t":
        return lambda x, time: function(x, t=time)
    if place == "time":
        return lambda x, time: function(x, time=time)
    return lambda x, time: function(time, x)


def of_state_and_time(
    function: Callable[..., Any], role: str, is_expected: bool = False
) -> Callable[[Any, float], Any]:
    """The user's `function`, which is called `role` in messages, with its arguments in order."""
    return with_time(function, time_place(function, role, is_expected))


def _reads(function: Any, name: str) -> bool:
    """Whether the code may look at its parameter `name`."""
    with suppress(AttributeError):
        code = getattr(function, "py_func", function).__code__
        used = {
            each
            for step in dis.get_instructions(code)
            for each in (step.argval if isinstance(step.argval, tuple) else [step.argval])
            if isinstance(each, str)
        }
        is_own = name in code.co_varnames  # else it is a decorator's wrapper
        return not is_own or bool(used & {name, "locals", "vars", "eval"})
    return True
