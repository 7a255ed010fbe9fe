"""A parameter point's model, and what is computed for it once."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..equilibria.search import find_states
from ..errors import InputError
from ..farm.collective import first_rank_first, on_root
from ..model.layout import from_pieces, gather
from ..results import artifacts
from ..results.artifacts import Artifact
from ..results.files import DamagedFileError
from ..scores.coordinate import coordinate_value, reaction_coordinate, saddle_distance
from ..scores.user import user_observable
from ..stepping.compiled import CompiledStepper
from ..stepping.petsc import PetscStepper
from ..stepping.runner import Runner
from ..stepping.stepper import Observable, Stepper
from ..stepping.theta import Scheme
from .models import digest
from .settings import Settings


class Setup:
    """The model of `settings` on `comm`, over which every call is collective.

    A model that is not distributed, or that is to be `compiled`, lives whole on each rank.

    Args:
        folder: The run's folder, where set-up is stored for other groups and launches, or None.
        say: Shows a line of progress.
        compiled: Whether to step with the model's kernel.

    Attributes:
        notes: Warnings that are to go with the results. Append to it.
    """

    def __init__(
        self,
        settings: Settings,
        comm: MPI.Comm,
        folder: Path | None,
        say: Callable[[str], None],
        compiled: bool = False,
    ) -> None:
        self.settings, self.folder, self.say, self.compiled = settings, folder, say, compiled
        self.family = settings.model.family
        spread = self.family.describe().distributed and not compiled
        self.model = self.family.on(comm if spread else MPI.COMM_SELF)
        stepping = settings.stepping
        self.scheme = Scheme(stepping.step, stepping.theta, stepping.solver_tolerance)
        self.notes: list[str] = []

    def artifact(self, name: str, compute: Callable[[], Artifact], *depends_on: Any) -> Artifact:
        """What `compute` gives; it is called only if the folder does not have that yet.

        `depends_on` is all that it depends on besides the model, in terms that JSON has.
        """
        if self.folder is None:
            return compute()
        model, comm = self.settings.model, self.model.comm
        # The compiled engine's set-up is always made on one rank, so its last digits never vary.
        key = digest([model.name, model.source, model.point, self.compiled, *depends_on])
        path = self.folder / "setup" / f"{name}-{key}.h5"
        if on_root(comm, lambda: artifacts.exists(path)):
            try:
                return artifacts.load(path, self.model)
            except DamagedFileError as error:
                self.say(f"{error}; computing it again")
                on_root(comm, lambda: path.unlink(missing_ok=True))
        artifacts.save(path, self.model, compute())
        # Another launch may have stored its own first. All must go on from the same numbers.
        return artifacts.load(path, self.model)

    @cached_property
    def states(self) -> dict[str, PETSc.Vec]:
        """The model's "A" and, if it has them, "B" and "C"."""

        def compute() -> Artifact:
            self.say("finding the steady states")
            return Artifact({name: [x] for name, x in find_states(self.family, self.model).items()})

        stored = self.artifact("states", compute).vectors
        return {name: stored[name][0] for name in sorted(stored)}

    @cached_property
    def eta(self) -> float:
        return saddle_distance(self.model, self.states)

    def full_stepper(self) -> Stepper:
        """A new stepper of the unreduced equations."""
        scheme, start = self.scheme, self.states["A"]
        if not self.compiled:
            return PetscStepper(self.model, scheme, start)
        kernel = self.model.kernel(scheme.step, scheme.theta, scheme.tolerance)
        assert kernel is not None, "only models with a kernel are set up as compiled"
        return CompiledStepper(self.model, scheme, start, kernel)

    def kernel_converges(self) -> bool:
        """For a `compiled` set-up, whether the kernel steps from each steady state with no help."""
        stepper = self.full_stepper()
        assert isinstance(stepper, CompiledStepper)
        return all(stepper.converges_from(state) for state in self.states.values())

    @cached_property
    def fastest(self) -> "Setup":
        """This set-up on the model's kernel, whole on each rank, if that converges; else itself."""
        scheme, comm = self.scheme, self.model.comm
        if self.compiled:
            return self
        with first_rank_first(comm):
            if self.model.kernel(scheme.step, scheme.theta, scheme.tolerance) is None:
                return self
        twin = Setup(self.settings, comm, self.folder, self.say, compiled=True)
        twin.states = {
            name: from_pieces(twin.model, [(0, gather(self.model, state))])
            for name, state in self.states.items()
        }
        return twin if twin.kernel_converges() else self

    def runner(self, stepper: Stepper, score: Observable | None = None) -> Runner:
        """Runs `stepper` toward the job's event."""
        return Runner(stepper, self._coordinate(stepper), self.settings.event.level, score)

    def _coordinate(self, stepper: Stepper) -> Observable:
        if self.model.coordinate is not None:
            return user_observable(stepper, self.model.coordinate, timed=False)
        if "B" not in self.states:
            raise InputError("the model needs an end state B, or a coordinate that says where B is")
        level, at_end = self.settings.event.level, coordinate_value(self.eta, 1.0, 0.0)
        if level >= at_end:
            raise InputError(
                f"[event] level = {level:g} cannot be reached: the reaction coordinate runs from "
                f"about 0 at A to {at_end:.5f} at B"
            )
        return reaction_coordinate(stepper, self.states["A"], self.states["B"], self.eta)
