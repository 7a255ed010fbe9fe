"""Preparing the points of a black box."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..config.choice import Choice
from ..config.settings import Settings
from ..errors import InputError
from ..farm.memory import in_bytes
from ..farm.mpi import MPI
from ..learning.features import MOST_PLAIN
from ..learning.pilots import Workshop
from ..learning.score import LearnedScore
from ..problem.plan import Decision, decided
from ..problem.problem import PointContext, Preparer, Site, Status, sampler_keys
from ..sampling.sampler import SamplerOptions
from ..scores.forecast import forecast_score
from ..storage.cache import Found
from ..storage.fingerprint import Fingerprint
from ..study.crew import Crew
from .engine import BlackBoxEngine
from .problem import BlackBoxSetup
from .program_model import Program
from .steering import Steering

FAILURES = "failed"
"""The folder, within that of a run, for the output of a program's calls that failed."""
_SLACK = 1.25
"""A realization of TAMS holds somewhat more than its first trajectories do."""


class BlackBoxContext(PointContext):
    """That of a black box."""

    engine: BlackBoxEngine

    def __init__(self, setup: BlackBoxSetup, decision: Decision | None) -> None:
        self.setup, self.decision = setup, decision or Decision(setup.settings.choice)
        self._settings = settings = setup.settings.with_choice(self.decision.choice)
        estimator, steering = settings.sampler.estimator, Steering()
        if self.decision.score is not None:
            steering = Steering(learned=self.decision.score)
        elif estimator.is_steered:
            steering = Steering(wants_own=True) if setup.trial["has_score"] else self._default()
        self.engine = setup.engine(settings.target, steering)
        has_score = steering.wants_own or steering.learned is not None
        self.options = SamplerOptions(
            **sampler_keys(settings),
            last_step=settings.last_step,
            keeps_peaks=setup.has_level and not (estimator.is_rate or has_score),
        )
        if decision is not None or not setup.settings.sampling.needs_pilots:
            self.options = setup.prepared(settings, self.engine, self.options)

    @property
    def settings(self) -> Settings:
        return self._settings

    def fingerprint(self, stored: Fingerprint | None) -> Fingerprint:
        return self.setup.fingerprint(stored)

    def status(self, with_pictures: bool) -> Status:
        model, trial = self.setup.model, self.setup.trial
        return {
            "engine": self.engine.name,
            "is_timed": self.settings.is_timed or trial["is_timed"],
            "time_unit": model.time_unit,
            "labels": dict(model.diagnostic_labels),
            **_of_trial(self.setup),
            "states_on_disk": isinstance(model, Program),
            **self._settled(with_pictures),
        }

    def decide(self, settings: Settings, crew: Crew, earlier: Choice | None) -> Decision:
        setup, trial = self.setup, self.setup.trial

        def compute(scratch: Path | None) -> Found:
            engine = setup.engine(settings.target, self._default(), crew.ranks)
            size = max(trial["state_bytes"], 1)
            workshop = Workshop(engine, crew.ranks, self.options, size, setup.say)
            with engine.keeping(scratch / "steps" if scratch and trial["is_dear"] else None):
                return decided(settings, workshop, earlier, None, trial["has_score"]).as_data()

        return Decision.of_data(setup.computed("choice", crew.ranks, compute))

    def following(self, decision: Decision) -> "BlackBoxContext":
        return BlackBoxContext(self.setup, decision)

    def _about_pattern(self, score: LearnedScore, pattern: np.ndarray) -> Status:
        return {"names": self.setup.entry_names()} if len(pattern) <= MOST_PLAIN else {}

    def _default(self) -> Steering:
        """That of a model with no score of its own."""
        target, last_step = self.settings.target, self.settings.last_step
        if not target.earliest:
            return Steering()
        return Steering(forecast=forecast_score(self.setup.relaxation(), target, last_step))


class BlackBoxPreparer(Preparer):
    """Its steps are dear and its realizations few, so a group may have any number of ranks."""

    def __init__(self, world: MPI.Comm, memory: float, given: int | None) -> None:
        super().__init__(world, memory, given)
        self.largest = min(given or world.size, world.size)

    def group_for_setup(self, points: Sequence[Settings], group: MPI.Comm) -> int:
        return max(self._world.size // max(len(points), 1), 1)

    def group_for_sampling(
        self, points: Sequence[tuple[Settings, Mapping[str, Any]]], realizations: int, fewest: int
    ) -> int:
        return max(self._world.size // max(realizations, 1), fewest, 1)

    def context(
        self, settings: Settings, site: Site, status: Status, decision: Decision | None
    ) -> BlackBoxContext:
        return BlackBoxContext(_setup(settings, site, status.get("black_box")), decision)

    def check_fit(self, context: BlackBoxContext) -> int:
        """A pilot counts what a path holds, unless a state at every step would fit."""
        setup, settings, sampler = context.setup, context.settings, context.settings.sampler
        size, count = setup.trial["state_bytes"], settings.sampling.trajectories
        is_on_disk = isinstance(setup.model, Program)
        room = at_hand = setup.free_disk() if is_on_disk else self._memory
        room *= 1 if is_on_disk else self.largest
        each = size * sampler.states_held(settings.sampling.storage, settings.last_step + 1.0)
        if sampler.splits and _SLACK * count * each > at_hand:
            each = size  # so much is certain, and may spare the pilot
            if count * each <= room:
                is_coarse = settings.sampling.storage == "intervals"
                interval = (context.options.score_interval or 0.0) if is_coarse else 0.0
                each = _SLACK * setup.bytes_held(
                    context.decision.choice.score, context.engine, interval
                )
        if (needed := count * each) > room:
            where = "the disk has" if is_on_disk else "its ranks have"
            remedy = "more ranks, or make the model a program, whose states are on the disk"
            remedy = "another folder" if is_on_disk else remedy
            raise InputError(
                f"[sampling] trajectories: the stored states of a realization need about "
                f"{in_bytes(needed)}, but {where} {in_bytes(room)}; use fewer trajectories, "
                f'storage = "intervals", method = "gpa", or {remedy}',
                key="sampling.trajectories",
            )
        return 1 if is_on_disk else max(math.ceil(needed / self._memory), 1)

    def revisit(
        self, settings: Settings, site: Site, engine: str, stored: Fingerprint, with_pictures: bool
    ) -> tuple[Fingerprint, Status]:
        setup = _setup(settings, site, None)
        return setup.fingerprint(stored), _of_trial(setup)


def _of_trial(setup: BlackBoxSetup) -> Status:
    return {"notes": list(setup.trial["notes"]), "black_box": setup.found}


def _setup(settings: Settings, site: Site, known: Any) -> BlackBoxSetup:
    failures = site.run_folder and site.run_folder / FAILURES
    return BlackBoxSetup(settings, site.group, site.setup_folder, failures, site.say, known)
