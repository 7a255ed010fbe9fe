"""The sections of a job, each checked as it is made. docs/jobs.md describes every key."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Literal

from ..sampling.methods import SAMPLERS
from ..sampling.sampler import Sampler, SamplerKeys
from ..stepping.segments import Ability
from .keys import (
    MOST_REALIZATIONS,
    MOST_TRAJECTORIES,
    Section,
    require,
    require_at_most,
    require_choice,
)


@dataclass(frozen=True)
class Event(Section):
    horizon: float
    level: float = 0.75
    direction: Literal["above", "below"] = "above"
    average_over: float | None = None
    at_horizon: bool = False

    def __post_init__(self) -> None:
        self._positive("horizon", "average_over")
        fits = (self.average_over or 0) <= self.horizon * (1 + 1e-12)
        self._require("average_over", fits, f"no longer than the horizon of {self.horizon:g}")


@dataclass(frozen=True)
class Stepping(Section):
    step: float
    theta: float = 0.5
    engine: Literal["auto", "compiled", "petsc", "projected"] = "auto"
    solver_tolerance: float = 1e-6
    noise_correlation_time: float = 0.0
    perturb: Literal["all", "clones"] = "all"

    def __post_init__(self) -> None:
        self._positive("step")
        self._positive("noise_correlation_time", or_zero=True)
        self._require("theta", 0 <= self.theta <= 1, "between 0 and 1")
        is_reachable = 1e-13 <= self.solver_tolerance <= 1e-2
        self._require("solver_tolerance", is_reachable, "between 1e-13 and 0.01")


@dataclass(frozen=True)
class Sampling(SamplerKeys, Section):
    method: str = "tams"
    score: Literal["coordinate", "adjoint", "learned"] = "coordinate"
    realizations: int = 100
    relative_error: float | None = None
    seed: int = 1
    keep_paths: int = 0
    path_stride: int = 1
    path_states: bool = False

    def __post_init__(self) -> None:
        require_choice("sampling", "method", self.method, ["auto", *SAMPLERS])
        self._positive("trajectories", "realizations", "discard", "max_iterations", "path_stride")
        self._positive("relative_error", "score_interval")
        self._positive("seed", "selections", "selection_strength", "keep_paths", or_zero=True)
        self._positive("full_lines", or_zero=True)
        self._require("seed", self.seed < 2**64, "below 2^64")
        for key, limit, remedy in (
            ("realizations", MOST_REALIZATIONS, "raise trajectories instead"),
            ("trajectories", MOST_TRAJECTORIES, "raise realizations instead"),
        ):
            require_at_most(getattr(self, key), limit, f"sampling.{key}", "is {}", remedy)
        if self.sampler.estimator.follows_lines:
            among = f"at most the {self.trajectories} trajectories, from which they are drawn"
            self._require("full_lines", self.full_lines <= self.trajectories, among)
        if self.sampler.splits:
            count = self.trajectories
            self._require("trajectories", count >= 2, "at least 2 for splitting")
            fewer = f"less than the {count} trajectories"
            self._require("discard", (self.discard or 1) < count, fewer)

    @property
    def sampler(self) -> type[Sampler]:
        """The method's sampler. For `auto` it is TAMS, until the set-up has chosen."""
        return SAMPLERS["tams" if self.method == "auto" else self.method]

    @property
    def is_automatic(self) -> bool:
        """Whether the set-up is to choose. A job that names a score has chosen splitting."""
        return self.method == "auto" and self.score == "coordinate"

    @property
    def needs_pilots(self) -> bool:
        """Whether the method is yet to be chosen, or the score to be learned."""
        return self.is_automatic or (self.score == "learned" and self.sampler.estimator.is_steered)

    @property
    def needs(self) -> set[Ability]:
        """What the method and these keys ask of the engine."""
        sampler = self.sampler
        needs = set(sampler.needs)
        if self.score == "adjoint" and sampler.estimator.is_steered:
            needs.add(Ability.ADJOINT)
        if self.keep_paths or (sampler.splits and self.storage in ("replay", "ancestors")):
            needs.add(Ability.REPLAY)
        return needs

    def with_discard(self, one_in: int) -> "Sampling":
        """The default is about one in so many, and a multiple of four for four ranks to share."""
        count = self.trajectories
        default = 4 * round(count / (4 * one_in)) or max(1, round(count / one_in))
        return replace(self, discard=self.discard or default)


