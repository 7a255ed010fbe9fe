"""Finding the states A, B and C of a model from its parameters alone."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..model.contract import Model
from ..model.family import Family
from .continuation import Branch, turns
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

    def follow(
        self, state: PETSc.Vec, parameter: str, start: float, stop: float, **parameters: Any
    ) -> PETSc.Vec:
        if start == stop:
            return state.copy()
        direction = 1 if stop > start else -1
        family, scale = self.family.at(**parameters), max(abs(start), abs(stop), 0.1)
        branch = Branch(family, self.comm, parameter, state, start, scale)
        points = branch.walk(direction, *sorted((stop, -direction * np.inf)))
        reached, cause = start, f"it has taken {_MOST_POINTS} steps"
        try:
            for before, after in pairwise(islice(points, _MOST_POINTS)):
                if (reached := after.value) == stop:
                    return after.state
                if turns(before, after):
                    self.refuse(
                        f"[model] {parameter} = {stop:g} lies past the fold at {parameter} = "
                        f"{branch.fold(before, after).value:.4f}, where one of the two stable "
                        "states ceases to exist; choose a "
                        f"{'smaller' if direction > 0 else 'larger'} {parameter}"
                    )
        except SolverError as error:
            cause = str(error)
        raise SolverError(
            f"continuation toward {parameter} = {stop:g} stopped at {reached:.6g}: {cause}"
        )

    def round_fold(self, state: PETSc.Vec, parameter: str, direction: int) -> PETSc.Vec | None:
        value = self.family.parameters[parameter]
        branch = Branch(self.family, self.comm, parameter, state, value, max(abs(value), 0.1))
        points = branch.walk(direction, *sorted((value, direction * np.inf)))
        with suppress(SolverError):
            for point in islice(points, 1, _MOST_POINTS):
                if point.value == value:
                    return point.state
        return None

    def refuse(self, message: str) -> None:
        raise InputError(message)


class LenientSearch(Search):
    """For when any steady state will do: `follow` goes on through folds."""

    def follow(
        self, state: PETSc.Vec, parameter: str, start: float, stop: float, **parameters: Any
    ) -> PETSc.Vec:
        try:
            return super().follow(state, parameter, start, stop, **parameters)
        except SolverError:  # the branch never gets there, but the flow leads somewhere
            return self.relax(state, 1.0, **parameters | {parameter: stop})

    def round_fold(self, state: PETSc.Vec, parameter: str, direction: int) -> None:
        return None

    def refuse(self, message: str) -> None:
        pass


def find_states(family: Family, model: Model) -> dict[str, PETSc.Vec]:
    """The steady states of `model`, a member of `family`. Collective over the model's ranks."""
    states = model.find_states(Search(family, model.comm))
    if "B" in states and is_converged(states["A"] - states["B"], states["A"], 1e-6):
        raise InputError(
            "A and B are the same state, so there is nothing to tip to; "
            "the model has no second stable state at these parameters"
        )
    return states
