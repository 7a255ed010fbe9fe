"""The checked settings of one parameter point."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..sampling.methods import SAMPLERS
from ..sampling.sampler import Sampler
from ..stepping.kinds import ENGINES, EngineKind
from .keys import bind, suggest
from .limits import MOST_STEPS, require_at_most
from .models import ModelChoice
from .sections import Basis, Branch, Event, Parallel, Sampling, Solver, Stepping
from .slurm import Slurm

SECTIONS: dict[str, type] = {
    kind.__name__.lower(): kind
    for kind in (Event, Stepping, Sampling, Basis, Branch, Solver, Parallel, Slurm)
}

Tables = Mapping[str, Mapping[str, Any]]
"""Values by section and key."""

Choose = Callable[[Mapping[str, Any]], ModelChoice]
"""Gives the model of a [model] section."""


@dataclass(frozen=True)
class Settings:
    """Everything about one parameter point.

    Attributes:
        has_level: Whether the job gives the level, or leaves it at its default.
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

    @classmethod
    def check(cls, tables: Tables, choose: Choose) -> "Settings":
        for name in tables:
            if name not in (known := ["model", *SECTIONS]):
                advice = suggest(name, [*known, "sweep"])
                raise InputError(f"there is no section [{name}]; {advice}", key=name)
        model = choose(tables.get("model", {}))
        made = {
            name: kind(**bind(name, kind, tables.get(name, {}))) for name, kind in SECTIONS.items()
        }
        made["sampling"] = made["sampling"].with_discard()
        model = replace(model, family=replace(model.family, solver=made["solver"].kind))
        return cls(model, **made, has_level="level" in tables.get("event", {}))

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

        if self.engine and (lacking := self.sampling.needs - self.engine.offers):
            raise InputError(
                f"[stepping] engine {self.stepping.engine!r} does not suit these [sampling] keys, "
                f'which need {" and ".join(sorted(each.value for each in lacking))}; use "auto"',
                key="stepping.engine",
            )
        if self.event.level >= 1 and self.model.family.describe().coordinate is None:
            raise InputError(
                f"[event] level = {self.event.level:g} cannot be reached: the reaction coordinate "
                "runs from about 0 at A to just under 1 at B",
                key="event.level",
            )

    @property
    def sampler(self) -> type[Sampler]:
        return SAMPLERS[self.sampling.method]

    @property
    def engine(self) -> EngineKind | None:
        """None stands for `auto`."""
        return ENGINES.get(self.stepping.engine)

    @property
    def in_basis(self) -> bool:
        return self.engine is not None and self.engine.needs_basis

    @property
    def is_corrected(self) -> bool:
        """Whether the full model corrects the estimate that is made in a basis."""
        follows_lines = self.sampler.estimator.follows_lines
        return self.in_basis and follows_lines and self.sampling.full_lines > 0

    @property
    def states_file(self) -> Path | None:
        name = self.solver.states_file
        return None if name is None else self.model.folder / Path(name).expanduser()

    @property
    def last_step(self) -> int:
        """The horizon, in steps."""
        return round(self.event.horizon / self.stepping.step)

    def as_tables(self) -> dict[str, dict[str, Any]]:
        """Every key, defaults included."""
        model = {"name": self.model.name, **self.model.family.parameters}
        return {"model": model} | {name: asdict(getattr(self, name)) for name in SECTIONS}
