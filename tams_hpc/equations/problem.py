"""Choosing and building the engine and the options with which a group samples a point."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..checks.model import check_suitability
from ..config.choice import Choice
from ..config.keys import require_room_for_path
from ..config.settings import Settings
from ..errors import InputError
from ..farm.collective import first_rank_first
from ..farm.groups import Crew
from ..guidance.pushes import line_options
from ..guidance.steering import checked, pushes_for, score_for
from ..guidance.trial import guided_verdict
from ..learning.pilots import Workshop
from ..learning.score import LearnedScore
from ..linalg.choice import kind_of, resolved, size_of
from ..linalg.ksp import given_options
from ..problem.equations import Setup
from ..problem.fast_paths import check_plain_model, fastest, kernel_difference, settle_functions
from ..problem.forecast import default_score
from ..problem.plan import Decision, decided
from ..problem.probes import tolerated
from ..problem.problem import PointContext, Say, Status, sampler_keys
from ..problem.starts import start_of
from ..projection.basis import projected_stepper
from ..sampling.sampler import SamplerOptions
from ..stepping.array_engine import ArrayEngine
from ..stepping.kinds import ENGINES
from ..stepping.noise import PILOT_STREAM, Stream
from ..stepping.runner import Runner
from ..stepping.segments import Ability
from ..stepping.stepper import Stepper
from ..storage.cache import Found, found_once
from ..storage.header import Fingerprint, is_free
from ..study.automatic import Scouting, Verdict
from .findings import findings, pattern_of


@dataclass(frozen=True)
class SamplingContext(PointContext):
    """That of a model with equations."""

    setup: Setup
    group: MPI.Comm
    engine: ArrayEngine
    options: SamplerOptions
    decision: Decision

    @property
    def settings(self) -> Settings:
        return self.setup.settings

    def fingerprint(self, stored: Fingerprint | None) -> Fingerprint:
        return self.setup.fingerprint(stored)

    def tolerating(self, action: Callable[[], Any]) -> Any:
        return tolerated(self.setup.model.comm, action)

    def status(self, with_pictures: bool) -> Status:
        model, options, runner = self.setup.own, given_options(), self.engine.runner
        return findings(self.setup, with_pictures) | {
            "engine": self.engine.name,
            "level": self.settings.event.level,
            "steps_alone": not runner.is_collective,
            "rank": runner.stepper.size if runner.stepper.is_reduced else None,
            "solver": resolved(kind_of(model), size_of(model)),
            "petsc_options": [options] if options else [],
            "notes": self.setup.notes,
            **self._settled(with_pictures),
        }

    def decide(self, settings: Settings, crew: Crew, earlier: Choice | None) -> Decision:
        setup, runner = self.setup, self.engine.runner
        has_own_score = setup.model.score is not None

        def guided(scouting: Scouting, stream: Stream) -> Verdict | None:
            if not crew.leads:
                return None
            return guided_verdict(setup, lambda c: self.following(Decision(c)), scouting, stream)

        def compute(_: Path | None) -> Found:
            plain = runner
            if has_own_score:
                plain = setup.runner(runner.stepper, default_score(setup, runner.stepper))
            team = crew.across if plain.is_collective else crew.ranks
            engine = ArrayEngine(plain, start_of(setup, plain.stepper), team)
            workshop = Workshop(engine, crew.ranks, self.options, engine.state_bytes, setup.say)
            return decided(settings, workshop, earlier, guided, has_own_score).as_data()

        keys = {
            k: v for k, v in vars(settings.sampling).items() if not is_free(f"sampling.{k}", "")
        }
        basis = vars(settings.basis) if settings.in_basis else None
        path = setup.path_for("choice", *setup.question, basis, keys)
        return Decision.of_data(found_once(path, crew.ranks, compute))

    def following(self, decision: Decision) -> "SamplingContext":
        return _steered(self.setup, self.engine.runner.stepper, self.group, decision)

    def _about_pattern(self, score: LearnedScore, pattern: np.ndarray) -> Status:
        describe = partial(pattern_of, self.setup, self.engine.picker, score, pattern)
        return self.tolerating(describe) or {}


def choose_setup(settings: Settings, group: MPI.Comm, folder: Path | None, say: Say) -> Setup:
    """The set-up for the job's engine. Collective.

    `auto` is `compiled` where that converges and is the user's model.
    """
    stepping, model = settings.stepping, settings.model.family.describe()
    kind, notes = settings.engine, []
    if kind is None or kind.needs_kernel:
        with first_rank_first(group):
            scheme = stepping.step, stepping.theta, stepping.solver_tolerance
            if has_kernel := model.kernel(*scheme) is not None:
                setup = Setup(settings, group, folder, say, compiled=True)
                has_kernel = not settings.forcing or setup.kernel() is not None
                if has_kernel and _may_be_compiled(setup):
                    return setup
                notes = setup.notes
        if kind is not None and not has_kernel:
            raise InputError(
                f'[stepping] engine = "{stepping.engine}" is not available: '
                f"{settings.model.name} has no kernel for these settings; "
                'use "auto" or "petsc"',
                key="stepping.engine",
            )
    setup = Setup(settings, group, folder, say)
    with first_rank_first(group if setup.own.comm.size < group.size else MPI.COMM_SELF):
        setup.note(*notes)
        check_plain_model(setup)
        settle_functions(setup)
    return setup


def _may_be_compiled(setup: Setup) -> bool:
    """Whether to step with the kernel. Compiled code that differs is noted, or else refused."""
    is_forced, name = setup.settings.engine is not None, setup.settings.stepping.engine

    def object_to(difference: str, outcome: str) -> None:
        if is_forced:
            raise InputError(
                f'[stepping] engine = "{name}" is refused: {difference}; use "auto"',
                key="stepping.engine",
            )
        setup.note(f"{difference}, so {outcome}")

    check_plain_model(setup)
    if difference := settle_functions(setup):
        object_to(
            difference,
            "it runs in Python, far slower. The estimate stands. Numba's integers wrap round at "
            "2⁶³, and a negative power of one is zero; write such constants with a decimal point",
        )
    if setup.own.distributed and not is_forced and not setup.kernel_converges():
        setup.say("the compiled kernel does not converge at this time step")
        return False
    if difference := kernel_difference(setup):
        object_to(difference, "the slower petsc engine runs the equations. The estimate stands")
    return not difference


def build_context(
    settings: Settings,
    group: MPI.Comm,
    folder: Path | None,
    say: Say,
    chosen: str | None = None,
    decision: Decision | None = None,
) -> SamplingContext:
    """Set a point up for sampling. Collective over `group`.

    Args:
        chosen: The engine, if this launch has already set the point up and checked it.
        decision: What has been settled already. Until its pilots are run, a job that needs them
            gets the default score.
    """
    if chosen is None:
        setup = choose_setup(settings, group, folder, say)
    else:
        setup = Setup(settings, group, folder, say, compiled=ENGINES[chosen].needs_kernel)
    with _in_turn(setup, group):
        if chosen is not None:
            settle_functions(setup)
        stepper = setup.full_stepper()
        setup.runner(stepper)  # a level out of reach is to be named before any long work
        if chosen is None:
            if Ability.ADJOINT in settings.sampling.needs:
                require_room_for_path(settings.last_step, stepper.noise_size)
            check_suitability(setup, stepper)
        if settings.in_basis:
            stepper = projected_stepper(setup)
    if decision is None:
        standing: Any = "checked" if settings.sampling.needs_pilots else "new"  # it only stands in
        decision = Decision(replace(settings.choice, standing=standing))
    return _steered(setup, stepper, group, decision)


def _steered(
    setup: Setup, stepper: Stepper, group: MPI.Comm, decision: Decision
) -> SamplingContext:
    """From here on, the set-up has the settings of the choice."""
    setup.settings = setup.settings.with_choice(decision.choice)
    with _in_turn(setup, group):
        choice = checked(setup, stepper, decision.choice, decision.score)
        setup.settings = settings = setup.settings.with_choice(choice)
        found = pushes_for(setup) if settings.sampler.estimator.is_tilted else {}
        runner = setup.runner(stepper, score_for(setup, stepper, decision.score))
        if settings.sampler.estimator.follows_lines:
            found |= line_options(setup, _engine(setup, runner, MPI.COMM_SELF))
        if settings.is_corrected:
            twin = fastest(setup)
            found["full_engine"] = _engine(setup, twin.runner(twin.full_stepper()), group)
    engine = _engine(setup, runner, group)
    decision = replace(decision, choice=choice) if choice.score == "learned" else Decision(choice)
    given = SamplerOptions(
        **sampler_keys(settings),
        **found,
        last_step=settings.last_step,
        keeps_peaks=_keeps_peaks(setup),
    )
    context = SamplingContext(setup, group, engine, given, decision)
    pilot = context.stream(PILOT_STREAM)
    return replace(context, options=settings.sampler.prepare(engine, pilot, given))


def _in_turn(setup: Setup, group: MPI.Comm) -> AbstractContextManager[None]:
    """Ranks that each hold a whole model let one of them do the set-up."""
    return first_rank_first(group if setup.model.comm.size < group.size else MPI.COMM_SELF)


def _engine(setup: Setup, runner: Runner, group: MPI.Comm) -> ArrayEngine:
    """Ranks that do not have to share each path share the paths out."""
    team = MPI.COMM_SELF if runner.is_collective else group
    return ArrayEngine(runner, start_of(setup, runner.stepper), team)


def _keeps_peaks(setup: Setup) -> bool:
    """Whether the margins of the paths give the probabilities of lower levels."""
    estimator = setup.settings.sampler.estimator
    has_own_score = setup.settings.sampling.score != "coordinate" or setup.model.score is not None
    return not (
        estimator.is_rate or estimator.is_tilted or (estimator.is_steered and has_own_score)
    )
