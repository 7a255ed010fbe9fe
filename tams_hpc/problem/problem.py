"""The seam between a run and its kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from ..bindings import Comm
from ..config.settings import Settings
from ..errors import InputError, TamsError
from ..farm.groups import Team
from ..results.realization import Realization
from ..sampling.methods import SAMPLERS
from ..sampling.sampler import SamplerKeys, SamplerOptions
from ..stepping.engine import Engine
from ..stepping.noise import PILOT_STREAM, Noise
from ..stepping.segments import Ability
from ..storage.cache import CacheDir, Found, JsonCache
from ..storage.header import Fingerprint
from .plan import FirstPilots, Plan, Verdict

DEFAULT_GROUP = 4
"""The ranks over which a grid is spread, and the most that a group gets unasked."""
COMMITTOR_STRENGTH = 0.7
"""GPA's default selection strength with a score that estimates ln q. One would suit an exact q."""

Status = dict[str, Any]
"""What the set-up of a point has found, to be stored with its results."""


class Site(NamedTuple):
    """Where a problem is set up.

    Attributes:
        group: The ranks over which every call of the problem is collective.
        cache_dir: Where its set-up is stored.
        run_folder: The folder of the run, which differs until an `--overwrite` has come about.
    """

    group: Comm
    cache_dir: CacheDir
    run_folder: Path | None = None


@dataclass(frozen=True)
class Check:
    """One line of `tams doctor`."""

    name: str
    passed: bool
    detail: str


def attempt(name: str, check: Callable[[], tuple[bool, str]]) -> Check:
    try:
        passed, detail = check()
    except Exception as error:
        kind = "" if isinstance(error, TamsError) else f"{type(error).__name__}: "
        return Check(name, False, f"{kind}{error}")
    return Check(name, bool(passed), detail)


