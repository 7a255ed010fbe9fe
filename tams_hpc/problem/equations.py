"""A problem with equations: its system, its steady states, its event and its stored set-up."""

import copy
import json
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import count
from typing import Any, Self, TypeVar

import numpy as np

from ..bindings import MPI, Vec
from ..compiling.kernel import Kernel
from ..config.settings import Settings
from ..equilibria.search import find_states, require_distinct
from ..errors import InputError, SolverError, TamsError, survivable
from ..farm.collective import on_root
from ..farm.memory import memory_per_rank
from ..linalg.choice import require_room, size_of, solver_bytes
from ..linalg.layout import from_pieces, gather
from ..linalg.linear import free_dropped
from ..linalg.slope_check import jacobian_fault
from ..messages import say
from ..scores.coordinate import (
    coordinate_value,
    reaction_coordinate,
    saddle_distance,
    user_observable,
)
from ..stepping.observable import Observable
from ..stepping.runner import Runner
from ..stepping.segments import Ability
from ..stepping.stepper import CompiledStepper, PetscStepper, Stepper
from ..stepping.target import Target
from ..stepping.theta import Scheme
from ..storage.cache import Cache
from ..storage.header import Fingerprint, changed_parts
from ..system.sizes import Sizes, measure_sizes
from ..system.system import System, units_for
from .cache import Artifact, VectorCache, kept_arrays
from .event import require_resolved_forcing
from .forcing import forced, later_models, some_steps
from .probes import later_values, model_values, probe_states, score_values, tolerated
from .problem import Problem, Site
from .states_file import file_digest, read_states

_MOST_DENSE = 500
_BEYOND_STENCIL = (
    "its residual reaches beyond the DMDA's stencil, so give it an exact jacobian of its own"
)
_ROUNDING = 1e-14
"""No step is asked to be more accurate than this, relative to an unknown's value."""
_NO_CONCERN = 1e8
"""Python itself takes more bytes than this."""
_OF_SAME_SYSTEM = {"level", "method", "score", "rank"}
"""The keywords on which neither the system, nor its states, nor its steps depend."""


