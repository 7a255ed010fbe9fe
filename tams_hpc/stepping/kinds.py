"""The values of [stepping] engine. A new engine is a `Stepper`, and a line here."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from .segments import Ability

if TYPE_CHECKING:
    from .stepper import Stepper


@dataclass(frozen=True)
class EngineKind:
    """What an engine needs from the set-up, and what it offers to a sampler.

    Attributes:
        build: Makes the stepper from the model, the scheme and A, and then what it needs.
        needs_kernel: It gets the model's kernel, and has the whole model on each rank.
        needs_basis: It gets the vectors and the weights of the job's basis.
    """

    build: Callable[..., "Stepper"]
    needs_kernel: bool = False
    needs_basis: bool = False
    offers: frozenset[Ability] = frozenset(Ability)


def _on_demand(module: str, name: str) -> Callable[..., "Stepper"]:
    """Steppers import PETSc, and a job is to be checked where there is none."""
    return lambda *given: getattr(import_module(f"..{module}", __package__), name)(*given)


ON_KERNEL = EngineKind(_on_demand("stepping.stepper", "CompiledStepper"), needs_kernel=True)
ON_MATRICES = EngineKind(_on_demand("stepping.stepper", "PetscStepper"))
"""`auto` chooses between these two."""

ENGINES = {
    "compiled": ON_KERNEL,
    "petsc": ON_MATRICES,
    "projected": EngineKind(
        _on_demand("projection.constrained", "stepper_in_basis"), needs_basis=True
    ),
}