@dataclass(frozen=True)
class Basis(Section):
    kind: Literal["lyapunov", "path"] = "lyapunov"
    rank: int | Literal["auto"] | None = None
    tolerance: float | None = None
    near_saddle: bool = False
    check_paths: int = 8

    def __post_init__(self) -> None:
        self._require("rank", not isinstance(self.rank, int) or self.rank >= 2, "at least 2")
        is_reachable = self.tolerance is None or 1e-12 <= self.tolerance < 1
        self._require("tolerance", is_reachable, "at least 1e-12 and below 1")
        self._positive("check_paths", or_zero=True)

    @property
    def is_automatic(self) -> bool:
        """Whether the tipping test picks the rank. A path basis has no tolerance to do so."""
        return self.rank == "auto" or (self.rank is None and self.kind == "path")


@dataclass(frozen=True)
class Branch(Section):
    parameter: str | None = None
    range: tuple[float, ...] | None = None
    max_step: float = 0.05
    max_points: int = 500
    eigenvalues: int = 8

    def __post_init__(self) -> None:
        is_pair = self.range is None or len(self.range) == len(set(self.range)) == 2
        self._require("range", is_pair, "two different numbers, like [-0.5, 0.5]")
        self._require("max_step", 1e-6 <= self.max_step <= 1, "between 1e-6 and 1")
        self._positive("max_points")
        self._require("eigenvalues", self.eigenvalues >= 2, "at least 2")


@dataclass(frozen=True)
class Solver(Section):
    kind: Literal["auto", "direct", "iterative"] = "auto"
    states_file: str | None = None
    check_stability: bool = True


@dataclass(frozen=True)
class Parallel(Section):
    ranks_per_realization: int | None = None
    checkpoint_seconds: float = 60.0
    gigabytes_per_rank: float | None = None

    def __post_init__(self) -> None:
        self._positive(*vars(self))


@dataclass(frozen=True)
class Slurm(Section):
    tasks: int = 10
    ranks: int = 4
    time: str = "01:00:00"
    signal_seconds: int = 120
    partition: str | None = None
    account: str | None = None
    memory_per_cpu: str | None = None
    launcher: tuple[str, ...] = ("srun",)
    modules: tuple[str, ...] = ()
    options: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self._positive("tasks", "ranks", "signal_seconds")
        is_time = re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", self.time)
        self._require("time", is_time, 'a time like "02:00:00" or "1-12:00:00"')
        early = f"less than the time limit of {self.seconds} seconds"
        self._require("signal_seconds", self.signal_seconds < self.seconds, early)
        self._require("launcher", self.launcher, 'a command like ["srun"]')
        for option in self.options:
            is_option = re.fullmatch(r"--[a-z][a-z-]*(=.*)?", option) is not None
            require(is_option, "slurm", "options", 'a list like ["--qos=long"]', option)
        for key in "partition", "account", "memory_per_cpu":
            self._require(key, (getattr(self, key) or "").isprintable(), "one line of text")

    def option(self, name: str) -> str | None:
        """The value that `options` gives to sbatch's `--name`: empty for a flag, None if absent."""
        values = dict(option.partition("=")[::2] for option in self.options)
        return values.get(f"--{name}")

    @property
    def needs_plugin(self) -> bool:
        """Whether the launcher is an srun that has not been told which MPI plugin to use."""
        program, *words = self.launcher
        return PurePath(program).name == "srun" and not any(w.startswith("--mpi") for w in words)

    @property
    def seconds(self) -> int:
        """The time limit. SLURM reads m, m:s, h:m:s, d-h, d-h:m and d-h:m:s."""
        days, dash, rest = self.time.rpartition("-")
        parts = [int(part) for part in rest.split(":")]
        units = (3600, 60, 1) if dash or len(parts) == 3 else (60, 1)
        return 86400 * int(days or 0) + sum(p * unit for p, unit in zip(parts, units, strict=False))
