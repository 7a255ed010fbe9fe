"""What all estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from ..results.realization import Estimator
from ..results.weights import condensed
from ..stepping.engine import Engine, Work
from ..stepping.noise import Noise
from ..stepping.segments import Ability
from .crossings import Frame, Response
from .genealogy import Genealogy
from .mixture import Mixture


@dataclass(frozen=True)
class SamplerKeys:
    """The keys of [sampling] that samplers read, with their defaults. See docs/jobs.md."""

    trajectories: int = 300
    discard: int | None = None
    max_iterations: int | None = None
    storage: Literal["records", "intervals", "replay", "ancestors"] = "records"
    score_interval: float | None = None
    thinning: bool = False
    selections: int = 20
    selection_strength: float | None = None
    return_level: float | None = None
    exit_level: float | None = None
    full_lines: int = 0


CHOSEN_KEYS = "score_interval", "return_level", "exit_level"
"""The keys whose defaults come from a pilot."""


@dataclass(frozen=True, kw_only=True)
class SamplerOptions(SamplerKeys):
    """A sampler's keys, and what the set-up has found.

    Attributes:
        last_step: The horizon in steps.
        tilt: The most likely noise, for a sampler that pushes its paths along that.
        mixture: Its pushes in place of that, if one is not enough.
        frame: The directions of line sampling.
        response: What its pilot has shown.
        full_engine: That of the full model, if it is to correct the estimate.
        keeps_peaks: Whether the margin of a clone is that of its whole path, so that the run also
            gives the probabilities of lower levels.
    """

    last_step: int
    tilt: np.ndarray | None = None
    mixture: Mixture | None = None
    frame: Frame | None = None
    response: Response | None = None
    full_engine: Engine | None = None
    keeps_peaks: bool = False


@dataclass(frozen=True)
class Outcome:
    """What one realization found.

    Attributes:
        estimate: Of the probability of reaching B; for AMS, in one excursion from A.
        hit_segments: The last segment of each path that reached B.
        hit_steps: How many steps each of them took.
        hit_weights: Their shares of the estimate.
        plain_trials: How many independent, unweighted paths are known to have missed B if the
            estimate is zero. It sets the upper bound when no realization has a hit.
        levels: The level of each splitting iteration.
        weights: The estimated probability of exceeding each level.
        extinct: Whether every trajectory was discarded at once.
        capped: Whether the iteration cap stopped the splitting.
        cycle_steps: For AMS, the mean number of steps from one excursion to the next.
        peaks: How far the paths that missed B got, in two rows: coordinates, and their weights.
        tallies: Numbers that only this method has, by name.
        ancestry: Gives the genealogy of the hit with a number, if that is not the sampler's own.
        sketch: An outcome whose paths are cheaper to regenerate, and good enough to be drawn.
    """

    estimate: float
    hit_segments: np.ndarray
    hit_steps: np.ndarray
    hit_weights: np.ndarray
    plain_trials: int
    levels: np.ndarray = field(default_factory=lambda: np.empty(0))
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    extinct: bool = False
    capped: bool = False
    cycle_steps: float = 0.0
    peaks: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))
    tallies: dict[str, float] = field(default_factory=dict)
    ancestry: Callable[[int], Genealogy] | None = None
    sketch: "Outcome | None" = None


Run = Work[Outcome]


class Sampler(ABC):
    """One realization of an estimator. Every call is collective over the engine's group.

    Its `run` takes no step itself, but yields its requests for segments to `drive`.
    A snapshot holds the attributes that `saved` names, and no states: after `restore`, those that
    are needed are replayed from their noise keys. So `run` must take its place from attributes.

    Attributes:
        estimator: How its estimates are to be read, and whether it gets a score or a tilt.
        saved: These names are part of the format of a checkpoint.
        needs: What the engine has to offer.
        assumes_stationarity: Whether the model must not change over the horizon.
        splits: Whether it keeps each trajectory's record highs, and discards the lowest.
    """

    estimator: ClassVar[Estimator]
    saved: ClassVar[tuple[str, ...]]
    needs: ClassVar[frozenset[Ability]] = frozenset()
    assumes_stationarity: ClassVar[bool] = False
    splits: ClassVar[bool] = False

    def __init__(self, engine: Engine, stream: Noise, options: SamplerOptions) -> None:
        self.engine, self.stream, self.options = engine, stream, options
        self.genealogy = Genealogy(engine, stream, options.tilt)

    @classmethod
    def prepare(cls, engine: Engine, stream: Noise, options: SamplerOptions) -> SamplerOptions:
        """Fill in the defaults that need a pilot run, on a stream that no realization uses."""
        return options

    @classmethod
    def states_held(cls, storage: str, records: float) -> float:
        """How many states it stores for each trajectory, if a path sets `records` records."""
        return 0.0

    @abstractmethod
    def run(self) -> Run: ...

    def progress(self) -> str:
        """How far it has come, in words."""
        return f"{len(self.genealogy):,} segments have been run"

    def snapshot(self) -> dict[str, Any]:
        return {**self.genealogy.snapshot(), **{name: getattr(self, name) for name in self.saved}}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.genealogy.restore(snapshot)
        for name in self.saved:
            value = snapshot[name]
            setattr(self, name, list(value) if isinstance(getattr(self, name), list) else value)

    def _peaks(self, margins: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`Outcome.peaks` from all misses. The level comes first, to mark a curve with no misses.

        A NaN among the margins stands for those that an older checkpoint lacks.
        """
        if not self.options.keeps_peaks or np.isnan(margins).any():
            return np.empty((2, 0))
        offset = self.stream.uniforms(np.array([len(self.genealogy) + 1]))[0]
        margins, weights = condensed(margins, weights, self.options.trajectories, offset)
        target = self.engine.target
        return np.array([target.level + target.sign * np.append(0.0, margins), [0.0, *weights]])

    def path_start(self, segment: int) -> bool:
        """Whether a transition path begins with this segment."""
        return bool(self.genealogy.parents[segment] < 0)
