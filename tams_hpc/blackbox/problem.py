"""What is found out once about a black box: by a trial, and by the pilots that its job needs.

Such a model may give other steps each time. So whatever steers the sampling is stored, and all
launches go on from the copy that was stored first.
"""

import math
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..checks.check import Check, Verdict, attempt
from ..config.choice import Choice
from ..config.settings import Settings
from ..errors import InputError, TamsError
from ..farm.collective import on_root
from ..farm.environment import as_the_user_had_it
from ..farm.groups import Crew
from ..farm.memory import in_bytes
from ..farm.mpi import MPI
from ..farm.stop import Interrupted
from ..learning.features import MOST_PLAIN
from ..learning.pilots import Workshop
from ..learning.score import LearnedScore
from ..messages import logger
from ..problem.event import require_level, require_resolved_forcing, require_start_outside
from ..problem.plan import Decision, decided
from ..problem.problem import PointContext, Preparer, Site, Status, sampler_keys
from ..results.realization import Realization
from ..sampling.sampler import CHOSEN_KEYS, Outcome, Sampler, SamplerOptions
from ..scores.forecast import PATHS, Relaxation, forecast_score, measure_relaxation
from ..stepping.noise import PILOT_STREAM, Stream
from ..stepping.observable import Observable
from ..stepping.segments import PathPoints, SegmentOptions
from ..stepping.target import Target
from ..storage.cache import Found, found_once
from ..storage.folder import Folder
from ..storage.header import Fingerprint, digest, is_free
from ..storage.ownership import remove_own
from ..storage.step_log import remove, writing_to
from ..storage.tenancy import temporary_folder
from ..study.realize import SAMPLE_POINTS, Realizer
from .engine import BlackBoxEngine, afresh_if_lost
from .identity import Sources, fingerprint_of, is_untried
from .models import Program, PyrevsModel, Simulator
from .program import InputChangedError, ProgramWalker
from .pyrevs import PyrevsWalker
from .simulator import SimulatorWalker
from .state_files import size_of
from .trial import Trial
from .trial_in_python import PyrevsTrial, SimulatorTrial
from .trial_of_program import ProgramTrial
from .walk import Steering
from .walker import Habits, Terms, Walker

_WORTH_A_LOG = 5e-3
"""A step of fewer seconds is taken again if a training is cut off, since logging it costs more."""
_FEWEST_PILOT_PATHS = 8
_TRIAL = "trial"
_FILES = {_TRIAL: "checks"}
"""The trial's file has a new name in format version 3, since the earlier trials refused nothing."""


def terms_of(settings: Settings, failures: Path | None) -> Terms:
    schedule = settings.schedule if settings.forcing else None
    kicks_clones = settings.stepping.perturb == "clones"
    return Terms(
        settings.model.family, settings.clock, settings.target, schedule, kicks_clones, failures
    )


def trial_of(
    settings: Settings, terms: Terms, within: Path | None = None
) -> AbstractContextManager[Trial]:
    clones = settings.sampling.is_automatic or not settings.sampler.estimator.is_binomial
    return trying(terms, settings.last_step, clones, within)


