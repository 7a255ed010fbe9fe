"""What a study needs for its kind of model: one with equations, or a black box."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..config.choice import Choice
from ..config.settings import Settings
from ..farm.groups import Crew
from ..farm.mpi import MPI
from ..learning.score import LearnedScore
from ..results.realization import Realization
from ..sampling.sampler import CHOSEN_KEYS, Sampler, SamplerKeys, SamplerOptions
from ..stepping.engine import Engine
from ..stepping.noise import Stream
from ..storage.header import Fingerprint
from .plan import Decision

DEFAULT_GROUP = 4
"""The ranks over which a grid is spread, and the most that a group gets unasked."""
COMMITTOR_STRENGTH = 0.7
"""GPA's default selection strength with a score that estimates ln q. One would suit an exact q."""

Say = Callable[[str], None]
Status = dict[str, Any]
"""What the set-up of a point has found, to be stored with its results."""


class Site(NamedTuple):
    """Where a point is set up.

    Attributes:
        setup_folder: Where its set-up is stored, if anywhere.
        run_folder: That of the run, which differs until an `--overwrite` has come about.
        say: Shows a line of progress.
    """

    group: MPI.Comm
    setup_folder: Path | None
    run_folder: Path | None
    say: Say


class PointContext(ABC):
    """All that a group needs to run the realizations of one point. Every call is collective."""

    engine: Engine
    options: SamplerOptions
    decision: Decision

    @property
    @abstractmethod
    def settings(self) -> Settings:
        """With the method and the score of the `decision`."""

    @abstractmethod
    def status(self, with_pictures: bool) -> Status: ...

    @abstractmethod
    def fingerprint(self, stored: Fingerprint | None) -> Fingerprint:
        """That of the model, as far as it can be compared with the `stored` one."""

    @abstractmethod
    def decide(self, settings: Settings, crew: Crew, earlier: Choice | None) -> Decision:
        """Run the pilots that the job's own `settings` need, unless their outcome is stored.

        It is collective over the crew, whose groups all have this context.
        """

    @abstractmethod
    def following(self, decision: Decision) -> "PointContext":
        """One on the same set-up, to be used in place of this."""

    def tolerating(self, action: Callable[[], Any]) -> Any:
        """What `action` gives, or None if the model fails in it."""
        return action()

    def stream(self, realization: int) -> Stream:
        settings = self.settings
        return Stream(settings.sampling.seed, settings.model.parameter_hash, realization)

    def sampler(self, realization: int) -> Sampler:
        self.engine.reset()
        return self.settings.sampler(self.engine, self.stream(realization), self.options)

    @abstractmethod
    def _about_pattern(self, score: LearnedScore, pattern: np.ndarray) -> Status:
        """The `names` of the score's entries, or the `pictures` of a change of them, if any."""

    def _settled(self, with_pictures: bool) -> Status:
        """The part of the status that says what the set-up has chosen and learned."""
        choice, score, findings = self.decision.choice, self.decision.score, self.decision.findings
        chosen = {key: getattr(self.options, key) for key in CHOSEN_KEYS}
        estimator = asdict(self.settings.sampler.estimator)
        status: Status = {"chosen": chosen, "choice": asdict(choice), "estimator": estimator}
        if score is not None and findings is not None:
            status["learned"] = learned = dict(findings)
            pattern, spreads = np.array(learned.pop("pattern")), score.features.spreads
            if with_pictures:
                learned |= {"pattern": pattern.tolist(), "spreads": spreads.tolist()}
                learned |= self._about_pattern(score, pattern)
        return status


def sampler_keys(settings: Settings) -> dict[str, Any]:
    keys = {key.name: getattr(settings.sampling, key.name) for key in fields(SamplerKeys)}
    if settings.sampling.score != "coordinate" and keys["selection_strength"] is None:
        keys["selection_strength"] = COMMITTOR_STRENGTH
    return keys


class Preparer(ABC):
    """Sets points up, and chooses the size of their groups if the job does not.

    Args:
        memory: The bytes of a rank.
        given: The job's `ranks_per_realization`.

    Attributes:
        largest: The most ranks that a group can get.
    """

    largest: int

    def __init__(self, world: MPI.Comm, memory: float, given: int | None) -> None:
        self._world, self._memory, self._given = world, memory, given

    def check_floor(self, settings: Settings) -> None:  # noqa: B027
        """Refuse at once what cannot fit in memory. Not collective."""

    @abstractmethod
    def group_for_setup(self, points: Sequence[Settings], group: MPI.Comm) -> int:
        """Collective over the world, which is cut into groups of the `largest` size."""

    @abstractmethod
    def group_for_sampling(
        self, points: Sequence[tuple[Settings, Mapping[str, Any]]], realizations: int, fewest: int
    ) -> int:
        """`points` have their status, and their states need the `fewest` ranks at least."""

    @abstractmethod
    def context(
        self, settings: Settings, site: Site, status: Status, decision: Decision | None
    ) -> PointContext:
        """`status` is empty unless this launch has already set the point up and checked it."""

    @abstractmethod
    def check_fit(self, context: Any) -> int:
        """How many ranks it takes to hold a realization's states; an error if too many."""

    @abstractmethod
    def revisit(
        self, settings: Settings, site: Site, engine: str, stored: Fingerprint, with_pictures: bool
    ) -> tuple[Fingerprint, Status]:
        """The fingerprint of a point that has finished, and what is new about it."""

    def recheck(self, context: Any, old: Realization) -> None:  # noqa: B027
        """Refuse a run, stored with no fingerprint, whose realization is not one of this model."""

    def may_fail_alone(self, context: Any) -> bool:
        """Whether the model's error may strike one rank while the others wait for it."""
        return False

    def clean_up(self, group: MPI.Comm) -> None:  # noqa: B027
        """A context has been dropped."""

    def disband(self, group: MPI.Comm) -> None:  # noqa: B027
        """The group is about to be freed."""
