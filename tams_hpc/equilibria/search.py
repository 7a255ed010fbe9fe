"""Finding the states A, B and C of a model from its parameters alone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..linalg.linear import largest_over
from ..model.contract import Model
from ..model.family import Family
from ..model.real import refusing_complex
from ..units.scaled import from_own, in_units, steady_units, to_own
from ..units.sizes import groups_of, measure_sizes
from .continuation import Branch, turns
from .newton import is_converged, newton, rate_at, relax

_MOST_POINTS = 200


@dataclass(frozen=True)
class Search:
    """The `StateSearch` that a model's `find_states` is given.

    States come and go in the model's own units, and are solved for in ones that suit them.
    """

    family: Family
    comm: MPI.Comm

    def newton(self, guess: PETSc.Vec, **parameters: Any) -> PETSc.Vec:
        return self._scaled(guess, parameters, lambda _, model, state: newton(model, state))

    def relax(self, start: PETSc.Vec, first_step: float, **parameters: Any) -> PETSc.Vec:
        return self._scaled(start, parameters, lambda _, model, x: relax(model, x, first_step))

    def follow(
        self, state: PETSc.Vec, parameter: str, start: float, stop: float, **parameters: Any
    ) -> PETSc.Vec:
        if start == stop:
            return state.copy()
        return self._scaled(
            state,
            parameters | {parameter: start},
            lambda family, _, x: self._follow(family, x, parameter, start, stop),
        )

    def round_fold(self, state: PETSc.Vec, parameter: str, direction: int) -> PETSc.Vec | None:
        return self._scaled(
            state, {}, lambda family, _, x: self._round_fold(family, x, parameter, direction)
        )

    def refuse(self, message: str, key: str | None = None) -> None:
        raise InputError(message, key=key)

    def _scaled(
        self,
        state: PETSc.Vec,
        parameters: dict[str, Any],
        solve: Callable[[Family, Model, PETSc.Vec], PETSc.Vec | None],
    ) -> PETSc.Vec:
        """What `solve` makes of `state`, in units that suit it at these parameters."""
        own = self.family.on(self.comm, **parameters)
        try:
            units = steady_units(own, [state])
            model = in_units(own, units)
            family = replace(self.family.at(**parameters), rescale=partial(in_units, units=units))
            found = solve(family, model, from_own(model, state))
        finally:
            self.family.describe()
        return None if found is None else to_own(model, found)

    def _branch(self, family: Family, state: PETSc.Vec, parameter: str, *values: float) -> Branch:
        """The branch through `state` at the first of the `values` that the parameter is to take."""
        size = max(map(abs, values))
        if 0 < size < 1e-3:  # either the parameter's unit is large, or its value is near zero
            with suppress(SolverError):
                branch = Branch(family, self.comm, parameter, state, values[0], size)
                if branch.response() * size > 1e-2:
                    return branch
        return Branch(family, self.comm, parameter, state, values[0], max(size, 0.1))

    def _follow(
        self, family: Family, state: PETSc.Vec, parameter: str, start: float, stop: float
    ) -> PETSc.Vec:
        direction = 1 if stop > start else -1
        branch = self._branch(family, state, parameter, start, stop)
        points = branch.walk(direction, *sorted((stop, -direction * np.inf)))
        reached, cause = start, f"it has taken {_MOST_POINTS} steps"
        digits = ".4f" if 0.01 <= abs(stop) < 1e4 else ".4g"
        try:
            for before, after in pairwise(islice(points, _MOST_POINTS)):
                if (reached := after.value) == stop:
                    return after.state
                if turns(before, after):
                    self.refuse(
                        f"[model] {parameter} = {stop:g} lies past the fold at {parameter} = "
                        f"{branch.fold(before, after).value:{digits}}, where one of the two stable "
                        "states ceases to exist; choose a "
                        f"{'smaller' if direction > 0 else 'larger'} {parameter}",
                        key=f"model.{parameter}",
                    )
        except SolverError as error:
            cause = str(error)
        raise SolverError(
            f"continuation toward {parameter} = {stop:g} stopped at {reached:.6g}: {cause}"
        )

    def _round_fold(
        self, family: Family, state: PETSc.Vec, parameter: str, direction: int
    ) -> PETSc.Vec | None:
        value = family.parameters[parameter]
        branch = self._branch(family, state, parameter, value)
        points = branch.walk(direction, *sorted((value, direction * np.inf)))
        with suppress(SolverError):
            for point in islice(points, 1, _MOST_POINTS):
                if point.value == value:
                    return point.state
        return None


class LenientSearch(Search):
    """For when any steady state will do: `follow` goes on through folds."""

    def follow(
        self, state: PETSc.Vec, parameter: str, start: float, stop: float, **parameters: Any
    ) -> PETSc.Vec:
        try:
            return super().follow(state, parameter, start, stop, **parameters)
        except SolverError:  # the branch never gets there, but the flow leads somewhere
            return self._scaled(
                state,
                parameters | {parameter: stop},
                lambda _, model, x: relax(model, x, 1 / rate_at(model, x)),
            )

    def round_fold(self, state: PETSc.Vec, parameter: str, direction: int) -> None:
        return None

    def refuse(self, message: str, key: str | None = None) -> None:
        pass


def find_states(family: Family, model: Model) -> dict[str, PETSc.Vec]:
    """The steady states of `model`, a member of `family`. Collective over the model's ranks."""
    with refusing_complex():
        states = model.find_states(Search(family, model.comm))
    if "B" in states and _are_same(model, states["A"], states["B"]):
        raise InputError(
            "A and B are the same state, so there is nothing to tip to; "
            "the model has no second stable state at these parameters"
        )
    return states


def _are_same(model: Model, start: PETSc.Vec, end: PETSc.Vec) -> bool:
    """Whether no unknown differs by more than a millionth of its size, or by rounding."""
    if model.is_order_one:
        return is_converged(start - end, start, 1e-6)
    for state in start, end:  # each alone, since their difference is what is in doubt
        sizes = measure_sizes(model, [state]).measured[groups_of(model)]
        allowed = np.maximum(1e-6 * sizes, 1e-10 * abs(state.array_r))
        if largest_over(model.comm, float((abs(start.array_r - end.array_r) > allowed).any())):
            return False
    return True
