"""What is found out once about a black box: by a trial, and by the pilots that its job needs.

Such a model may give other steps each time. So whatever steers the sampling is stored, and all
launches go on from the copy that was stored first.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path

import numpy as np

from ..config.settings import Settings
from ..errors import InputError
from ..farm.collective import on_root
from ..farm.mpi import MPI
from ..problem.event import require_level, require_resolved_forcing, require_start_outside
from ..sampling.sampler import CHOSEN_KEYS, SamplerOptions
from ..scores.forecast import Relaxation
from ..scores.relaxation import PATHS, measure_relaxation
from ..stepping.noise import PILOT_STREAM, Stream
from ..stepping.observable import Observable
from ..stepping.segments import PathPoints, SegmentOptions
from ..stepping.target import Target
from ..storage.cache import Found, found_once
from ..storage.fingerprint import Fingerprint
from ..storage.folder import Folder
from ..storage.header import digest, is_free
from ..storage.ownership import remove_own
from .engine import BlackBoxEngine, afresh_if_lost
from .identity import Sources, fingerprint_of, is_untried
from .kinds import trying, walker_for
from .program_model import Program
from .pyrevs_model import PyrevsModel
from .state_files import size_of
from .steering import Steering
from .trial import Trial
from .walker import Habits, Terms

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
