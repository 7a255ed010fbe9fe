"""What is found out once about a black box: by a trial, and by the pilots that its job needs.

Such a model may give other steps each time. So whatever steers the sampling is stored, and all
launches go on from the copy that was stored first.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path

import numpy as np

from ..blackbox.engine import BlackBoxEngine
from ..blackbox.kinds import walker_for
from ..blackbox.state_files import signature
from ..blackbox.steering import Steering
from ..blackbox.trial import Trial, trying
from ..blackbox.walker import Habits, Terms
from ..config.settings import Settings
from ..errors import InputError
from ..farm.collective import on_root
from ..farm.mpi import MPI
from ..model.program import Program
from ..model.pyrevs import PyrevsModel
from ..sampling.sampler import CHOSEN_KEYS, SamplerOptions
from ..scores.forecast import Relaxation
from ..stepping.noise import PILOT_STREAM, Stream
from ..stepping.observable import Observable
from ..stepping.target import Target
from ..storage.fingerprint import Fingerprint
from ..storage.header import digest, is_free
from .event import require_level, require_resolved_forcing, require_start_outside
from .once import Found, found_once
from .program_files import file_digests, named_files, neighbours
from .relaxation import PATHS, measure_relaxation

_TRIAL_SECONDS = 60.0
"""Past the first two steps, the trial of a run makes only the checks that fit in this time."""
_CALLS_IN_A_CHECK = 4
_CHEAP = 0.5
"""A step of fewer seconds in Python is taken at each launch, to see that the model is the same."""
_WORTH_A_LOG = 5e-3
"""A step of fewer seconds is taken again if a training is cut off, since logging it costs more."""
_FIRST = "first step"
_FEWEST_PILOT_PATHS = 8


def terms_of(settings: Settings, failures: Path | None) -> Terms:
    schedule = settings.schedule if settings.forcing else None
    kicks_clones = settings.stepping.perturb == "clones"
    return Terms(
        settings.model.family, settings.clock, settings.target, schedule, kicks_clones, failures
    )


class BlackBoxSetup:
    """The black box of `settings`. Every call is collective over `team`.

    Args:
        folder: Where the set-up is stored, or None.
        failures: The folder for the output of calls that fail.
        known: The `found` of a set-up that this launch has made already.

    Attributes:
        found: By name, each part that has been found so far, in terms that JSON has.
        notes: Warnings of this launch, besides those of the trial.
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
        self._terms, self.notes = terms_of(settings, failures), list[str]()
        # A pyREVS model may say for itself what B is.
        is_own = isinstance(self.model, PyrevsModel) and self.model.overrides("check_convergence")
        self.has_level = not is_own
        if self.has_level:
            require_level(settings)
        require_resolved_forcing(settings, 0.0, self.model.time_unit)

    @property
    def trial(self) -> Found:
        return self._once("trial", lambda scratch: on_root(self._team, partial(self._try, scratch)))

    @cached_property
    def terms(self) -> Terms:
        generators, *others = self.trial["habits"]
        return replace(self._terms, habits=Habits(tuple(generators), *others))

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

    def entry_names(self) -> list[str]:
        """Those of the numbers that a score is learned from. It takes a step or two."""

        def find() -> Found:
            with trying(terms, self.settings.last_step, None) as trial:
                return {"names": trial.entry_names()}

        terms = self.terms
        return list(self._once("names", lambda _: on_root(self._team, find))["names"])

    def fingerprint(self, stored: Fingerprint | None) -> Fingerprint:
        """Its files and, if that repeats and is worth a step, the coordinate after the first."""
        trial, settings = self.trial, self.settings

        def take() -> tuple[Fingerprint, list[str]]:
            is_program, first = isinstance(self.model, Program), trial["first"]
            now = neighbours(self.model) if is_program and stored else {}
            edited = [n for n, then in trial["neighbours"].items() if now.get(n, then) != then]
            sizes, values = list(stored.sizes if stored else trial["sizes"]), {}
            if stored is None:
                values[_FIRST] = [each / sizes[0] for each in first]
            elif stored.values.get(_FIRST) and (edited or not is_program):
                with trying(self.terms, settings.last_step, None) as again:
                    values[_FIRST] = [again.first.coordinate / sizes[0]]
            digests = file_digests(self.model, trial["outputs"]) if is_program else {}
            made = replace(settings.model.fingerprint, sizes=sizes, values=values, files=digests)
            return made, [] if values else edited

        fingerprint, unverified = on_root(self._team, take)
        if unverified:
            self.notes.append(
                f"{', '.join(unverified[:3])} has changed in the program's folder since the run "
                "began, and its steps cannot be compared with those before. If it reads that, the "
                "run mixes two models; start again with --overwrite"
            )
        return fingerprint

    def _try(self, scratch: Path | None) -> Found:
        self.say("trying the model")
        settings, is_program = self.settings, isinstance(self.model, Program)
        before, beside = (self._signatures(), neighbours(self.model)) if is_program else ({}, {})
        with trying(self._terms, settings.last_step, scratch) as trial:
            deadline = time.monotonic() + _TRIAL_SECONDS - _CALLS_IN_A_CHECK * trial.seconds
            findings, is_timed, is_repeatable = [trial.on_seed()], None, False
            if time.monotonic() < deadline:
                findings.append(trial.on_repeating())
                is_repeatable = trial.is_repeatable
            if time.monotonic() < deadline and is_repeatable:
                findings.append(trial.on_restart())
            if time.monotonic() < deadline:
                is_timed = trial.is_timed()
            starts = trial.start_values()
        after = self._signatures() if is_program else {}
        notes = [each.detail for each in findings if not each.passed]
        if self.has_level:
            require_start_outside(settings, starts)
        notes += _on_method(settings, trial, is_timed)
        is_compared = is_repeatable and (is_program or trial.seconds < _CHEAP)
        return {
            "habits": trial.terms.habits,
            "notes": notes,
            "has_score": trial.has_score,
            "is_timed": bool(is_timed),
            "state_bytes": trial.first.state.size,
            "is_dear": is_program or trial.seconds > _WORTH_A_LOG,
            "first": [trial.first.coordinate] if is_compared else [],
            "sizes": [max(map(abs, [*starts, trial.first.coordinate])) or 1.0],
            "neighbours": dict(beside.items() & neighbours(self.model).items()) if beside else {},
            "outputs": [name for name, each in after.items() if before.get(name) != each],
        }

    def _signatures(self) -> dict[str, object]:
        return {name: signature(path) for name, path in named_files(self.model).items()}

    def path_for(self, name: str) -> Path | None:
        """The file for this part of the set-up, if there is a folder."""
        if self._folder is None:
            return None
        settings = self.settings
        keys = {
            f"{section}.{key}": value
            for section, table in settings.as_tables().items()
            for key, value in table.items()
            if not is_free(f"{section}.{key}", settings.model.name)
        }
        return self._folder / "setup" / f"{name}-{digest([settings.model.identity, keys])}.h5"

    def _once(self, name: str, compute: Callable[[Path | None], Found]) -> Found:
        if name not in self.found:
            self.found[name] = found_once(self.path_for(name), self._team, compute)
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
