"""Choosing and building the engine and the options with which a group samples a point."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..analysis.basis import projected_stepper
from ..analysis.fast_paths import (
    check_forcing,
    check_plain_model,
    fastest,
    kernel_difference,
    settle_functions,
)
from ..analysis.forecast import default_score
from ..analysis.guidance import tilt_of
from ..analysis.instanton import ADJOINT_STRENGTH, adjoint_score
from ..analysis.lines import line_options
from ..analysis.portraits import findings
from ..analysis.setup import Setup
from ..analysis.starts import start_of
from ..analysis.suitability import check_suitability
from ..config.settings import Settings
from ..errors import InputError
from ..farm.collective import first_rank_first
from ..linalg.choice import kind_of, resolved, size_of
from ..linalg.ksp import given_options
from ..sampling.sampler import Sampler, SamplerKeys, SamplerOptions
from ..scores.user import user_observable
from ..stepping.engine import Engine
from ..stepping.kinds import ENGINES
from ..stepping.noise import PILOT_STREAM, Stream
from ..stepping.runner import Runner
from ..stepping.stepper import Observable, Stepper

Say = Callable[[str], None]


@dataclass(frozen=True)
class SamplingContext:
    """All that a group needs to run the realizations of one point."""

    setup: Setup
    engine: Engine
    options: SamplerOptions

    def stream(self, realization: int) -> Stream:
        settings = self.setup.settings
        return Stream(settings.sampling.seed, settings.model.parameter_hash, realization)

    def sampler(self, realization: int) -> Sampler:
        self.engine.reset()
        return self.setup.settings.sampler(self.engine, self.stream(realization), self.options)

    def status(self, with_pictures: bool) -> dict[str, Any]:
        """What the set-up found, to be stored with the results. Collective."""
        keys = "score_interval", "return_level", "exit_level"
        model, options, runner = self.setup.own, given_options(), self.engine.runner
        return findings(self.setup, with_pictures) | {
            "engine": self.engine.name,
            "steps_alone": not runner.is_collective,
            "rank": runner.stepper.size if runner.stepper.is_reduced else None,
            "solver": resolved(kind_of(model), size_of(model)),
            "petsc_options": [options] if options else [],
            "notes": self.setup.notes,
            "chosen": {key: getattr(self.options, key) for key in keys},
        }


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
                has_kernel = not settings.forcing or setup.model.kernel(*scheme) is not None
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
    settings: Settings, group: MPI.Comm, folder: Path | None, say: Say, chosen: str | None = None
) -> SamplingContext:
    """Set a point up for sampling. Collective over `group`.

    Args:
        chosen: The engine, if this launch has already set the point up and checked it.
    """
    if chosen is None:
        setup = choose_setup(settings, group, folder, say)
    else:
        setup = Setup(settings, group, folder, say, compiled=ENGINES[chosen].needs_kernel)
    estimator = settings.sampler.estimator
    # Ranks that each hold a whole model let one of them do the set-up.
    with first_rank_first(group if setup.model.comm.size < group.size else MPI.COMM_SELF):
        if chosen is not None:
            settle_functions(setup)
        stepper = setup.full_stepper()
        setup.runner(stepper)  # a level out of reach is to be named before any long work
        if chosen is None:
            check_forcing(setup)
            check_suitability(setup, stepper)
        if settings.in_basis:
            stepper = projected_stepper(setup)
        runner = setup.runner(stepper, _score(setup, stepper))
        found: dict[str, Any] = {"tilt": tilt_of(setup)} if estimator.is_tilted else {}
        if estimator.follows_lines:
            found |= line_options(setup, _engine(setup, runner, MPI.COMM_SELF))
        if settings.is_corrected:
            twin = fastest(setup)
            found["full_engine"] = _engine(setup, twin.runner(twin.full_stepper()), group)
    engine = _engine(setup, runner, group)
    keys = {key.name: getattr(settings.sampling, key.name) for key in fields(SamplerKeys)}
    if settings.sampling.score == "adjoint" and keys["selection_strength"] is None:
        keys["selection_strength"] = ADJOINT_STRENGTH
    given = SamplerOptions(
        **keys, **found, last_step=settings.last_step, keeps_peaks=_keeps_peaks(setup)
    )
    pilot = SamplingContext(setup, engine, given).stream(PILOT_STREAM)
    return SamplingContext(setup, engine, settings.sampler.prepare(engine, pilot, given))


def _engine(setup: Setup, runner: Runner, group: MPI.Comm) -> Engine:
    """Ranks that do not have to share each path share the paths out."""
    team = MPI.COMM_SELF if runner.is_collective else group
    return Engine(runner, start_of(setup, runner.stepper), team)


def _score(setup: Setup, stepper: Stepper) -> Observable | None:
    """None stands for the reaction coordinate."""
    if not setup.settings.sampler.estimator.is_steered:
        return None
    if setup.settings.sampling.score == "adjoint":
        return adjoint_score(setup, stepper) or default_score(setup, stepper)
    if setup.model.score is None:
        return default_score(setup, stepper)
    return user_observable(stepper, setup.model.score, "score")


def _keeps_peaks(setup: Setup) -> bool:
    """Whether the margins of the paths give the probabilities of lower levels."""
    estimator = setup.settings.sampler.estimator
    has_own_score = setup.settings.sampling.score != "coordinate" or setup.model.score is not None
    return not (
        estimator.is_rate or estimator.is_tilted or (estimator.is_steered and has_own_score)
    )