class Resources:
    """Chooses the size of the groups if the job does not. Here each rank can step a path alone.

    Args:
        memory: The bytes of a rank.
        given: The job's `ranks_per_realization`.

    Attributes:
        largest: The most ranks that a group can get.
    """

    def __init__(self, world: Comm, memory: float, given: int | None) -> None:
        self.world, self.memory, self.largest = world, memory, min(given or world.size, world.size)

    def check_floor(self, settings: Settings) -> None:
        """Refuse at once what cannot fit in memory. Not collective."""

    def group_for_setup(self, points: Sequence[Settings], group: Comm) -> int:
        """The ranks that set a point up. Collective over the world, of which `group` is a part."""
        return max(self.world.size // max(len(points), 1), 1)

    def group_for_sampling(
        self, points: Sequence[tuple[Settings, Status]], realizations: int, fewest: int
    ) -> int:
        """The ranks that run a realization, whose states need the `fewest` at least."""
        return max(self.world.size // max(realizations, 1), fewest, 1)

    def clean_up(self, group: Comm, is_last: bool) -> None:
        """Free what dropped problems have left. After the last, the group itself is freed."""


class Problem(ABC):
    """A model, a start and an event. It never changes, and every call is collective over its site.

    A new kind of model names a subclass as its `problem_type`, and has to give it an `engine`.

    Attributes:
        offers: What its engines can do besides running segments.
        discard_one_in: Splitting discards one in so many trajectories at a time, by default.
        has_own_score: Whether the model brings a score, so that none need be learned.
        may_fail_alone: Whether the model's error may strike one rank while the others wait.
        environment: The context in which a whole run takes place.
        notes: Warnings that are to go with the results.
    """

    offers: ClassVar[frozenset[Ability]] = frozenset({Ability.REPLAY})
    resources: ClassVar[type[Resources]] = Resources
    discard_one_in: ClassVar[int] = 20
    needs_petsc: ClassVar[bool] = False
    environment: ClassVar[Callable[[], AbstractContextManager[None]]] = nullcontext

    def __init__(self, settings: Settings, site: Site) -> None:
        self.settings, self.site, self.notes = settings, site, list[str]()

    @classmethod
    def check_settings(cls, settings: Settings) -> None:
        """Refuse the keys that this kind of model cannot serve. Not collective."""
        if lacking := settings.sampling.needs - cls.offers:
            needs = " and ".join(sorted(each.value for each in lacking))
            raise InputError(
                f"this model does not suit these [sampling] keys, which need {needs}",
                key="sampling",
            )

    @classmethod
    def set_up(cls, settings: Settings, site: Site, status: Status) -> Self:
        """The checked problem. `status` is empty unless this launch has checked it already."""
        for check in () if status else cls.checks(settings, site.group):
            if not check.passed:
                raise InputError(check.detail, key="model")
        return cls(settings, site)

    @classmethod
    def checks(cls, settings: Settings, ranks: Comm) -> list[Check]:
        """The checks of the model, as `tams doctor` lists them."""
        return []

    @classmethod
    def revisit(
        cls, settings: Settings, site: Site, engine: str, stored: Fingerprint, with_pictures: bool
    ) -> tuple[Fingerprint, Status]:
        """The fingerprint of a point that has finished on this `engine`, and any news of it."""
        return cls(settings, site).fingerprint(stored), {}

    @abstractmethod
    def engine(self, plan: Plan, ranks: Comm) -> Engine:
        """A new engine with the score of `plan`, which shares its work out over these `ranks`."""

    def fingerprint(self, stored: Fingerprint | None = None) -> Fingerprint:
        """The fingerprint of the model, in a form that can be compared with the `stored` one."""
        return replace(self.settings.model.fingerprint, values={"steps": []})

    def changed(self, **keys: Any) -> Self:
        """A copy of this problem with other values for some keywords of `estimate`."""
        return type(self)(self.settings.changed(**keys), self.site)

    @property
    def has_own_score(self) -> bool:
        return False

    @property
    def may_fail_alone(self) -> bool:
        return False

    def note(self, *lines: str) -> None:
        """Add warnings to `notes`, each once."""
        self.notes += [line for line in dict.fromkeys(lines) if line not in self.notes]

    def noise(self, realization: int) -> Noise:
        settings = self.settings
        return Noise(settings.sampling.seed, settings.model.parameter_hash, realization)

    def prepared(self, plan: Plan) -> tuple[Plan, Engine]:
        """The plan with its guide, or one that has to take its place, and an engine for it."""
        engine = self.engine(plan, self.site.group)
        return self._with_guide(plan, engine), engine

    def ranks_needed(self, plan: Plan, engine: Engine, resources: Resources) -> int:
        """How many ranks it takes to hold a realization's states; an error if too many."""
        return 1

    def status(self, plan: Plan, engine: Engine, with_pictures: bool) -> Status:
        """What the report needs to know, in terms that JSON has."""
        return {"engine": engine.name, "notes": self.notes, **plan.status(with_pictures)}

    def adopt(self, plan: Plan, engine: Engine, old: Realization) -> None:
        """Refuse a run with no fingerprint, if its `old` realization is not one of this model."""
        raise InputError("this run has no fingerprint of its model, so nothing can be added to it")

    def tolerating(self, action: Callable[[], Any]) -> Any:
        """What `action` gives, or None if the model fails in it."""
        return action()

    def piloted(self, team: Team, choose: Callable[[Engine], Found]) -> Found:
        """What `choose` finds on an engine with the default score, which the `team` runs once."""
        key = [self.settings.model.identity, self.settings.keyed]
        cache = JsonCache(team.ranks, self.site.cache_dir)
        return cache.once("choice", key, lambda: choose(self.engine(Plan("tams"), team.ranks)))

    def guided_verdict(self, pilots: FirstPilots, stream: Noise) -> Verdict:
        """The outcome of trying the guided methods. Only a kind that offers an adjoint is asked."""
        raise NotImplementedError

    def _with_guide(self, plan: Plan, engine: Engine, **found: Any) -> Plan:
        """The plan with the job's keys, what was `found`, and the defaults that need a pilot."""
        options = self._options(plan, **found)
        return replace(
            plan, guide=SAMPLERS[plan.method].prepare(engine, self.noise(PILOT_STREAM), options)
        )

    def _options(self, plan: Plan, **found: Any) -> SamplerOptions:
        keys = {key.name: getattr(self.settings.sampling, key.name) for key in fields(SamplerKeys)}
        if plan.score != "coordinate" and keys["selection_strength"] is None:
            keys["selection_strength"] = COMMITTOR_STRENGTH
        # The margins give the probabilities of lower levels, unless another score steers.
        kind, has_score = plan.estimator, plan.score != "coordinate" or self.has_own_score
        keys["keeps_peaks"] = not (
            kind.is_rate or kind.is_tilted or (kind.is_steered and has_score)
        )
        return SamplerOptions(**keys | found, last_step=self.settings.last_step)
