"""A parameter point's model, and what is computed for it once."""

import copy
import json
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import count
from pathlib import Path
from typing import Any, cast

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..compiling.kernel import Kernel
from ..config.settings import Settings
from ..equilibria.search import find_states, require_distinct
from ..errors import InputError, SolverError
from ..farm.collective import on_root
from ..linalg.layout import from_pieces, gather
from ..linalg.slope_check import jacobian_fault
from ..model.contract import Model
from ..model.sde import given_states, is_plain_sde, parts_of
from ..scores.coordinate import (
    coordinate_value,
    on_vector,
    reaction_coordinate,
    saddle_distance,
    user_observable,
)
from ..stepping.kinds import ON_KERNEL, ON_MATRICES
from ..stepping.observable import Observable
from ..stepping.runner import Runner
from ..stepping.stepper import CompiledStepper, Stepper
from ..stepping.target import Target
from ..stepping.theta import Scheme
from ..storage.files import DamagedFileError
from ..storage.header import Fingerprint, changed_parts, digest
from ..system.sizes import Sizes, measure_sizes, tell_sizes
from ..system.system import from_own, in_units, units_for
from . import cache
from .cache import Artifact, SetupJournal
from .event import require_resolved_forcing
from .forcing import forced, later_models, some_steps
from .probes import later_values, model_values, probe_states, score_values, tolerated
from .room import require_room_for_solver
from .states_file import file_digest, read_states

_MOST_DENSE = 500
_BEYOND_STENCIL = (
    "its residual reaches beyond the DMDA's stencil, so give it an exact jacobian of its own"
)
_ROUNDING = 1e-14
"""No step is asked to be more accurate than this, relative to an unknown's value."""