class Equations(Problem):
    """The model of `settings` on its site. All that it finds out is computed when first used.

    A model that is not distributed, or that is to be `compiled`, lives whole on each rank.

    Args:
        compiled: Whether to step with the model's kernel.
        steady: Whether only steady states are wanted, so that the job's horizon means nothing.

    Attributes:
        own: The model's system in its author's units, and with no forcing.
        cache: Keeps the set-up for other groups and launches, if there is a folder.
        memory: Keeps what would be slow to make again from that.
        twin: The fastest form of this problem, once that is known.
    """

    offers = frozenset(Ability)
    needs_petsc = True

    def __init__(
        self, settings: Settings, site: Site, compiled: bool = False, steady: bool = False
    ) -> None:
        super().__init__(settings, site)
        family, self.compiled, self._is_steady = settings.model.family, compiled, steady
        is_spread = family.describe().distributed and not compiled
        if site.cache_dir.folder is not None:
            family.store.keeping_by(partial(kept_arrays, site.cache_dir, settings.model.origin))
        self.own = own = family.on(site.group if is_spread else MPI.COMM_SELF)
        _require_room_for_solver(own, settings)
        if settings.forcing and not steady:
            require_resolved_forcing(settings, settings.stepping.theta, own.time_unit)
        self.scheme = _scheme_of(settings)
        if own._parts is not None:
            own._parts.times = self._some_times[::4]
        self.cache = VectorCache(own, site.cache_dir, settings.parallel.checkpoint_seconds)
        self.memory = Cache[Any](own.comm)
        self.twin: Equations | None = None

    def changed(self, **keys: Any) -> Self:
        """A copy with other keywords. If the system is the same, it shares findings and notes."""
        if not keys.keys() <= _OF_SAME_SYSTEM:
            return type(self)(self.settings.changed(**keys), self.site, self.compiled)
        other = self.but(settings=self.settings.changed(**keys))
        if self.twin not in (None, self):
            other.twin = self.twin and self.twin.changed(**keys)
        return other

    def but(self, **attributes: Any) -> Self:
        """A copy with other values for some attributes."""
        other = copy.copy(self)
        vars(other).update(attributes, twin=other if self.twin is self else self.twin)
        return other

    def unstored(self) -> Self:
        """A copy whose findings and notes go neither to the folder nor to this problem."""
        cache = VectorCache(self.own, None, self.cache.journal.seconds)
        site = self.site._replace(cache_dir=cache.cache_dir)
        other = self.but(site=site, cache=cache, memory=Cache(self.own.comm), notes=[])
        if self.twin not in (None, self):
            other.twin = self.twin and self.twin.unstored()
        return other

    def stepped_as(self, at_rest: bool = False, **keys: Any) -> Self:
        """An `unstored` copy with another `step`, `theta` or `forcing`, but the same units.

        Args:
            at_rest: Whether the model is to get the time zero at every step.
        """
        settings = self.settings.changed(**keys)
        scheme = replace(_scheme_of(settings), is_at_rest=at_rest)
        other = self.unstored().but(settings=settings, scheme=scheme)
        other.twin = other
        if self.settings.forcing:  # whose tables have a row for each step
            del other.system
        return other

    def as_compiled(self) -> Self:
        """A copy on its kernel, whole on each rank, with the same states and units."""
        twin = type(self)(self.mended, self.site, compiled=True)
        states = {
            name: [from_pieces(twin.own, [(0, gather(self.own, state))])]
            for name, state in self.own_states.items()
        }
        twin._found, twin.sizes = Artifact(states, self._found.values), self.sizes
        return twin

    @cached_property
    def system(self) -> System:
        """The equations in units of order one, to which all vectors but `own_states` belong."""
        system, states, settings = self.own, self.own_states, self.mended
        if settings.forcing and not self._is_steady:
            sizes = self.sizes.measured.tolist()
            probes = probe_states(system, states, sizes)
            if "B" in states:  # a forcing may also drive paths far off the way to B
                probes += probe_states(system, {"A": states["A"]}, sizes)[8:10]
            system = forced(settings, system, probes, self.note)
        return self._in_units(system)

    @cached_property
    def jacobian_faults(self) -> tuple[str | None, str | None]:
        """What is wrong with the model's Jacobian, and with the differences that replace it."""
        if (fault := self._slope_fault()) is None:
            return None, None
        self.own.original._use_differences()
        outcome = "Finite differences take its place, which is slower"
        if (remaining := self._slope_fault()) is not None:
            outcome = f"Steps are right all the same, but slower; {_BEYOND_STENCIL}"
        self.note(f"{fault}. {outcome}")
        return fault, remaining

    @property
    def mended(self) -> Settings:
        """The settings, with a model whose Jacobian is by differences if its own is wrong."""
        if not self.jacobian_faults[0]:
            return self.settings
        model = self.settings.model
        family = replace(model.family, by_differences=True)
        return replace(self.settings, model=replace(model, family=family))

    def require_true_jacobian(self) -> None:
        if self.jacobian_faults[1]:
            raise SolverError(f"{self.jacobian_faults[0]}; {_BEYOND_STENCIL}")

    @property
    def is_too_dense(self) -> bool:
        """Whether a check with the Jacobian of an `SDE` could outlast the run."""
        if (parts := self.own._parts) is None or len(parts.sizes) <= _MOST_DENSE:
            return False
        return not self.scheme.theta or parts.sparsity is None

    @property
    def has_own_score(self) -> bool:
        return self.own.score is not None

    @property
    def may_fail_alone(self) -> bool:
        return bool(self.own.comm.size > 1)

    @property
    def trial_failures(self) -> tuple[type[TamsError], ...]:
        """The errors of a trial after which the job can go on."""
        return InputError, *survivable(self.may_fail_alone)

    @property
    def question(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The event and the scheme, for the key of stored set-up.

        Keys at their defaults are left out, so that what earlier releases stored is still found.
        """
        event, scheme = dict(vars(self.settings.event)), asdict(self.scheme)
        del scheme["horizon"], scheme["is_at_rest"]
        plain = vars(type(self.settings.event)(1.0))
        for key in "direction", "average_over", "at_horizon":
            if event[key] == plain[key]:
                del event[key]
        if not scheme["correlation"]:
            del scheme["correlation"]
        return event, scheme

    @property
    def basis_key(self) -> dict[str, Any] | None:
        """The keys of the basis, for set-up that depends on the engine's steps."""
        return vars(self.settings.basis) if self.settings.in_basis else None

    @cached_property
    def sizes(self) -> Sizes:
        """The sizes of the unknowns over the job's horizon."""
        own = self.own
        horizon = self.settings.event.horizon
        least_share = _ROUNDING / self.scheme.tolerance
        keys: Any = () if self._is_steady else (horizon, least_share)

        def compute() -> Artifact:
            later = () if self._is_steady else later_models(self.settings, own)
            sizes = measure_sizes(own, list(self.own_states.values()), *keys, later=later)  # type: ignore[misc]
            return Artifact(values=sizes._asdict())

        if own.is_order_one:
            return Sizes(**compute().values)
        key = self._with_solver([self._model_key, keys, *self._changes])
        return Sizes(**self.cache.once("sizes", key, compute).values)

    @cached_property
    def states(self) -> dict[str, Vec]:
        """The model's "A" and, if it has them, "B" and "C"."""
        return {name: self.system.from_user(state) for name, state in self.own_states.items()}

    @property
    def own_states(self) -> dict[str, Vec]:
        """The `states` in the author's units."""
        return {name: self._found.vectors[name][0] for name in sorted(self._found.vectors)}

    @cached_property
    def eta(self) -> float:
        return saddle_distance(self.system, self.states)

    def fingerprint(self, stored: Fingerprint | None = None) -> Fingerprint:
        """The model's values at some states, which are those of the `stored` fingerprint if any."""
        sizes = list(stored.sizes if stored else self.sizes.measured.tolist())
        settings = self.settings
        # The checks may since have changed how the functions of an SDE are evaluated.
        own = self.own if self.own._parts is None else settings.model.family.on(self.own.comm)
        values = model_values(own, states := self.own_states, sizes)
        values |= score_values(
            own, probe_states(own, states, sizes), settings.clock, settings.last_step
        )
        values |= later_values(own, states, sizes, self._some_times)
        return replace(settings.model.fingerprint, sizes=sizes, values=values)

    def key(self, *depends_on: Any) -> Any:
        """The key in the `cache` of a part that `depends_on` this much besides the model.

        The compiled engine's set-up is kept apart: made on one rank, its digits never vary.
        """
        key = [self._model_key, self.sizes.rounded, self.compiled, *depends_on, *self._changes]
        return self._with_solver(key + ["differences"] * bool(self.jacobian_faults[0]))

    def artifact(self, name: str, compute: Callable[[], Artifact], *depends_on: Any) -> Artifact:
        def tidily() -> Artifact:
            found = compute()
            free_dropped(self.own_states["A"])  # the solvers that only this part has needed
            return found

        return self.cache.once(name, self.key(*depends_on), tidily)

    def answer(self, name: str, compute: Callable[[], Any], *depends_on: Any) -> dict[str, Any]:
        """The numbers and arrays from `compute`, by name, which depend on the `question`."""
        keys = *self.question, *depends_on
        return self.artifact(name, lambda: Artifact(values=compute()), *keys).values

    def tolerating(self, action: Callable[[], Any]) -> Any:
        return tolerated(self.own.comm, action)

    def full_stepper(self) -> Stepper:
        """A new stepper of the unreduced equations."""
        return self.compiled_stepper() if self.compiled else self.matrix_stepper()

    def matrix_stepper(self) -> Stepper:
        """A new stepper on the model's own vectors and matrices."""
        return PetscStepper(self.system, self.scheme, self.states["A"])

    def kernel(self, scheme: Scheme | None = None) -> Kernel | None:
        """The model's kernel on the job's scheme or on this one, if it has any."""
        scheme = scheme or self.scheme
        if (parts := self.system._parts) is not None:
            parts.clock = scheme.clock
        return self.system.kernel(scheme.dt, scheme.theta, scheme.tolerance)

    def compiled_stepper(self, scheme: Scheme | None = None) -> CompiledStepper:
        """A new stepper of a `compiled` problem, on the job's scheme or on this one."""
        kernel = self.kernel(scheme := scheme or self.scheme)
        assert kernel is not None, "only models with a kernel are set up as compiled"
        return CompiledStepper(self.system, scheme, self.states["A"], kernel)

    def kernel_converges(self) -> bool:
        """Whether the kernel of a `compiled` problem steps unaided from each steady state."""
        if self.kernel() is None:
            return False  # not at the tolerance that the model's units call for
        stepper = self.compiled_stepper()
        return all(stepper.converges_from(state) for state in self.states.values())

    def runner(
        self, stepper: Stepper, score: Observable | None = None, target: Target | None = None
    ) -> Runner:
        """Runs `stepper` toward the job's event, or toward another `target`."""
        return Runner(stepper, self._coordinate(stepper), target or self.settings.target, score)

    def coordinate_at(self, state: Vec, time: float = 0.0) -> float:
        """The reaction coordinate of a state, by the model's plain functions."""
        if self.own.coordinate is not None:
            return self.system.observe("coordinate", state, time)
        weights, ends = self.system.distance_weights(), self.states
        gaps = state - ends["A"], state - ends["B"], ends["B"] - ends["A"]
        from_start, from_end, apart = ((weights * gap).dot(gap) for gap in gaps)
        return float(coordinate_value(self.eta, from_start / apart, from_end / apart))

    def _in_units(self, system: System) -> System:
        start = self.own_states["A"]
        if system.is_order_one:
            system.tell_sizes(np.ones(start.getLocalSize()))
            return system
        return system.in_units(units_for(system, self.sizes.rounded, start))

    def _slope_fault(self) -> str | None:
        system, parts = self._in_units(self.own), self.own._parts
        if parts is not None and (parts.jacobian is None or self.is_too_dense):
            return None
        states = {name: system.from_user(state) for name, state in self.own_states.items()}
        return tolerated(system.comm, lambda: jacobian_fault(system, states))

    @property
    def _model_key(self) -> tuple[str, str]:
        return self.settings.model.identity, self._found.values["values"]

    @property
    def _some_times(self) -> list[float]:
        return [self.scheme.clock.at(n) for n in some_steps(self.settings)]

    @cached_property
    def _changes(self) -> list[Any]:
        """The model's dependence on time, for a key; nothing if it has none."""
        if self._is_steady or not self.settings.is_timed:
            return []
        sizes = self._found.values["sizes"].tolist()
        values = later_values(self.own, self.own_states, sizes, self._some_times)
        forcing = {key: asdict(ramp) for key, ramp in self.settings.forcing.items()}
        return [forcing, self.scheme.dt, [np.round(each, 5) + 0.0 for each in values.values()]]

    def _with_solver(self, key: Any) -> Any:
        return key if (kind := self.settings.solver.kind) == "auto" else [key, kind]

    @cached_property
    def _found(self) -> Artifact:
        """The steady states in the author's units, with the model's values near them.

        Stored states are used only if the model still has those values there.
        """
        own, source, family = self.own, self.settings.states_file, self.settings.model.family

        def compute() -> Artifact:
            if source is None:
                say("finding the steady states")
                states = find_states(family, own, self.cache.journal)
                family.describe()  # the search has made models with other parameters
            else:
                say(f"reading the states from {source}")
                require_distinct(own, states := read_states(source, own))
            sizes = measure_sizes(own, [states[name] for name in sorted(states)]).measured
            values = {
                "sizes": sizes,
                "values": json.dumps(model_values(own, states, sizes.tolist())),
            }
            return Artifact({name: [x] for name, x in states.items()}, values)

        given = getattr(own.original, "_states", {}) if own._parts else {}
        key = [self.settings.model.identity, given, self.compiled or not own.distributed]
        key += [] if source is None else [on_root(own.comm, lambda: file_digest(source))]
        keys = (self._with_solver([*key, version]) for version in count())
        while found := self.cache.find("states", current := next(keys)):
            states = {name: vectors[0] for name, vectors in found.vectors.items()}
            values = model_values(own, states, found.values["sizes"].tolist())
            if not changed_parts(values, json.loads(found.values["values"])):
                return found
        return self.cache.once("states", current, compute)

    def _coordinate(self, stepper: Stepper) -> Observable:
        if self.own.coordinate is not None:
            return stepper.coordinate or user_observable(stepper, "coordinate")
        if "B" not in self.states:
            raise InputError("the model needs an end state B, or a coordinate that says where B is")
        level, at_end = self.settings.event.level, coordinate_value(self.eta, 1.0, 0.0)
        if level >= at_end and self.settings.target.sign > 0:
            raise InputError(
                f"[event] level = {level:g} cannot be reached: the reaction coordinate runs from "
                f"about 0 at A to {at_end:.5f} at B",
                key="event.level",
            )
        return reaction_coordinate(stepper, self.states["A"], self.states["B"], self.eta)


def _scheme_of(settings: Settings) -> Scheme:
    stepping, memory = settings.stepping, settings.stepping.noise_correlation_time
    correlation = math.exp(-stepping.step / memory) if memory else 0.0
    steps = stepping.step, stepping.theta, stepping.solver_tolerance
    return Scheme(*steps, correlation, settings.event.horizon)


def _require_room_for_solver(own: System, settings: Settings) -> None:
    if (needed := solver_bytes(own._solver, size := size_of(own))) > _NO_CONCERN:
        memory = memory_per_rank(settings.parallel.gigabytes_per_rank, own.comm)
        require_room(needed, size.unknowns, own._solver, own.comm.size, memory)


E = TypeVar("E", bound=Equations)