class BlackBoxSetup:
    """The black box of `settings`. Every call is collective over `team`.

    Args:
        folder: Where the set-up is stored, or None.
        failures: The folder for the output of calls that fail.
        known: The `found` of a set-up that this launch has made already.

    Attributes:
        found: By name, each part that has been found so far, in terms that JSON has.
    """

    def __init__(
        self,
        settings: Settings,
        team: MPI.Comm,
        folder: Path | None,
        failures: Path | None,
        say: Callable[[str], None],
        known: dict[str, Found] | None = None,
    ) -> None:
        self.settings, self._team, self._folder, self.say = settings, team, folder, say
        self.model, self.found = settings.model.family.describe(), dict(known or {})
        self._terms = terms_of(settings, failures)
        self._sources: Sources | None = None
        if _TRIAL in self.found and folder and team.rank == 0:
            self._sources = Sources(settings.model, self.found[_TRIAL]["files"])
        # A pyREVS model may say for itself what B is.
        is_own = isinstance(self.model, PyrevsModel) and self.model.overrides("check_convergence")
        self.has_level = not is_own
        if self.has_level:
            require_level(settings)
        require_resolved_forcing(settings, 0.0, self.model.time_unit)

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
            if tried and (path := self.path_for(_TRIAL)):  # the old one names unrelated files
                on_root(self._team, partial(remove_own, [path.with_stem(f"{_TRIAL}-{self._key}")]))
        return self.found[_TRIAL]

    @cached_property
    def terms(self) -> Terms:
        return replace(self._terms, habits=Habits(*self.trial["habits"]))

    def engine(
        self, target: Target, steering: Steering, team: MPI.Comm | None = None
    ) -> BlackBoxEngine:
        return BlackBoxEngine(walker_for(self.terms), team or self._team, target, steering)

    def relaxation(self) -> Relaxation:
        """Its pilot costs about as much as two plain passes of the job's trajectories."""

        def measure(scratch: Path | None) -> Found:
            self.say("finding out how long an excursion toward B lasts")
            settings, numbers = self.settings, count()
            paths = int(np.clip(settings.sampling.trajectories // 4, _FEWEST_PILOT_PATHS, PATHS))
            with ExitStack() as stack:

                def engine_for(target: Target, score: Observable | None) -> BlackBoxEngine:
                    engine = self.engine(target, Steering(forecast=score))
                    stack.enter_context(engine.keeping(scratch and scratch / str(next(numbers))))
                    return engine

                key, event = settings.model.parameter_hash, (settings.target, settings.last_step)
                return measure_relaxation(engine_for, key, *event, paths)._asdict()

        found = self._once("forecast", measure)
        return Relaxation(**{name: np.array(values) for name, values in found.items()})

    def prepared(
        self, settings: Settings, engine: BlackBoxEngine, options: SamplerOptions
    ) -> SamplerOptions:
        """With the defaults that the sampler of `settings` takes from a pilot."""
        stream = Stream(settings.sampling.seed, settings.model.parameter_hash, PILOT_STREAM)

        def prepare(scratch: Path | None) -> Found:
            with engine.keeping(scratch and scratch / "steps"):
                chosen = settings.sampler.prepare(engine, stream, options)
            return {key: getattr(chosen, key) for key in CHOSEN_KEYS}

        return replace(options, **self._once("pilot", prepare))

    def bytes_held(self, name: str, engine: BlackBoxEngine, resolution: float) -> float:
        """What the record highs of a path take, on average, in a pilot of a few."""
        settings = self.settings
        stream = Stream(settings.sampling.seed, settings.model.parameter_hash, PILOT_STREAM)
        options = SegmentOptions(settings.last_step, resolution=resolution)

        def measure(scratch: Path | None) -> Found:
            self.say("counting the states that a path holds")
            held = []
            with engine.keeping(scratch and scratch / "steps"):
                for number in range(min(_FEWEST_PILOT_PATHS, settings.sampling.trajectories)):
                    result = engine.run(stream, PathPoints.origins(1), np.array([number]), options)
                    held.append(engine.bytes_held)
                    engine.release(result.points.handles)
            return {"bytes": float(np.mean(held))}

        return float(self._once(f"held-by-{name}", measure)["bytes"])

    def free_disk(self) -> float:
        """The bytes that a program's states may take, counting those of a run that was stopped."""

        def look() -> int:
            place = self._terms.failures and self._terms.failures.parent
            stopped = map(size_of, place.glob("parts/*/checkpoint-*/states")) if place else ()
            return shutil.disk_usage(place or tempfile.gettempdir()).free + sum(stopped)

        return float(on_root(self._team, look))

    def entry_names(self) -> list[str]:
        """Those of the numbers that a score is learned from. It takes a step."""

        def find() -> Found:
            with trial_of(self.settings, terms) as trial:
                return {"names": trial.entry_names()}

        terms = self.terms
        return list(self._once("names", lambda _: on_root(self._team, find))["names"])

    def fingerprint(self, stored: Fingerprint | None) -> Fingerprint:
        if is_untried(stored) and self.trial["is_mended"]:
            raise InputError(
                "an earlier release stored this run, and copied this model's states or seeded its "
                "generators wrongly, so its numbers may be wrong. It still loads, and --overwrite "
                "(in Python: `overwrite=True`) does it again"
            )
        return fingerprint_of(self.settings.model, self.trial, stored)

    def require_unchanged(self) -> None:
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

    def path_for(self, name: str) -> Path | None:
        """The file for this part of the set-up, if there is a folder."""
        return self._folder and self._folder / "setup" / f"{_FILES.get(name, name)}-{self._key}.h5"

    def computed(self, name: str, team: MPI.Comm, compute: Callable[[Path | None], Found]) -> Found:
        """`found_once`, for work whose checkpoints may turn out to be damaged."""
        path = self.path_for(name)
        return found_once(path, team, lambda place: afresh_if_lost(team, partial(compute, place)))

    def _try(self, scratch: Path | None) -> Found:
        self.say("trying the model")
        settings = self.settings
        sources = self._sources = Sources(settings.model) if self._folder else None
        learning = sources.learning() if sources else nullcontext(lambda: None)
        with learning as pause, trial_of(settings, self._terms, scratch) as trial:
            starts = trial.start_values()
            pause()
            if self.has_level:
                require_start_outside(settings, starts)
            for _, (passed, detail) in trial.findings():
                if not passed:
                    raise InputError(detail, key="model")
            is_timed, habits = trial.is_timed(), trial.terms.habits
            notes = [*([] if habits.repeats else [detail]), *_on_method(settings, trial, is_timed)]
            probe = trial.steady_probe() if sources else {}
        return {
            "habits": habits,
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
            terms = replace(self._terms, habits=Habits(*found["habits"]))
            with trial_of(self.settings, terms) as trial:
                now["probe"] = trial.probe(found["probe"])
        if not (differences := list(fingerprint_of(model, now, then).differences(then))):
            return False
        stored = header.fingerprints if (header := folder.header()) else []
        for each in (each for each in stored if not is_untried(each)):
            if not any(fingerprint_of(model, found, each).differences(each)):
                raise folder.other_run(differences)
        if stored and (path := self.path_for(_TRIAL)):
            path.unlink(missing_ok=True)
        else:
            folder.discard_setup(self._key)
        return True

    @cached_property
    def _key(self) -> str:
        settings = self.settings
        keys = {
            f"{section}.{key}": value
            for section, table in settings.as_tables().items()
            for key, value in table.items()
            if not is_free(f"{section}.{key}", settings.model.name)
        }
        return digest([settings.model.identity, keys])

    def _once(self, name: str, compute: Callable[[Path | None], Found]) -> Found:
        if name not in self.found:
            self.found[name] = self.computed(name, self._team, compute)
        return self.found[name]


def _on_method(settings: Settings, trial: Trial, is_timed: bool | None) -> Iterator[str]:
    if settings.sampler.assumes_stationarity and is_timed is not False:
        found = "depend on the time" if is_timed else "cannot be shown to be the same at any time"
        raise InputError(
            f'[sampling] method = "{settings.sampling.method}" needs a constant rate of tipping, '
            f'but the model\'s steps {found}; use "tams"',
            key="sampling.method",
        )
    if trial.terms.kicks_clones:
        yield (
            '[stepping] perturb = "clones" kicks only the paths that branch off. So clones and '
            "plain paths follow different laws, and nothing proves that the estimate is unbiased; "
            'check it with perturb = "all"'
        )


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


_SECONDS_BETWEEN_LINES = 60.0


@dataclass(frozen=True)
class LoggedRealizer(Realizer):
    """The engine itself heeds a stop, and saves each step, so the sampler needs no snapshot."""

    context: BlackBoxContext

    def run(self, index: int, resume: bool) -> Realization | None:
        engine, settings = self.context.engine, self.context.settings
        engine.stop, engine.pulse, engine.stride = self.stop, self.pulse, 0
        if settings.sampling.keep_paths:
            engine.stride = settings.sampling.path_stride
        elif self._has_sample(index):
            is_brief = settings.sampler.estimator.is_rate  # beside the horizon
            engine.stride = 1 if is_brief else max(settings.last_step // SAMPLE_POINTS, 1)
        try:
            return afresh_if_lost(self.group, partial(self._logged, index))
        except Interrupted:
            return None

    def _logged(self, index: int) -> Realization:
        engine, folder, point = self.context.engine, self.folder, self.point_index
        if folder is None:
            with engine.keeping(None):
                return self._finish(self.context.sampler(index))

        def stored() -> Realization | None:
            folder.require_run()
            return folder.realization(point, index)

        def store(made: Realization) -> Realization:
            self.context.setup.require_unchanged()
            if (first := stored()) is None:
                folder.save(point, made)
            return first or made

        on_root(self.group, folder.require_run)
        with engine.keeping(folder.steps_of(point, index), folder.claimed or "") as steps:
            # Another launch may have finished it, and with no locks even while this one works.
            if (realization := on_root(self.group, stored)) is None:
                try:
                    made = self._finish(self.context.sampler(index))
                except TamsError:
                    if (realization := on_root(self.group, stored)) is None:
                        raise
                else:
                    realization = on_root(self.group, partial(store, made))
            assert steps is not None
            on_root(self.group, partial(remove, steps))
        return realization

    def _finish(self, sampler: Sampler) -> Realization:
        begun, iterations = time.monotonic() - self.context.engine.seconds, sampler.run()
        said = time.monotonic()
        try:
            while True:
                next(iterations)
                if self.group.rank == 0 and time.monotonic() - said > _SECONDS_BETWEEN_LINES:
                    logger.info(f"{sampler.stream.purpose}: {sampler.progress()}")
                    said = time.monotonic()
        except StopIteration as end:
            outcome: Outcome = end.value
        return self._realization(sampler, outcome, begun)

    def _stride_for(self, wanted: int) -> int:
        return self.context.engine.stride


def check_black_box(settings: Settings, world: MPI.Comm) -> list[Check]:
    """Collective; the first rank does the work."""
    return on_root(world, partial(_checks, settings))


def _checks(settings: Settings) -> list[Check]:
    checks = []
    try:
        with trial_of(settings, terms_of(settings, None)) as trial:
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


def _event(settings: Settings, trial: Trial, starts: list[float]) -> Verdict:
    event = settings.event
    require_start_outside(settings, starts)
    what = f", for its mean over {event.average_over:g}" if event.average_over else ""
    value = f"the coordinate is {trial.first.coordinate:.4g} after a step"
    return True, f"{value}; the level is {event.level:g}{what}"


KINDS: dict[type, tuple[Callable[[Terms], Walker], type[Trial]]] = {
    Simulator: (SimulatorWalker, SimulatorTrial),
    Program: (ProgramWalker, ProgramTrial),
    PyrevsModel: (PyrevsWalker, PyrevsTrial),
}


def walker_for(terms: Terms) -> Walker:
    return _kind_of(terms)[0](terms)


@contextmanager
def trying(terms: Terms, last_step: int, clones: bool, within: Path | None) -> Iterator[Trial]:
    """A trial, whose files are in a folder of their own until the block ends."""
    with as_the_user_had_it(), ExitStack() as stack:
        if within is None:
            folder = stack.enter_context(temporary_folder())
        else:
            with writing_to(within):
                folder = Path(tempfile.mkdtemp(prefix="trial-", dir=within))
            stack.callback(remove, folder)
        yield _kind_of(terms)[1](terms, last_step, clones, folder, stack)


def _kind_of(terms: Terms) -> tuple[Callable[[Terms], Walker], type[Trial]]:
    model = terms.family.describe()
    return next(classes for kind, classes in KINDS.items() if isinstance(model, kind))