class Setup:
    """The model of `settings` on `comm`, over which every call is collective.

    A model that is not distributed, or that is to be `compiled`, lives whole on each rank.

    Args:
        folder: The run's folder, where set-up is stored for other groups and launches, or None.
        say: Shows a line of progress.
        compiled: Whether to step with the model's kernel.
        steady: Whether only steady states are wanted, so that the job's horizon means nothing.

    Attributes:
        own: The model in its author's units.
        journal: That of the part which is being computed.
        notes: Warnings that are to go with the results.
        twin: The fastest set-up of the same model, once that is known.
    """

    def __init__(
        self,
        settings: Settings,
        comm: MPI.Comm,
        folder: Path | None,
        say: Callable[[str], None],
        compiled: bool = False,
        steady: bool = False,
    ) -> None:
        self.settings, self.folder, self.say, self.compiled = settings, folder, say, compiled
        self.family = settings.model.family
        spread = self.family.describe().distributed and not compiled
        self.own = self.family.on(comm if spread else MPI.COMM_SELF)
        require_room_for_solver(self.own, settings.parallel)
        if settings.forcing and not steady:
            require_resolved_forcing(settings, settings.stepping.theta, self.own.time_unit)
        self.scheme = _scheme_of(settings)
        if (parts := parts_of(self.own)) is not None:
            parts.times = [self.scheme.clock.at(n) for n in some_steps(settings)[::4]]
        kind = settings.engine
        if kind is None or kind.needs_basis or kind.needs_kernel != compiled:
            kind = ON_KERNEL if compiled else ON_MATRICES
        self._full_engine, self._is_steady = kind, steady
        self.journal = SetupJournal(self.own, None, say, settings.parallel.checkpoint_seconds)
        self.notes: list[str] = []
        self.twin: Setup | None = None
        self.has_true_jacobian, self.basis_has_grown = True, False

    def note(self, *lines: str) -> None:
        """Add warnings to `notes`, each once."""
        self.notes += [line for line in dict.fromkeys(lines) if line not in self.notes]

    @cached_property
    def model(self) -> Model:
        """The model in units of order one, to which all vectors but `own_states` belong.

        Along paths it has the job's forcing.
        """
        model, states = self.own, self.own_states
        self.jacobian_fault  # noqa: B018  (any other model is made after this is known)
        if self.settings.forcing and not self._is_steady:
            sizes = self.sizes.measured.tolist()
            probes = probe_states(model, states, sizes)
            if "B" in states:  # a forcing may also drive paths far off the way to B
                probes += probe_states(model, {"A": states["A"]}, sizes)[8:10]
            model = forced(self.settings, model, probes, self.note)
        return self._in_units(model)

    @cached_property
    def jacobian_fault(self) -> str | None:
        """What is wrong with the Jacobian that the model brings. Differences then replace it."""
        if (fault := self._slope_fault()) is not None:
            self.own._use_differences()
            self.family = replace(self.family, by_differences=True)
            self.settings = replace(
                self.settings, model=replace(self.settings.model, family=self.family)
            )
            self.has_true_jacobian = self._slope_fault() is None
            outcome = "Finite differences take its place, which is slower"
            if not self.has_true_jacobian:
                outcome = f"Steps are right all the same, but slower; {_BEYOND_STENCIL}"
            self.note(f"{fault}. {outcome}")
        return fault

    def require_true_jacobian(self) -> None:
        if self.jacobian_fault and not self.has_true_jacobian:
            raise SolverError(f"{self.jacobian_fault}; {_BEYOND_STENCIL}")

    @property
    def is_too_dense(self) -> bool:
        """Whether a check with the Jacobian of an `SDE` could outlast the run."""
        parts = parts_of(self.own)
        if parts is None or len(parts.sizes) <= _MOST_DENSE:
            return False
        return not self.scheme.theta or not is_plain_sde(self.own) or parts.sparsity is None

    @property
    def question(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The event and the scheme, for the key of stored set-up. Keys that ask for nothing new
        are left out, so that what earlier releases stored is still found.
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

    @cached_property
    def sizes(self) -> Sizes:
        """Those of the unknowns over the job's horizon."""
        horizon, least_share = self.settings.event.horizon, _ROUNDING / self.scheme.tolerance
        keys: Any = () if self._is_steady else (horizon, least_share)
        moments = tuple if self._is_steady else partial(later_models, self.settings, self.own)

        def compute() -> Artifact:
            states = list(self.own_states.values())
            sizes = measure_sizes(self.own, states, *keys, moments=moments)  # type: ignore[misc]
            return Artifact(values=sizes._asdict())

        if self.folder is None or self.own.is_order_one:
            return Sizes(**compute().values)
        return Sizes(**self._stored("sizes", compute, [self._key, keys, *self._changes])[0].values)

    @cached_property
    def states(self) -> dict[str, PETSc.Vec]:
        """The model's "A" and, if it has them, "B" and "C"."""
        return {name: from_own(self.model, state) for name, state in self.own_states.items()}

    @property
    def own_states(self) -> dict[str, PETSc.Vec]:
        """The same, in the author's units."""
        return {name: self._found.vectors[name][0] for name in sorted(self._found.vectors)}

    @cached_property
    def eta(self) -> float:
        return saddle_distance(self.model, self.states)

    def fingerprint(self, stored: Fingerprint | None = None) -> Fingerprint:
        """That of the model, at the probe states of the `stored` one if there is any."""
        sizes = list(stored.sizes if stored else self.sizes.measured.tolist())
        # The checks may since have changed how the functions of an SDE are evaluated.
        own = self.own if parts_of(self.own) is None else self.family.on(self.own.comm)
        states = self.own_states
        values = model_values(own, states, sizes)
        probes, settings = probe_states(own, states, sizes), self.settings
        values |= score_values(own, probes, settings.clock, settings.last_step)
        values |= later_values(own, states, sizes, self._some_times)
        return replace(settings.model.fingerprint, sizes=sizes, values=values)

    def artifact(self, name: str, compute: Callable[[], Artifact], *depends_on: Any) -> Artifact:
        """What `compute` gives; it is called only if the folder does not have that yet.

        `depends_on` is all that it depends on besides the model, in terms that JSON has.
        """
        if self.folder is None:
            return compute()
        return self._stored(name, compute, self._key_with(depends_on))[0]

    def path_for(self, name: str, *depends_on: Any) -> Path | None:
        """The file for set-up that is no `Artifact`, if there is a folder."""
        return None if self.folder is None else self._path(name, self._key_with(depends_on))

    def has_artifact(self, name: str, *depends_on: Any) -> bool:
        """Whether `artifact` would find it in the folder."""
        return self.folder is not None and self._exists(
            self._path(name, self._key_with(depends_on))
        )

    def full_stepper(self) -> Stepper:
        """A new stepper of the unreduced equations."""
        if self.compiled:
            return self.compiled_stepper()
        if self._full_engine.needs_kernel:  # which these steps have none of
            return self.matrix_stepper()
        return self._full_engine.build(self.model, self.scheme, self.states["A"])

    def matrix_stepper(self) -> Stepper:
        """A new stepper on the model's own vectors and matrices."""
        return ON_MATRICES.build(self.model, self.scheme, self.states["A"])

    def kernel(self, scheme: Scheme | None = None) -> Kernel | None:
        """The model's kernel on the job's scheme or on this one, if it has any."""
        scheme = scheme or self.scheme
        if (parts := parts_of(self.model)) is not None:
            parts.clock = scheme.clock
        return self.model.kernel(scheme.dt, scheme.theta, scheme.tolerance)

    def compiled_stepper(self, scheme: Scheme | None = None) -> CompiledStepper:
        """For a `compiled` set-up, a new stepper on the job's scheme or on this one."""
        kernel = self.kernel(scheme := scheme or self.scheme)
        assert kernel is not None, "only models with a kernel are set up as compiled"
        stepper = self._full_engine.build(self.model, scheme, self.states["A"], kernel)
        return cast(CompiledStepper, stepper)

    def kernel_converges(self) -> bool:
        """For a `compiled` set-up, whether the kernel steps from each steady state with no help."""
        if self.kernel() is None:
            return False  # not at the tolerance that the model's units call for
        stepper = self.compiled_stepper()
        return all(stepper.converges_from(state) for state in self.states.values())

    def as_compiled(self) -> "Setup":
        """This set-up on the model's kernel, whole on each rank, with the same states and units."""
        twin = Setup(self.settings, self.own.comm, self.folder, self.say, compiled=True)
        states = {
            name: [from_pieces(twin.own, [(0, gather(self.own, state))])]
            for name, state in self.own_states.items()
        }
        twin._found, twin.sizes = Artifact(states, self._found.values), self.sizes
        return twin

    def unstored(self) -> "Setup":
        """This set-up with no folder, which says and notes nothing."""
        other = copy.copy(self)
        other.folder, other.notes, other.say = None, [], lambda _: None
        other.journal = SetupJournal(self.own, None, other.say, self.journal.seconds)
        other.twin = other if self.twin is self else self.twin and self.twin.unstored()
        return other

    def stepped_as(self, settings: Settings, at_rest: bool) -> "Setup":
        """This set-up with the steps and the forcing of `settings`. It stores nothing.

        Args:
            at_rest: Whether the model is to get the time zero at every step.
        """
        other = self.unstored()
        other.settings, other.twin = settings, other
        other.scheme = replace(_scheme_of(settings), is_at_rest=at_rest)
        if self.settings.forcing:  # whose tables have a row for each step
            del other.model
        return other

    def runner(
        self, stepper: Stepper, score: Observable | None = None, target: Target | None = None
    ) -> Runner:
        """Runs `stepper` toward the job's event, or toward another `target`."""
        return Runner(stepper, self._coordinate(stepper), target or self.settings.target, score)

    def coordinate_at(self, state: PETSc.Vec, time: float = 0.0) -> float:
        """The reaction coordinate of a state, by the model's plain functions."""
        model, ends = self.model, self.states
        if model.coordinate is not None:
            return on_vector(model, model.coordinate)(state, time)
        weights = model.distance_weights()
        gaps = state - ends["A"], state - ends["B"], ends["B"] - ends["A"]
        from_start, from_end, apart = ((weights * gap).dot(gap) for gap in gaps)
        return float(coordinate_value(self.eta, from_start / apart, from_end / apart))

    def _in_units(self, model: Model) -> Model:
        start = self.own_states["A"]
        if self.own.is_order_one:
            tell_sizes(model, np.ones(start.getLocalSize()))
            return model
        return in_units(model, units_for(model, self.sizes.rounded, start))

    def _slope_fault(self) -> str | None:
        model, parts = self._in_units(self.own), parts_of(self.own)
        if parts is not None and (parts.jacobian is None or self.is_too_dense):
            return None
        states = {name: from_own(model, state) for name, state in self.own_states.items()}
        return tolerated(model.comm, lambda: jacobian_fault(model, states))

    @property
    def _key(self) -> tuple[str, str]:
        """What stands for the model in the names of stored set-up."""
        return self.settings.model.identity, self._found.values["values"]

    @property
    def _some_times(self) -> list[float]:
        return [self.scheme.clock.at(n) for n in some_steps(self.settings)]

    @cached_property
    def _changes(self) -> list[Any]:
        """What stands for its dependence on time in those names; nothing if it has none."""
        if self._is_steady or not self.settings.is_timed:
            return []
        sizes = self._found.values["sizes"].tolist()
        values = later_values(self.own, self.own_states, sizes, self._some_times)
        forcing = {key: asdict(ramp) for key, ramp in self.settings.forcing.items()}
        return [forcing, self.scheme.dt, [np.round(each, 5) + 0.0 for each in values.values()]]

    def _key_with(self, depends_on: tuple[Any, ...]) -> list[Any]:
        """The compiled engine's set-up is kept apart: made on one rank, its digits never vary."""
        return [self._key, self.sizes.rounded, self.compiled, *depends_on, *self._changes] + [
            "differences"
        ] * bool(self.jacobian_fault)

    def _path(self, name: str, key: Any) -> Path:
        assert self.folder is not None
        kind = self.settings.solver.kind
        return self.folder / "setup" / f"{name}-{digest(key if kind == 'auto' else [key, kind])}.h5"

    def _exists(self, path: Path) -> bool:
        return on_root(self.own.comm, lambda: cache.exists(path))

    @cached_property
    def _found(self) -> Artifact:
        """The steady states in the author's units, with the model's values near them.

        Stored states are used only if the model still has those values there.
        """
        own, source = self.own, self.settings.states_file

        def compute() -> Artifact:
            if source is None:
                self.say("finding the steady states")
                states = find_states(self.family, own, self.journal)
            else:
                self.say(f"reading the states from {source}")
                require_distinct(own, states := read_states(source, own))
            found = Artifact({name: [x] for name, x in states.items()})
            if self.folder is not None:
                sizes = measure_sizes(own, [states[name] for name in sorted(states)]).measured
                values = json.dumps(model_values(own, states, sizes.tolist()))
                found.values.update(sizes=sizes, values=values)
            return found

        self.family.describe()  # the last model that was made may have had other parameters
        if self.folder is None:
            return compute()
        is_whole = self.compiled or not self.own.distributed
        key = [self.settings.model.identity, given_states(self.own), is_whole]
        key += [] if source is None else [on_root(own.comm, lambda: file_digest(source))]
        for version in count():
            found, is_new = self._stored("states", compute, [*key, version])
            states = {name: vectors[0] for name, vectors in found.vectors.items()}
            if is_new or not changed_parts(
                model_values(self.own, states, found.values["sizes"].tolist()),
                json.loads(found.values["values"]),
            ):
                break
        return found

    def _stored(
        self, name: str, compute: Callable[[], Artifact], key: Any
    ) -> tuple[Artifact, bool]:
        """The folder's artifact, and whether it had to be computed."""
        path, own = self._path(name, key), self.own
        if self._exists(path):
            try:
                return cache.load(path, own), False
            except DamagedFileError as error:
                self.say(f"{error}; computing it again")
                on_root(own.comm, lambda: path.unlink(missing_ok=True))
        outer = self.journal
        self.journal = SetupJournal(own, path, self.say, outer.seconds)
        try:
            cache.save(path, own, compute())
            self.journal.discard()
        finally:
            self.journal = outer
        # Another launch may have stored its own first. All must go on from the same numbers.
        return cache.load(path, own), True

    def _coordinate(self, stepper: Stepper) -> Observable:
        if self.model.coordinate is not None:
            own = self.model.coordinate
            return stepper.coordinate or user_observable(stepper, own, "coordinate")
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
