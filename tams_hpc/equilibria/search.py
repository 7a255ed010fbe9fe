"""Finding the states A, B and C of a model from its parameters alone."""

from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..model.contract import Model
from ..model.family import Family
from .continuation import Branch
from .newton import is_converged, newton, relax

_MOST_POINTS = 200


@dataclass(frozen=True)
class Search:
    """The `StateSearch` that a model's `find_states` is given."""

    family: Family
    comm: MPI.Comm

    def newton(self, guess: PETSc.Vec, **parameters: Any) -> PETSc.Vec:
        return newton(self.family.on(self.comm, **parameters), guess)

    def relax(self, start: PETSc.Vec, first_step: float, **parameters: Any) -> PETSc.Vec:
        return relax(self.family.on(self.comm, **parameters), start, first_step)

    def follow(self, state: PETSc.Vec, parameter: str, start: float, stop: float) -> PETSc.Vec:
        if start == stop:
            return state.copy()
        direction = 1 if stop > start else -1
        scale = max(abs(start), abs(stop))
        branch = Branch(self.family, self.comm, parameter, state, start, scale)
        for before, after in pairwise(islice(branch.walk(direction), _MOST_POINTS)):
            if direction * (after.value - stop) >= 0:
                return branch.state_at(before, after, stop)
            if after.is_fold:
                raise InputError(
                    f"[model] {parameter} = {stop:g} lies past the fold at {parameter} = "
                    f"{after.value:.4f}, where one of the two stable states ceases to exist; "
                    f"choose a {'smaller' if direction > 0 else 'larger'} {parameter}"
                )
        raise SolverError(f"continuation did not reach {parameter} = {stop:g}")

    def round_fold(self, state: PETSc.Vec, parameter: str, direction: int) -> PETSc.Vec | None:
        value = self.family.parameters[parameter]
        branch = Branch(self.family, self.comm, parameter, state, value, max(abs(value), 0.1))
        try:
            for before, after in pairwise(islice(branch.walk(direction), _MOST_POINTS)):
                if direction * (after.value - value) <= 0:
                    return branch.state_at(before, after, value)
        except SolverError:
            return None
        return None


def find_states(family: Family, model: Model) -> dict[str, PETSc.Vec]:
    """The steady states of `model`, a member of `family`. Collective over the model's ranks."""
    states = model.find_states(Search(family, model.comm))
    if "B" in states and is_converged(states["A"] - states["B"], states["A"], 1e-6):
        raise InputError(
            "A and B are the same state, so there is nothing to tip to; "
            "the model has no second stable state at these parameters"
        )
    return states
