"""Sampling a model with equations: the choice of its engine, and the steering of its plan."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Self

import numpy as np

from ..bindings import MPI, Comm
from ..checks.level import with_level
from ..checks.model import check_model, checked_job
from ..config.keys import require_room_for_path
from ..config.settings import Settings
from ..errors import InputError
from ..farm.collective import first_rank_first
from ..farm.groups import Team
from ..guidance.pushes import line_options
from ..guidance.routes import stored_instanton
from ..guidance.steering import approved, default_score, pushes_for, score_for
from ..guidance.trial import guided_verdict
from ..linalg.choice import resolved, size_of
from ..linalg.ksp import given_options
from ..messages import say
from ..problem.adoption import recheck
from ..problem.equations import Equations
from ..problem.fast_paths import check_plain_model, fastest, kernel_difference, settle_functions
from ..problem.plan import FirstPilots, Plan, Verdict
from ..problem.problem import Check, Resources, Site, Status
from ..problem.starts import engine_on, start_of
from ..projection.basis import verified_basis
from ..results.realization import Realization
from ..stepping.array_engine import ArrayEngine
from ..stepping.engine import Engine
from ..stepping.noise import Noise
from ..stepping.segments import Ability
from ..stepping.stepper import Stepper
from ..storage.cache import CacheDir, Found, JsonCache
from ..storage.header import Fingerprint, is_free
from .findings import findings, pattern_of
from .resources import EquationsResources, check_fit

_IDLE_FULL_LINES = '[sampling] full_lines has no effect, since it corrects only method = "lines"'


class EquationsProblem(Equations):
    """A problem with equations, with all that a run needs.

    Attributes:
        stepper: The stepper of the job's engine, once it has been `set_up`.
        has_grown: Whether its basis had to be made larger than at first.
    """

    resources = EquationsResources
    stepper: Stepper
    has_grown = False

    @classmethod
    def check_settings(cls, settings: Settings) -> None:
        level = settings.event.level
        is_beyond = level >= 1 if settings.target.sign > 0 else level <= 0
        if is_beyond and settings.model.family.describe().coordinate is None:
            raise InputError(
                f"[event] level = {level:g} cannot be reached: the reaction coordinate runs from "
                "about 0 at A to just under 1 at B",
                key="event.level",
            )

    @classmethod
    def on_engine(cls, settings: Settings, site: Site) -> Self:
        """The problem for the job's engine. `auto` is `compiled` if that is the user's model."""
        stepping, model, notes = settings.stepping, settings.model.family.describe(), []
        if stepping.engine in ("auto", "compiled"):
            with first_rank_first(site.group):
                scheme = stepping.step, stepping.theta, stepping.solver_tolerance
                if has_kernel := model.kernel(*scheme) is not None:
                    problem = cls(settings, site, compiled=True)
                    has_kernel = not settings.forcing or problem.kernel() is not None
                    if has_kernel and _may_be_compiled(problem):
                        return problem
                    notes = problem.notes
            if stepping.engine == "compiled" and not has_kernel:
                raise InputError(
                    f'[stepping] engine = "compiled" is not available: {settings.model.name} has '
                    'no kernel for these settings; use "auto" or "petsc"',
                    key="stepping.engine",
                )
        problem = cls(settings, site)
        with problem._in_turn():
            problem.note(*notes)
            check_plain_model(problem)
            settle_functions(problem)
        return problem

    @classmethod
    def set_up(cls, settings: Settings, site: Site, status: Status) -> Self:
        if status:
            settings = settings.changed(level=status["level"])
        problem = (
            cls(settings, site, status["engine"] == "compiled")
            if status
            else cls.on_engine(settings, site)
        )
        with problem._in_turn():
            if status:
                settle_functions(problem)
            stepper = problem.full_stepper()
            problem.runner(stepper)  # a level out of reach is to be named before any long work
            if not status:
                if Ability.ADJOINT in settings.sampling.needs:
                    require_room_for_path(settings.last_step, stepper.noise_size)
                problem = checked_job(problem, stepper)
            if settings.in_basis:
                problem, _, stepper, _, fault = verified_basis(problem)
                if fault and not settings.is_corrected:
                    raise InputError(fault, key="basis.rank")
                if settings.sampling.full_lines and not settings.is_corrected:
                    problem.note(_IDLE_FULL_LINES)
        return problem.but(stepper=stepper, has_grown=problem.settings.basis != settings.basis)

    @classmethod
    def checks(cls, settings: Settings, ranks: Comm) -> list[Check]:
        return check_model(partial(cls, settings, Site(MPI.COMM_SELF, CacheDir())), settings, ranks)

    @classmethod
    def revisit(
        cls, settings: Settings, site: Site, engine: str, stored: Fingerprint, with_pictures: bool
    ) -> tuple[Fingerprint, Status]:
        """The point's most likely path may have been found since it finished."""
        problem = cls(settings, site, engine == "compiled")
        fingerprint = problem.fingerprint(stored)
        if problem.own.coordinate is None:
            problem = with_level(problem)
        news = findings(problem, True) if with_pictures and stored_instanton(problem) else {}
        return fingerprint, news | {"level": problem.settings.event.level}

    def engine(self, plan: Plan, ranks: Comm) -> ArrayEngine:
        return engine_on(
            self, self.runner(self.stepper, score_for(self, self.stepper, plan)), ranks
        )

    def prepared(self, plan: Plan) -> tuple[Plan, Engine]:
        problem = self.changed(method=plan.method, score=plan.score)
        stepper = self.stepper
        group = self.site.group
        with self._in_turn():
            plan = approved(problem, stepper, plan, self.has_grown)
            problem = problem.changed(method=plan.method, score=plan.score)
            found = pushes_for(problem) if plan.estimator.is_tilted else {}
            engine = problem.engine(plan, group)
            if plan.estimator.follows_lines:
                found |= line_options(problem, engine_on(problem, engine.runner))
            if problem.settings.is_corrected:
                twin = fastest(problem)
                found["full_engine"] = engine_on(twin, twin.runner(twin.full_stepper()), group)
        return self._with_guide(plan, engine, **found), engine

    def ranks_needed(self, plan: Plan, engine: Engine, resources: Resources) -> int:
        return check_fit(self, plan, engine, resources.largest, resources.memory)

    def status(self, plan: Plan, engine: Engine, with_pictures: bool) -> Status:
        assert isinstance(engine, ArrayEngine)
        status, options = super().status(plan, engine, with_pictures), given_options()
        if with_pictures and plan.learned and (learned := status.get("learned")):
            pattern = np.array(learned["pattern"])
            learned |= (
                self.tolerating(partial(pattern_of, self, engine.picker, plan.learned, pattern))
                or {}
            )
        return (
            findings(self, with_pictures)
            | status
            | {
                "level": self.settings.event.level,
                "steps_alone": not engine.is_collective,
                "rank": self.stepper.size if self.stepper.is_reduced else None,
                "solver": resolved(self.own._solver, size_of(self.own)),
                "petsc_options": [options] if options else [],
            }
        )

    def adopt(self, plan: Plan, engine: Engine, old: Realization) -> None:
        recheck(self, plan.sampler(engine, self.noise(old.index)), old)

    def piloted(self, team: Team, choose: Callable[[Engine], Found]) -> Found:
        def compute() -> Found:
            runner = self.runner(self.stepper, default_score(self, self.stepper))
            ranks = team.across if runner.is_collective else team.ranks
            return choose(ArrayEngine(runner, start_of(self, self.stepper), ranks))

        sampling = vars(self.settings.sampling).items()
        keys = {key: value for key, value in sampling if not is_free(f"sampling.{key}")}
        key = self.key(*self.question, self.basis_key, keys)
        return JsonCache(team.ranks, self.site.cache_dir).once("choice", key, compute)

    def guided_verdict(self, pilots: FirstPilots, stream: Noise) -> Verdict:
        return guided_verdict(self, pilots, stream)

    def _in_turn(self) -> AbstractContextManager[None]:
        """Ranks that each hold a whole model let one of them do the set-up."""
        group = self.site.group
        return first_rank_first(group if self.own.comm.size < group.size else MPI.COMM_SELF)


def _may_be_compiled(problem: Equations) -> bool:
    """Whether to step with the kernel. Compiled code that differs is noted, or else refused."""
    is_forced, name = problem.settings.stepping.engine != "auto", problem.settings.stepping.engine

    def object_to(difference: str, outcome: str) -> None:
        if is_forced:
            raise InputError(
                f'[stepping] engine = "{name}" is refused: {difference}; use "auto"',
                key="stepping.engine",
            )
        problem.note(f"{difference}, so {outcome}")

    check_plain_model(problem)
    if difference := settle_functions(problem):
        object_to(
            difference,
            "it runs in Python, far slower. The estimate stands. Numba's integers wrap round at "
            "2⁶³, and a negative power of one is zero; write such constants with a decimal point",
        )
    if problem.own.distributed and not is_forced and not problem.kernel_converges():
        say("the compiled kernel does not converge at this time step")
        return False
    if difference := kernel_difference(problem):
        object_to(difference, "the slower petsc engine runs the equations. The estimate stands")
    return not difference
