"""The problem of a black box: its trial, its pilots and its engine.

Such a model may give other steps each time. So whatever steers the sampling is stored, and all
launches go on from the copy that was stored first.
"""

import math
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..bindings import Comm
from ..config.settings import Settings
from ..errors import InputError, TamsError
from ..farm.collective import on_root
from ..farm.environment import as_the_user_had_it
from ..farm.groups import Team
from ..farm.memory import in_bytes
from ..learning.features import MOST_PLAIN
from ..messages import say
from ..problem.event import require_level, require_resolved_forcing, require_start_outside
from ..problem.plan import Plan
from ..problem.problem import Check, Problem, Resources, Site, Status, attempt
from ..sampling.methods import SAMPLERS
from ..sampling.sampler import CHOSEN_KEYS
from ..scores.forecast import PATHS, Relaxation, forecast_score, measure_relaxation
from ..stepping.engine import Engine
from ..stepping.noise import PILOT_STREAM
from ..stepping.observable import Observable
from ..stepping.segments import PathPoints, SegmentOptions
from ..stepping.target import Target
from ..storage.cache import Found, JsonCache
from ..storage.folder import Folder
from ..storage.header import Fingerprint, digest
from ..storage.ownership import remove_own
from .engine import BlackBoxEngine, afresh_if_lost
from .identity import Sources, fingerprint_of, is_untried
from .keys import check_black_box
from .kinds import trying, walker_for
from .models import Program, PyrevsModel
from .program import InputChangedError
from .state_files import size_of
from .trial import Trial
from .walk import Steering
from .walker import Behaviour, Conditions

FAILURES = "failed"
"""The folder, within that of a run, for the output of a program's calls that failed."""
_SLACK = 1.25
"""A realization of TAMS holds somewhat more than its first trajectories do."""
_WORTH_A_LOG = 5e-3
"""A step of fewer seconds is taken again if a training is cut off, since logging it costs more."""
_FEWEST_PILOT_PATHS = 8
_TRIAL = "trial"
_FILES = {_TRIAL: "checks"}
"""The trial's file has a new name in format version 3, since the earlier trials refused nothing."""


