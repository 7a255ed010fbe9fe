"""A model that stands in for another, and changes some of what that does."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..model.base import SOLVER_KIND
from ..model.contract import ConstraintSolver, Model, StateSearch
from ..model.picture import Picture
from ..model.sde_parts import SdeParts

_SHARED = (
    "comm", "dm", "time_unit", "distributed", "coordinate", "score", "draw_start",
    "branch_ranges", "diagnostic_labels", "state_labels",
)  # fmt: skip


class Wrapped(Model):
    """Passes every call on to `inner`, which is set up.

    Attributes:
        members: The set-up models whose equations it is made of.
        parts: The functions that its kernel calls, if it is that of an `SDE`.
        is_forced: Whether it adds a dependence on time of its own.
    """

    parts: SdeParts | None = None
    is_forced = False

    def __init__(self, inner: Model) -> None:
        self.inner = inner
        self.members: Sequence[Model] = [inner]
        vars(self).update({name: getattr(inner, name) for name in _SHARED})
        vars(self)[SOLVER_KIND] = vars(inner).get(SOLVER_KIND, "auto")

    def setup(self) -> None:
        raise TypeError("this model is made from one that is set up")

    def set_time(self, time: float) -> None:
        for member in self.members:
            member.set_time(time)

    def rest(self) -> None:
        """Go back to the model that the steady states belong to."""
        for member in self.members:
            rest(member)

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self.inner.residual(state, out)

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        return self.inner.jacobian(state)

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self.inner.noise(state)

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        return self.inner.find_states(search)

    def mass(self) -> PETSc.Mat:
        return self.inner.mass()

    def conserved(self) -> list[PETSc.Vec]:
        return self.inner.conserved()

    def distance_weights(self) -> PETSc.Vec:
        return self.inner.distance_weights()

    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]:
        return self.inner.diagnostics(state)

    def branch_measure(self, diagnostics: dict[str, float]) -> tuple[str, float]:
        return self.inner.branch_measure(diagnostics)

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        return self.inner.pictures(whole)

    def constraint_solver(self) -> ConstraintSolver | None:
        return self.inner.constraint_solver()


def original(model: Model) -> Model:
    """The model as its author wrote it."""
    return original(model.inner) if isinstance(model, Wrapped) else model


def rest(model: Model) -> None:
    """Put `model` at time zero, with none of the job's [forcing]."""
    if isinstance(model, Wrapped):
        model.rest()
    else:
        model.set_time(0.0)
