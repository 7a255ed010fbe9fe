"""A model as a function of its parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from .base import SOLVER_KIND, AnyModel

if TYPE_CHECKING:  # a family of black boxes needs neither MPI nor PETSc
    from mpi4py import MPI

    from .contract import Model


@dataclass(frozen=True)
class Family:
    """A factory of models, and the parameters that the job gives it, defaults included.

    A factory may keep its arguments in globals. So only the model that was made last can be
    relied on, and `describe` makes the job's own the last again.

    Attributes:
        attributes: Those that replace each model's own, such as a `score`.
        rescale: Puts the models that `on` gives in other units than their own.
        solver: The job's [solver] kind, which those models carry.
        by_differences: Whether differences replace their Jacobian, because that is wrong.
    """

    factory: Callable[..., Any]
    parameters: Mapping[str, Any]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    rescale: Callable[[Model], Model] | None = None
    solver: str = "auto"
    by_differences: bool = False

    def at(self, **changes: Any) -> Family:
        """The family with some parameters changed."""
        return replace(self, parameters={**self.parameters, **changes})

    def describe(self, **changes: Any) -> Any:
        """The model with some parameters changed, checked but not set up."""
        model = self.factory(**{**self.parameters, **changes})
        if not isinstance(model, AnyModel):
            raise InputError(
                f"the model's factory returned a {type(model).__name__}; "
                "it must return a tams_hpc.Model or a tams_hpc.SDE or a tams_hpc.Simulator"
            )
        if self.attributes:
            model = copy.copy(model)
            vars(model).update(self.attributes)
        return model

    def on(self, comm: MPI.Comm, **changes: Any) -> Model:
        """The model with some parameters changed, set up on `comm`. Collective."""
        from petsc4py import PETSc

        # Parallel objects that Python has dropped are freed only by this collective call, and
        # continuation drops hundreds of models.
        PETSc.garbage_cleanup(comm)
        model: Model = self.describe(**changes).on(comm)
        vars(model)[SOLVER_KIND] = self.solver
        if self.by_differences:
            model._use_differences()
        return model if self.rescale is None else self.rescale(model)