class BlackBoxProblem(Problem):
    """A model that offers only its steps.

    Args:
        known: The `found` of a problem that this launch has set up already.

    Attributes:
        found: By name, each part of the set-up that has been found so far.
    """

    discard_one_in = 5  # it has few realizations, so the clones of an iteration must fill the ranks
    environment = staticmethod(as_the_user_had_it)

    def __init__(
        self, settings: Settings, site: Site, known: Mapping[str, Found] | None = None
    ) -> None:
        super().__init__(settings, site)
        self._team, self._folder = site.group, site.cache_dir.folder
        self.model, self.found = settings.model.family.describe(), dict(known or {})
        self._conditions = _terms_of(settings, site.run_folder and site.run_folder / FAILURES)
        self._cache = JsonCache(site.group, site.cache_dir)
        self._key = [settings.model.identity, settings.keyed]
        self._sources: Sources | None = None
        if _TRIAL in self.found and self._folder and site.group.rank == 0:
            self._sources = Sources(settings.model, self.found[_TRIAL]["files"])
        # A pyREVS model may say for itself what B is.
        is_own = isinstance(self.model, PyrevsModel) and self.model.overrides("check_convergence")
        self.has_level = not is_own
        if self.has_level:
            require_level(settings)
        require_resolved_forcing(settings, 0.0, self.model.time_unit)

    @classmethod
    def check_settings(cls, settings: Settings) -> None:
        check_black_box(settings)

    @classmethod
    def set_up(cls, settings: Settings, site: Site, status: Status) -> Self:
        return cls(settings, site, status.get("black_box"))

    @classmethod
    def checks(cls, settings: Settings, ranks: Comm) -> list[Check]:
        """The checks of a run's own trial, which the first rank makes."""
        return on_root(ranks, partial(_checks, settings))

    @classmethod
    def revisit(
        cls, settings: Settings, site: Site, engine: str, stored: Fingerprint, with_pictures: bool
    ) -> tuple[Fingerprint, Status]:
        problem = cls(settings, site)
        return problem.fingerprint(stored), {
            "notes": problem.trial["notes"],
            "black_box": problem.found,
        }

    @property
    def trial(self) -> Found:
        """What the trial has found. One that was stored is first shown to be of this model."""
        if _TRIAL not in self.found:
            tried = []

            def compute(scratch: Path | None) -> Found:
                tried.append(True)
                return on_root(self._team, partial(self._try, scratch))

            found = self._once(_TRIAL, compute)
            if not tried and on_root(self._team, partial(self._is_stale, found)):
                self.found.clear()
                self._once(_TRIAL, compute)
            if tried and (path := self._cache.path(_TRIAL, self._key)):
                on_root(self._team, partial(remove_own, [path]))  # format 2's, with unrelated files
        return self.found[_TRIAL]

    @cached_property
    def conditions(self) -> Conditions:
        return replace(self._conditions, behaviour=Behaviour(*self.trial["habits"]))

    @property
    def has_own_score(self) -> bool:
        return bool(self.trial["has_score"])

    def engine(self, plan: Plan, ranks: Comm) -> BlackBoxEngine:
        steering = Steering(learned=plan.learned)
        if plan.learned is None and plan.estimator.is_steered:
            steering = Steering(wants_own=True) if self.has_own_score else self._default_steering()
        return self._engine(self.settings.target, steering, ranks)

    def prepared(self, plan: Plan) -> tuple[Plan, Engine]:
        engine, options = self.engine(plan, self._team), self._options(plan)
        options = replace(options, keeps_peaks=options.keeps_peaks and self.has_level)

        def prepare(scratch: Path | None) -> Found:
            with engine.keeping(scratch and scratch / "steps"):
                chosen = SAMPLERS[plan.method].prepare(engine, self.noise(PILOT_STREAM), options)
            return {key: getattr(chosen, key) for key in CHOSEN_KEYS}

        found = {} if plan.standing == "provisional" else self._once("pilot", prepare)
        return replace(plan, guide=replace(options, **found)), engine

    def ranks_needed(self, plan: Plan, engine: Engine, resources: Resources) -> int:
        """A pilot counts what a path holds, unless a state at every step would fit."""
        settings, sampler = self.settings, SAMPLERS[plan.method]
        size, count = self.trial["state_bytes"], settings.sampling.trajectories
        is_on_disk = isinstance(self.model, Program)
        at_hand = on_root(self._team, self._free_disk) if is_on_disk else resources.memory
        room = at_hand * (1 if is_on_disk else resources.largest)
        each = size * sampler.states_held(settings.sampling.storage, settings.last_step + 1.0)
        if sampler.splits and _SLACK * count * each > at_hand:
            each = size  # so much is certain, and may spare the pilot
            if count * each <= room:
                is_coarse = settings.sampling.storage == "intervals"
                interval = ((plan.guide and plan.guide.score_interval) or 0.0) if is_coarse else 0.0
                each = _SLACK * self._bytes_held(plan.score, engine, interval)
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
        return 1 if is_on_disk else max(math.ceil(needed / resources.memory), 1)

    def status(self, plan: Plan, engine: Engine, with_pictures: bool) -> Status:
        status = super().status(plan, engine, with_pictures)
        if 0 < len(status.get("learned", {}).get("pattern", ())) <= MOST_PLAIN:
            status["learned"]["names"] = self._entry_names()
        return status | {
            "is_timed": self.settings.is_timed or self.trial["is_timed"],
            "time_unit": self.model.time_unit,
            "labels": dict(self.model.diagnostic_labels),
            "notes": self.trial["notes"],
            "black_box": self.found,
            "event": {"own": ""},
            "steps_repeat": self.conditions.behaviour.repeats,
            "states_on_disk": isinstance(self.model, Program),
        }

    def piloted(self, team: Team, choose: Callable[[Engine], Found]) -> Found:
        def compute(scratch: Path | None) -> Found:
            engine = self._engine(self.settings.target, self._default_steering(), team.ranks)
            with engine.keeping(scratch / "steps" if scratch and self.trial["is_dear"] else None):
                return choose(engine)

        return self._computed("choice", JsonCache(team.ranks, self.site.cache_dir), compute)

    def fingerprint(self, stored: Fingerprint | None = None) -> Fingerprint:
        if is_untried(stored) and self.trial["is_mended"]:
            raise InputError(
                "an earlier release stored this run, and copied this model's states or seeded its "
                "generators wrongly, so its numbers may be wrong. It still loads, and --overwrite "
                "(in Python: `overwrite=True`) does it again"
            )
        return fingerprint_of(self.settings.model, self.trial, stored)

    def _engine(self, target: Target, steering: Steering, ranks: Comm) -> BlackBoxEngine:
        engine = BlackBoxEngine(walker_for(self.conditions), ranks, target, steering)
        engine.state_bytes = max(self.trial["state_bytes"], 1)
        engine.before_storing = self._require_unchanged
        return engine

    def _default_steering(self) -> Steering:
        """The forecast score if a hit does not count at once. Its pilot costs two plain passes."""
        settings, numbers = self.settings, count()
        event = settings.target, settings.last_step
        if not settings.target.earliest:
            return Steering()

        def measure(scratch: Path | None) -> Found:
            paths = int(np.clip(settings.sampling.trajectories // 4, _FEWEST_PILOT_PATHS, PATHS))
            with ExitStack() as stack:

                def engine_for(target: Target, score: Observable | None) -> BlackBoxEngine:
                    engine = self._engine(target, Steering(forecast=score), self._team)
                    stack.enter_context(engine.keeping(scratch and scratch / str(next(numbers))))
                    return engine

                return measure_relaxation(
                    engine_for, settings.model.parameter_hash, *event, paths
                )._asdict()

        found = {name: np.array(each) for name, each in self._once("forecast", measure).items()}
        return Steering(forecast=forecast_score(Relaxation(**found), *event))

    def _bytes_held(self, name: str, engine: Any, resolution: float) -> float:
        """What the record highs of a path take, on average, in a pilot of a few."""
        settings, stream = self.settings, self.noise(PILOT_STREAM)
        options = SegmentOptions(settings.last_step, resolution=resolution)

        def measure(scratch: Path | None) -> Found:
            say("counting the states that a path holds")
            held = []
            with engine.keeping(scratch and scratch / "steps"):
                for number in range(min(_FEWEST_PILOT_PATHS, settings.sampling.trajectories)):
                    result = engine.run(stream, PathPoints.origins(1), np.array([number]), options)
                    held.append(engine.bytes_held)
                    engine.release(result.points.handles)
            return {"bytes": float(np.mean(held))}

        return float(self._once(f"held-by-{name}", measure)["bytes"])

    def _free_disk(self) -> float:
        """The bytes that a program's states may take, counting those of a run that was stopped."""
        place = self.site.run_folder
        stopped = map(size_of, place.glob("parts/*/checkpoint-*/states")) if place else ()
        return shutil.disk_usage(place or tempfile.gettempdir()).free + sum(stopped)

    def _entry_names(self) -> list[str]:
        """The names of the numbers that a score is learned from. It takes a step."""

        def find() -> Found:
            with _trial_of(self.settings, conditions) as trial:
                return {"names": trial.entry_names()}

        conditions = self.conditions
        return list(self._once("names", lambda _: on_root(self._team, find))["names"])

    def _require_unchanged(self) -> None:
        """Refuse work during which one of the model's files has changed. For the first rank."""
        assert self._sources is not None
        known = self.trial["files"]
        now = self._sources.record(self._sources.touched(known), self.trial)["files"]
        for name in (name for name, each in now.items() if known.get(name, each) != each):
            raise InputError(
                f"{name} has changed while the run was going, so the realization under way is not "
                "stored. Put it back, or start again with --overwrite. If the model itself writes "
                "that file, delete it before a new run"
            )

    def _try(self, scratch: Path | None) -> Found:
        say("trying the model")
        settings = self.settings
        sources = self._sources = Sources(settings.model) if self._folder else None

        def begin_again() -> None:
            with _trial_of(settings, self._conditions, scratch) as other:
                other.start_values()

        learning = sources.learning(begin_again) if sources else nullcontext(lambda: None)
        with learning as pause, _trial_of(settings, self._conditions, scratch) as trial:
            starts = trial.start_values()
            pause()
            if self.has_level:
                require_start_outside(settings, starts)
            for _, (passed, detail) in trial.findings():
                if not passed:
                    raise InputError(detail, key="model")
            is_timed, behaviour = trial.is_timed(), trial.conditions.behaviour
            notes = [
                *([] if behaviour.repeats else [detail]),
                *_on_method(settings, trial, is_timed),
            ]
            probe = trial.steady_probe() if sources else {}
        return {
            "habits": behaviour,
            "notes": notes,
            "has_score": trial.has_score,
            "is_timed": bool(is_timed),
            "state_bytes": trial.state_bytes,
            "is_dear": isinstance(self.model, Program) or trial.seconds > _WORTH_A_LOG,
            "is_mended": trial.is_mended,
            "first": trial.first_branch,
            "probe": probe,
            "resolution": trial.resolution,
            **(sources.record() if sources else {"files": {}}),
        }

    def _is_stale(self, found: Found) -> bool:
        """Whether a stored trial was of another model, and is gone. Raises if the run is too."""
        assert self._folder is not None
        model, folder = self.settings.model, Folder(self._folder)
        self._sources = Sources(model, found["files"])
        then = fingerprint_of(model, found, None)
        now = found | dict(self._sources.record(found["files"], found))
        if found["probe"] and now["files"].items() <= found["files"].items():
            conditions = replace(self._conditions, behaviour=Behaviour(*found["habits"]))
            with _trial_of(self.settings, conditions) as trial:
                now["probe"] = trial.probe(found["probe"])
        if not (differences := list(fingerprint_of(model, now, then).differences(then))):
            return False
        stored = header.fingerprints if (header := folder.header()) else []
        for each in (each for each in stored if not is_untried(each)):
            if not any(fingerprint_of(model, found, each).differences(each)):
                raise folder.other_run(differences)
        if stored and (path := self._cache.path(_FILES[_TRIAL], self._key)):
            path.unlink(missing_ok=True)
        else:
            folder.discard_setup(digest(self._key))
        return True

    def _once(self, name: str, compute: Callable[[Path | None], Found]) -> Found:
        if name not in self.found:
            self.found[name] = self._computed(_FILES.get(name, name), self._cache, compute)
        return self.found[name]

    def _computed(
        self, name: str, cache: JsonCache, compute: Callable[[Path | None], Found]
    ) -> Found:
        """A part of the set-up whose checkpoints may turn out to be damaged."""
        work = partial(afresh_if_lost, cache.team, lambda: compute(cache.scratch))
        return cache.once(name, self._key, work)


def _terms_of(settings: Settings, failures: Path | None) -> Conditions:
    schedule = settings.schedule if settings.forcing else None
    kicks_clones = settings.stepping.perturb == "clones"
    return Conditions(
        settings.model.family, settings.clock, settings.target, schedule, kicks_clones, failures
    )


def _trial_of(
    settings: Settings, conditions: Conditions, within: Path | None = None
) -> AbstractContextManager[Trial]:
    clones = settings.sampling.is_automatic or not settings.sampler.estimator.is_binomial
    return trying(conditions, settings.last_step, clones, within)


def _on_method(settings: Settings, trial: Trial, is_timed: bool | None) -> Iterator[str]:
    if settings.sampler.assumes_stationarity and is_timed is not False:
        found = "depend on the time" if is_timed else "cannot be shown to be the same at any time"
        raise InputError(
            f'[sampling] method = "{settings.sampling.method}" needs a constant rate of tipping, '
            f'but the model\'s steps {found}; use "tams"',
            key="sampling.method",
        )
    if trial.conditions.kicks_clones:
        yield (
            '[stepping] perturb = "clones" kicks only the paths that branch off. So clones and '
            "plain paths follow different laws, and nothing proves that the estimate is unbiased; "
            'check it with perturb = "all"'
        )


def _checks(settings: Settings) -> list[Check]:
    checks = []
    try:
        with _trial_of(settings, _terms_of(settings, None)) as trial:
            starts = trial.start_values()
            step = f"it took {trial.seconds:.2g} s, and gave a state of {trial.state_bytes:,} bytes"
            checks += [Check("time step", True, step)]
            checks += [attempt("event", partial(_event, settings, trial, starts))]
            for name, finding in trial.findings():
                checks.append(Check(name, *finding))
    except TamsError as error:
        name = "input state" if isinstance(error, InputChangedError) else "time step"
        return [*(each for each in checks if each.name != name), Check(name, False, str(error))]
    return checks


def _event(settings: Settings, trial: Trial, starts: list[float]) -> tuple[bool, str]:
    event = settings.event
    require_start_outside(settings, starts)
    what = f", for its mean over {event.average_over:g}" if event.average_over else ""
    value = f"the coordinate is {trial.first.coordinate:.4g} after a step"
    return True, f"{value}; the level is {event.level:g}{what}"
