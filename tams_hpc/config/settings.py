"""The checked settings of one parameter point."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..clock import Clock
from ..errors import InputError, TamsError
from ..farm.environment import as_the_user_had_it
from ..sampling.sampler import Sampler
from ..stepping.target import Target
from ..storage.header import is_free
from ..system.family import Family
from ..system.schedule import Ramp, Schedule, changing_steps
from .keys import (
    MOST_AVERAGED_STEPS,
    MOST_FORCED_STEPS,
    MOST_STEPS,
    bind,
    brief,
    plain,
    require,
    require_at_most,
    suggest,
)
from .models import ModelChoice, is_continuous
from .sections import Basis, Branch, Event, Parallel, Sampling, Slurm, Solver, Stepping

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
            suggest(key, [name for name in family.parameters if is_continuous(family, name)])
            if family.parameters
            else "give tams.Job a function that takes it and returns the model, or let the "
            "model's functions take the time"
        )
        raise InputError(f"[forcing] the model has no key {key!r}; {remedy}", key=f"forcing.{key}")
    if not is_continuous(family, key):
        raise InputError(
            f"[forcing] {key} is not continuous, so it cannot change with time; it is "
            f"{brief(family.parameters[key])} in [model], and cannot take every number near that",
            key=f"forcing.{key}",
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


SECTIONS: dict[str, type] = {
    kind.__name__.lower(): kind
    for kind in (Event, Stepping, Sampling, Basis, Branch, Solver, Parallel, Slurm)
}

KEYWORDS = {
    key.name: f"{section}.{key.name}"
    for section in ("event", "stepping", "sampling", "solver", "basis", "parallel")
    for key in fields(SECTIONS[section])
} | {"solver": "solver.kind"}
"""The "section.key" of each keyword. A bare `kind` is that of [basis]."""
Tables = Mapping[str, Mapping[str, Any]]
"""Values by section and key."""

Choose = Callable[[Mapping[str, Any]], ModelChoice]
"""Gives the model of a [model] section."""


@dataclass(frozen=True)
class Settings:
    """Everything about one parameter point.

    Attributes:
        has_level: Whether the job gives the level, or leaves it at its default.
        may_grow: Whether it leaves the number of realizations open.
        forcing: The ramp of each key of the model that changes with time.
    """

    model: ModelChoice
    event: Event
    stepping: Stepping
    sampling: Sampling
    basis: Basis
    branch: Branch
    solver: Solver
    parallel: Parallel
    slurm: Slurm
    has_level: bool = True
    may_grow: bool = False
    forcing: Mapping[str, Ramp] = field(default_factory=dict)

    @classmethod
    @as_the_user_had_it()  # making a model may start a program
    def check(cls, tables: Tables, choose: Choose) -> "Settings":
        for name in tables:
            if name not in (known := ["model", "forcing", *SECTIONS]):
                advice = suggest(name, [*known, "sweep"])
                raise InputError(f"there is no section [{name}]; {advice}", key=name)
        model = choose(tables.get("model", {}))
        made = {
            name: kind(**bind(name, kind, tables.get(name, {}))) for name, kind in SECTIONS.items()
        }
        made["sampling"] = made["sampling"].with_discard(model.kind.discard_one_in)
        model = replace(model, family=replace(model.family, solver=made["solver"].kind))
        forcing = checked_forcing(tables.get("forcing", {}), model.family)
        may_grow = "realizations" not in tables.get("sampling", {})
        may_grow &= made["sampling"].relative_error is None
        has_level = "level" in tables.get("event", {})
        if not has_level and (level := model.family.describe()._default_level):
            made["event"], has_level = replace(made["event"], level=level), True
        return cls(model, **made, has_level=has_level, may_grow=may_grow, forcing=forcing)

    def __post_init__(self) -> None:
        horizon, step = self.event.horizon, self.stepping.step
        steps = horizon / step
        remedy = "check that it is in the same unit of time as [stepping] step"
        require_at_most(np.rint(steps), MOST_STEPS, "event.horizon", "is {} steps", remedy)
        if not abs(steps - round(steps)) <= 1e-9 * steps or not round(steps):
            raise InputError(
                f"[stepping] step must divide the horizon, but {horizon:.12g} is "
                f"{steps:.12g} steps of {step:.12g}",
                key="stepping.step",
            )

        self._check_window()
        if self.forcing:
            changing = changing_steps(self.forcing, step, self.last_step)
            remedy = "take longer steps"
            what = "gives the [forcing] {} steps"
            require_at_most(changing, MOST_FORCED_STEPS, "stepping.step", what, remedy)
        if self.sampler.assumes_stationarity:
            self._require_stationarity()

        self.model.kind.check_settings(self)

    def _check_window(self) -> None:
        if (window := self.event.average_over) is None:
            return
        steps = window / self.stepping.step
        remedy = "take longer steps"
        require_at_most(steps, MOST_AVERAGED_STEPS, "event.average_over", "is {} steps", remedy)
        if not abs(steps - round(steps)) <= 1e-9 * steps:
            raise InputError(
                f"[event] average_over must be a whole number of steps, but {window:.12g} is "
                f"{steps:.12g} steps of {self.stepping.step:.12g}",
                key="event.average_over",
            )

    def _require_stationarity(self) -> None:
        for holds, what in (
            (self.forcing, "the [forcing] changes the model"),
            (self.is_timed, "the model's functions take the time"),
            (self.event.at_horizon, "[event] at_horizon asks about one moment"),
            (self.target.window > 1, "a mean over [event] average_over remembers earlier cycles"),
        ):
            if holds:
                raise InputError(
                    f'[sampling] method = "{self.sampling.method}" needs a constant rate of '
                    f'tipping and cycles that start afresh, but {what}; use "tams"',
                    key="sampling.method",
                )

    @property
    def is_timed(self) -> bool:
        """Whether the model is known to change with time. A black box does not tell."""
        return bool(self.forcing or self.model.family.describe()._takes_time())

    @property
    def target(self) -> Target:
        event = self.event
        window = round((event.average_over or 0) / self.stepping.step) or 1
        earliest = self.last_step if event.at_horizon else window if window > 1 else 0
        return Target(event.level, 1.0 if event.direction == "above" else -1.0, window, earliest)

    @property
    def sampler(self) -> type[Sampler]:
        return self.sampling.sampler

    def changed(self, **keys: Any) -> "Settings":
        """A copy with other values for some of the `KEYWORDS`, or with another `forcing`."""
        changes = {
            "forcing": keys.pop("forcing", self.forcing),
            "has_level": self.has_level or "level" in keys,
        }
        for keyword, value in keys.items():
            section, key = KEYWORDS[keyword].split(".")
            changes[section] = replace(
                changes.get(section) or getattr(self, section), **{key: value}
            )
        return replace(self, **changes)

    @property
    def in_basis(self) -> bool:
        return self.stepping.engine == "projected"

    @property
    def is_corrected(self) -> bool:
        """Whether the full model corrects the estimate that is made in a basis."""
        follows_lines = self.sampler.estimator.follows_lines
        return self.in_basis and follows_lines and self.sampling.full_lines > 0

    @property
    def states_file(self) -> Path | None:
        name = self.solver.states_file
        return None if name is None else self.model.family.folder / Path(name).expanduser()

    @property
    def last_step(self) -> int:
        """The horizon, in steps."""
        return round(self.event.horizon / self.stepping.step)

    @property
    def clock(self) -> Clock:
        return Clock.of(self.stepping.step, self.event.horizon)

    @property
    def schedule(self) -> Schedule:
        """The values of the forced keys at the steps."""
        return Schedule(self.forcing, self.clock, self.last_step)

    @property
    def keyed(self) -> dict[str, Any]:
        """The values that a realization may feel, by "section.key"."""
        tables = self.as_tables().items()
        values = {f"{name}.{key}": each for name, table in tables for key, each in table.items()}
        return {name: each for name, each in values.items() if not is_free(name, self.model.free)}

    def as_tables(self) -> dict[str, dict[str, Any]]:
        """Every key, defaults included."""
        model = {"name": self.model.name, **self.model.family.parameters}
        forcing = {key: asdict(ramp) for key, ramp in self.forcing.items()}
        sections = {name: asdict(getattr(self, name)) for name in SECTIONS}
        return {"model": model, "forcing": forcing} | sections
