"""The section [forcing], whose keys are those of [model]."""

import numbers
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from ..errors import InputError, TamsError
from ..model.family import Family
from ..system.schedule import Ramp
from .keys import bind, brief, defaults, plain, require, suggest

_EXAMPLE = "{ times = [0, 500], values = [0.1, 0.2] }"


def checked_forcing(table: Mapping[str, Any], family: Family) -> dict[str, Ramp]:
    """The ramp of each key. One that stays at the key's own value is left out.

    `table` may also give a ramp's two lists apart, as "key.times" and "key.values".
    """
    given: dict[str, Any] = {}
    for name, value in table.items():
        key, _, part = name.partition(".")
        is_part = part and isinstance(given.get(key, {}), Mapping)
        given[key] = {**given.get(key, {}), part: value} if is_part else value
    ramps = {key: _ramp(key, given[key], family) for key in sorted(given)}
    return {key: r for key, r in ramps.items() if set(r.values) != {family.parameters[key]}}


def _ramp(key: str, given: Any, family: Family) -> Ramp:
    _require_continuous(key, family)
    is_whole = isinstance(given, Mapping) and given.keys() == {"times", "values"}
    require(is_whole, "forcing", key, f"like {_EXAMPLE}", given)
    times, values = (_numbers(f"{key}.{name}", given[name]) for name in ("times", "values"))
    count = f"as many as the {len(times)} times"
    require(len(values) == len(times), "forcing", f"{key}.values", count, values)
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise InputError(
                f"[forcing] the times of {key} must rise, but {later:g} follows {earlier:g}; "
                "for a jump, put two times one step apart",
                key=f"forcing.{key}.times",
            )
    for value in min(values), max(values):
        try:
            family.describe(**{key: value})
        except Exception as error:
            kind = "" if isinstance(error, TamsError) else f"{type(error).__name__}: "
            raise InputError(
                f"[forcing] the model refuses {key} = {value:g}: {kind}{error}",
                key=f"forcing.{key}.values",
            ) from error
    family.describe()
    return Ramp(times, values)


def _numbers(key: str, given: Any) -> list[float]:
    items = plain(given)
    is_list = isinstance(items, list) and bool(items)
    are_finite = is_list and all(_is_number(each) and abs(each) < 1e300 for each in items)
    require(are_finite, "forcing", key, "a list of finite numbers", given)
    return list(map(float, items))


def _require_continuous(key: str, family: Family) -> None:
    if key not in family.parameters:
        remedy = (
            suggest(key, [name for name in family.parameters if _is_continuous(name, family)])
            if family.parameters
            else "give tams.Job a function that takes it and returns the model, or let the "
            "model's functions take the time"
        )
        raise InputError(f"[forcing] the model has no key {key!r}; {remedy}", key=f"forcing.{key}")
    if not _is_continuous(key, family):
        raise InputError(
            f"[forcing] {key} is not continuous, so it cannot change with time; it is "
            f"{brief(family.parameters[key])} in [model], and cannot take every number near that",
            key=f"forcing.{key}",
        )


def _is_continuous(key: str, family: Family) -> bool:
    if not _is_number(value := family.parameters[key]):
        return False
    optional = defaults(family.factory)
    needed = {name: each for name, each in family.parameters.items() if name not in optional}
    try:
        bind("model", family.factory, {**needed, key: value + 0.25})
        if isinstance(value, numbers.Integral):  # with no annotation, it may still be a count
            family.describe(**{key: value + 0.25})
    except Exception:
        return False
    finally:
        family.describe()
    return True


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
