"""The sections of a job, each checked as it is made. docs/jobs.md describes every key."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..sampling.methods import SAMPLERS
from ..sampling.sampler import Sampler
from ..stepping.kinds import ENGINES, EngineKind
from ..stepping.segments import Ability
from .basis_settings import BasisSettings
from .branch_settings import BranchSettings
from .keys import bind, require, require_choice, suggest
from .limits import MOST_REALIZATIONS, MOST_STEPS, MOST_TRAJECTORIES, require_at_most
from .models import ModelChoice
from .slurm_settings import SlurmSettings


@dataclass(frozen=True)
class Event:
    horizon: float
    level: float = 0.75

    def __post_init__(self) -> None:
        require(self.horizon > 0, "event", "horizon", "positive", self.horizon)


@dataclass(frozen=True)
class Stepping:
    step: float
    theta: float = 0.5
    engine: str = "auto"
    solver_tolerance: float = 1e-6

    def __post_init__(self) -> None:
        require_choice("stepping", "engine", self.engine, ["auto", *ENGINES])
        require(self.step > 0, "stepping", "step", "positive", self.step)
        require(0 <= self.theta <= 1, "stepping", "theta", "between 0 and 1", self.theta)
        tolerance = self.solver_tolerance
        require(
            1e-13 <= tolerance <= 1e-2,
            "stepping",
            "solver_tolerance",
            "between 1e-13 and 0.01",
            tolerance,
        )


@dataclass(frozen=True)
class Sampling:
    method: str = "tams"
    score: Literal["coordinate", "adjoint"] = "coordinate"
    trajectories: int = 300
    realizations: int = 100
    relative_error: float | None = None
    seed: int = 1
    discard: int | None = None
    max_iterations: int | None = None
    storage: Literal["records", "intervals", "replay", "ancestors"] = "records"
    score_interval: float | None = None
    thinning: bool = False
    selections: int = 20
    selection_strength: float | None = None
    return_level: float | None = None
    exit_level: float | None = None
    keep_paths: int = 0
    path_stride: int = 1
    path_states: bool = False

    def __post_init__(self) -> None:
        require_choice("sampling", "method", self.method, SAMPLERS)
        counts = "trajectories", "realizations", "discard", "max_iterations", "path_stride"
        for key in *counts, "relative_error", "score_interval":
            value = getattr(self, key)
            require(value is None or value > 0, "sampling", key, "positive", value)
        for key in "seed", "selections", "selection_strength", "keep_paths":
            value = getattr(self, key)
            require(value is None or value >= 0, "sampling", key, "zero or positive", value)
        require(self.seed < 2**64, "sampling", "seed", "below 2^64", self.seed)
        for key, limit, other in (
            ("realizations", MOST_REALIZATIONS, "trajectories"),
            ("trajectories", MOST_TRAJECTORIES, "realizations"),
        ):
            remedy = f"raise {other} instead"
            require_at_most(getattr(self, key), limit, f"sampling.{key}", "is {}", remedy)
        if SAMPLERS[self.method].splits:
            count = self.trajectories
            require(count >= 2, "sampling", "trajectories", "at least 2 for splitting", count)
            fewer = f"less than the {count} trajectories"
            require((self.discard or 1) < count, "sampling", "discard", fewer, self.discard)

    @property
    def needs(self) -> set[Ability]:
        """What the method and these keys ask of the engine."""
        sampler = SAMPLERS[self.method]
        needs = set(sampler.needs)
        if self.score == "adjoint" and sampler.estimator.is_steered:
            needs.add(Ability.ADJOINT)
        if self.keep_paths or (sampler.splits and self.storage in ("replay", "ancestors")):
            needs.add(Ability.REPLAY)
        return needs

    def with_discard(self) -> "Sampling":
        """The default is about 5%, and a multiple of four for four ranks to share the clones."""
        count = self.trajectories
        default = 4 * round(count / 80) or max(1, round(count / 20))
        return replace(self, discard=self.discard or default)


@dataclass(frozen=True)
class Parallel:
    ranks_per_realization: int | None = None
    checkpoint_seconds: float = 60.0
    gigabytes_per_rank: float | None = None

    def __post_init__(self) -> None:
        for key, value in asdict(self).items():
            require(value is None or value > 0, "parallel", key, "positive", value)


SECTIONS: dict[str, type] = {
    "event": Event,
    "stepping": Stepping,
    "sampling": Sampling,
    "basis": BasisSettings,
    "branch": BranchSettings,
    "parallel": Parallel,
    "slurm": SlurmSettings,
}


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
    basis: BasisSettings
    branch: BranchSettings
    parallel: Parallel
    slurm: SlurmSettings
    has_level: bool = True

    @staticmethod
    def check_sections(names: Iterable[str]) -> None:
        for name in names:
            if name not in SECTIONS:
                known = ["model", *SECTIONS, "sweep"]
                raise InputError(f"there is no section [{name}]; {suggest(name, known)}", key=name)

    @classmethod
    def check(cls, model: ModelChoice, tables: Mapping[str, Mapping[str, Any]]) -> "Settings":
        made = {
            name: kind(**bind(name, kind, tables.get(name, {}))) for name, kind in SECTIONS.items()
        }
        made["sampling"] = made["sampling"].with_discard()
        return cls(model, **made, has_level="level" in tables.get("event", {}))

    def __post_init__(self) -> None:
        horizon, step = self.event.horizon, self.stepping.step
        steps = horizon / step
        require_at_most(
            np.rint(steps),
            MOST_STEPS,
            "event.horizon",
            "is {} steps",
            "check that it is in the same unit of time as [stepping] step",
        )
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
    def last_step(self) -> int:
        """The horizon, in steps."""
        return round(self.event.horizon / self.stepping.step)

    def as_tables(self) -> dict[str, dict[str, Any]]:
        """Every key, defaults included."""
        model = {"name": self.model.name, **self.model.family.parameters}
        return {"model": model} | {name: asdict(getattr(self, name)) for name in SECTIONS}
