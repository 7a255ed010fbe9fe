"""Expanding the tables of a job into its parameter points."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .keys import MOST_IN_A_SWEEP, MOST_POINTS, brief, require_at_most
from .settings import Choose, Settings, Tables

_UNSWEEPABLE = ("parallel", "slurm", "branch")


@dataclass(frozen=True)
class Sweep:
    """The parameter points of a job. One that sweeps nothing has a single point.

    Attributes:
        swept: For each point, the values that the sweep gives it, by "section.key".
    """

    points: tuple[Settings, ...]
    swept: tuple[Mapping[str, Any], ...] = ({},)


def expand(tables: Tables, sweep: Mapping[str, Any], choose: Choose, steady: bool) -> Sweep:
    """Check every key at every point.

    Args:
        sweep: A list of values for each "section.key".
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
        return Settings.check(own, choose)

    combinations = _combinations(sweep)
    first = point(combinations[0])
    _limit_total(combinations, first.sampling.realizations)
    points = (first, *map(point, combinations[1:]))
    if len({each.model.kind for each in points}) > 1:
        raise InputError(
            "[sweep] mixes kinds of model, such as black boxes and equations; make it two jobs",
            key="sweep",
        )
    return Sweep(points, tuple(combinations))


def _combinations(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    def require(name: str, holds: bool, fault: str) -> None:
        if not holds:
            raise InputError(f"[sweep] {name} {fault}", key=f"sweep.{name}")

    for name, values in sweep.items():
        require(name, "." in name, f'must name a section too, like "model.{name}"')
        is_free = name.split(".")[0] in _UNSWEEPABLE
        require(name, not is_free, "cannot be swept: it holds for the whole job")
        is_list = isinstance(values, list) and bool(values)
        require(name, is_list, f"must be a list of values, not {brief(values)}")
    count = math.prod(map(len, sweep.values()))
    keys = f"sweep.{' × '.join(sweep)}"
    require_at_most(count, MOST_POINTS, keys, "has {} points", "split it into several jobs")
    for name, values in sweep.items():
        distinct = {each if isinstance(each, Hashable) else repr(each) for each in values}
        require(name, len(distinct) == len(values), f"holds a value twice: {brief(values)}")
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def _limit_total(combinations: list[dict[str, Any]], each: int) -> None:
    """`each` is the number of realizations at a point, unless that is swept."""
    counts = (point.get("sampling.realizations", each) for point in combinations)
    total = sum(count for count in counts if isinstance(count, int | float))
    what, remedy = "add up to {} over the sweep", "raise trajectories instead"
    require_at_most(total, MOST_IN_A_SWEEP, "sampling.realizations", what, remedy)
