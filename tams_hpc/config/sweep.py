"""From the tables of a job to its parameter points."""

import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .keys import brief
from .limits import MOST_IN_A_SWEEP, MOST_POINTS, require_at_most
from .models import ModelChoice
from .settings import Settings

Tables = Mapping[str, Mapping[str, Any]]
"""Values by section and key."""

_UNSWEEPABLE = ("parallel", "slurm", "branch")


@dataclass(frozen=True)
class Sweep:
    """The parameter points of a job. One that sweeps nothing has a single point.

    Attributes:
        swept: For each point, the values that the sweep gives it, by "section.key".
    """

    points: tuple[Settings, ...]
    swept: tuple[Mapping[str, Any], ...] = ({},)


def expand(
    tables: Tables,
    sweep: Mapping[str, Any],
    choose: Callable[[Mapping[str, Any]], ModelChoice],
    steady: bool,
) -> Sweep:
    """Check every key at every point.

    Args:
        sweep: A list of values for each "section.key".
        choose: Gives the model of a [model] section.
        steady: Whether only steady states are wanted, so that no horizon or step is needed.
    """

    def point(values: Mapping[str, Any]) -> Settings:
        own = {name: dict(table) for name, table in tables.items()}
        for name, value in values.items():
            section, key = name.split(".", 1)
            own.setdefault(section, {})[key] = value
        if steady:
            event, stepping = own.setdefault("event", {}), own.setdefault("stepping", {})
            stepping.setdefault("step", event.setdefault("horizon", stepping.get("step", 1.0)))
        model = own.pop("model", {})
        Settings.check_sections(own)
        return Settings.check(choose(model), own)

    combinations = _combinations(sweep)
    first = point(combinations[0])
    _limit_total(combinations, first.sampling.realizations)
    return Sweep((first, *map(point, combinations[1:])), tuple(combinations))


def _combinations(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    for name, values in sweep.items():
        if "." not in name:
            raise InputError(
                f'[sweep] {name} must name a section too, like "model.{name}"', key=f"sweep.{name}"
            )
        if name.split(".")[0] in _UNSWEEPABLE:
            raise InputError(
                f"[sweep] {name} cannot be swept: it holds for the whole job", key=f"sweep.{name}"
            )
        if not isinstance(values, list) or not values:
            raise InputError(
                f"[sweep] {name} must be a list of values, not {values!r}", key=f"sweep.{name}"
            )
    count = math.prod(map(len, sweep.values()))
    keys = f"sweep.{' × '.join(sweep)}"
    require_at_most(count, MOST_POINTS, keys, "has {} points", "split it into several jobs")
    for name, values in sweep.items():
        if len({each if isinstance(each, Hashable) else repr(each) for each in values}) < len(
            values
        ):
            raise InputError(
                f"[sweep] {name} holds a value twice: {brief(values)}", key=f"sweep.{name}"
            )
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def _limit_total(combinations: list[dict[str, Any]], each: int) -> None:
    """`each` is the number of realizations at a point, unless that is swept."""
    counts = (point.get("sampling.realizations", each) for point in combinations)
    total = sum(count for count in counts if isinstance(count, int | float))
    what, remedy = "add up to {} over the sweep", "raise trajectories instead"
    require_at_most(total, MOST_IN_A_SWEEP, "sampling.realizations", what, remedy)
