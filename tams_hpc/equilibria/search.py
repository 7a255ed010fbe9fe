"""Finding a model's states A, B and C from its parameters, on its own grid or coarser ones."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..bindings import Comm, Vec
from ..errors import InputError, SolverError
from ..farm.journal import UNWATCHED, Journal
from ..linalg.choice import size_of
from ..linalg.layout import interpolate, pattern
from ..linalg.linear import free_dropped, largest_over
from ..model.contract import Model
from ..model.functions import refusing_complex
from ..system.family import Family
from ..system.sizes import groups_of, measure_sizes
from ..system.system import System, steady_units
from .continuation import Branch, ContinuationPoint, turns
from .newton import MOST_ITERATIONS, is_converged, is_steady, newton, rate_at, relax

_MOST_POINTS = 200


@dataclass(frozen=True)
class _Task:
    """One call of a search, in units that suit it.

    Attributes:
        state: Where it starts or, if an earlier launch was stopped in it, where that had got to.
        progress: What else that launch had noted.
    """

    family: Family
    model: System
    state: Vec
    journal: Journal
    progress: dict[str, Any]


@dataclass(frozen=True)
class Search:
    """The `StateSearch` that a model's `find_states` is given.

    States come and go in the model's own units, and are solved for in ones that suit them.
    """

    family: Family
    comm: Comm
    journal: Journal = UNWATCHED

    def newton(self, guess: Vec, **parameters: Any) -> Vec:
        return self.correct(guess, MOST_ITERATIONS, parameters)

    def correct(self, guess: Vec, iterations: int, parameters: dict[str, Any]) -> Vec:
        """The steady state that `newton` finds, in at most so many iterations."""

        def solve(task: _Task) -> Vec:
            return newton(task.model, task.state, iterations, task.journal)

        return self._run(solve, guess, parameters, "newton")

    def relax(self, start: Vec, first_step: float, **parameters: Any) -> Vec:
        def solve(task: _Task) -> Vec:
            return relax(task.model, task.state, first_step, task.journal)

        return self._run(solve, start, parameters, "relax", first_step)

    def follow(
        self, state: Vec, parameter: str, start: float, stop: float, **parameters: Any
    ) -> Vec:
        if start == stop:
            return state.copy()
        solve = partial(self._follow, parameter=parameter, start=start, stop=stop)
        begun = parameters | {parameter: start}
        return self._run(solve, state, begun, "follow", parameter, ends_at={parameter: stop})

    def round_fold(self, state: Vec, parameter: str, direction: int) -> Vec | None:
        solve = partial(self._round_fold, parameter=parameter, direction=direction)
        return self._run(solve, state, {}, "round_fold", parameter, direction)

    def interpolate(self, state: Vec, source: Model, target: Model) -> Vec:
        return interpolate(state, source, target)

    def refuse(self, message: str, key: str | None = None) -> None:
        raise InputError(message, key=key)

    def _run(
        self,
        solve: Callable[[_Task], Vec | None],
        state: Vec,
        parameters: dict[str, Any],
        *call: Any,
        ends_at: dict[str, float] | None = None,
    ) -> Vec:
        """What `solve` makes of `state` at these parameters.

        Args:
            call: What tells this call from others on the same state.
            ends_at: The parameters that have changed by the end of it.
        """
        free_dropped(state)
        own = self.family.on(self.comm, **parameters)
        units = steady_units(own, [state])
        model = own.in_units(units)
        family = replace(self.family.at(**parameters), units=units)
        start = model.from_user(state)
        key = family.parameters, f"{start.dot(pattern(model, 0)):.5g}", ends_at, *call
        journal = self.journal.part(*key, model=model)
        (start,), progress = journal.recall() or ([start], {})
        if progress.get("is_done"):  # the model may have changed since, unseen
            found = newton(family.on(self.comm, **ends_at or {}), start)
        else:
            found = solve(_Task(family, model, start, journal, progress))
            if found is not None:
                journal.close([found], is_done=True)
        return None if found is None else model.to_user(found)

    def _branch(self, family: Family, state: Vec, parameter: str, *values: float) -> Branch:
        """The branch through `state` at the first of the `values` that the parameter is to take."""
        size = max(map(abs, values))
        if 0 < size < 1e-3:  # either the parameter's unit is large, or its value is near zero
            with suppress(SolverError):
                branch = Branch(family, self.comm, parameter, state, values[0], size)
                if branch.response() * size > 1e-2:
                    return branch
        return Branch(family, self.comm, parameter, state, values[0], max(size, 0.1))

    def _walk(
        self, task: _Task, parameter: str, direction: int, ends: list[float], *values: float
    ) -> tuple[Branch, Iterator[ContinuationPoint]]:
        """A branch as `_branch` gives it, and its points between `ends`, which are noted."""
        value = float(task.progress.get("value", values[0]))
        branch = self._branch(task.family, task.state, parameter, value, *values)
        branch.step = float(task.progress.get("step", 0.0))
        walk = branch.walk(int(task.progress.get("direction", direction)), *sorted(ends))

        def points() -> Iterator[ContinuationPoint]:
            for point in islice(walk, _MOST_POINTS):
                yield point
                task.journal.note(
                    f"following a branch on {point.state.getSize():,} unknowns, at {parameter} = "
                    f"{point.value:.6g}",
                    [point.state],
                    value=point.value,
                    step=branch.step,
                    direction=np.sign(point.value_slope),
                )

        return branch, points()

    def _follow(self, task: _Task, parameter: str, start: float, stop: float) -> Vec:
        direction = 1 if stop > start else -1
        ends = [stop, -direction * np.inf]
        branch, points = self._walk(task, parameter, direction, ends, start, stop)
        reached, cause = start, f"it has taken {_MOST_POINTS} steps"
        digits = ".4f" if 0.01 <= abs(stop) < 1e4 else ".4g"
        try:
            for before, after in pairwise(points):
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

    def _round_fold(self, task: _Task, parameter: str, direction: int) -> Vec | None:
        value = task.family.parameters[parameter]
        _, points = self._walk(task, parameter, direction, [value, direction * np.inf], value)
        with suppress(SolverError):
            for point in islice(points, 1, None):
                if point.value == value:
                    return point.state
        return None


class LenientSearch(Search):
    """A search for any steady state at all, whose `follow` goes on through folds."""

    def follow(
        self, state: Vec, parameter: str, start: float, stop: float, **parameters: Any
    ) -> Vec:
        try:
            return super().follow(state, parameter, start, stop, **parameters)
        except SolverError:  # the branch never gets there, but the flow leads somewhere
            return self._run(
                lambda task: relax(task.model, task.state, 1 / rate_at(task.model, task.state)),
                state,
                parameters | {parameter: stop},
            )

    def round_fold(self, state: Vec, parameter: str, direction: int) -> None:
        return None

    def refuse(self, message: str, key: str | None = None) -> None:
        pass


_ITERATIONS = 8
"""The most Newton iterations from an interpolated state. More may lead to another state."""

States = dict[str, Vec]


class Level(NamedTuple):
    family: Family
    model: System


def levels(family: Family, model: System, enough: int = 0) -> list[Level]:
    """`model`, and its coarser ones until one has at most `enough` unknowns. Collective."""
    found = [Level(family, model)]
    while size_of(model).unknowns > enough and (changes := model.original.coarser()) is not None:
        if not isinstance(changes, Mapping) or changes.keys() - family.parameters.keys():
            raise InputError(
                f"the model's coarser() returned {changes!r}; it must return None, or a dictionary "
                f"of some of the model's parameters, which are {', '.join(family.parameters)}"
            )
        family = family.at(**changes)
        try:
            coarse = family.on(model.comm)
        except InputError:  # too few cells, for the model or for the ranks
            break
        if size_of(coarse).unknowns >= size_of(model).unknowns:
            raise InputError(
                f"the model's coarser() returned {changes!r}, which gives no fewer unknowns; "
                "it must return None on the coarsest grid"
            )
        found.append(Level(family, model := coarse))
    return found


def find_states(family: Family, model: System, journal: Journal = UNWATCHED) -> States:
    """The steady states of `model`, a member of `family`. Collective over the model's ranks."""
    with refusing_complex():
        states = _nested(family, model, journal)
    require_distinct(model, states)
    return states


def require_distinct(model: System, states: States) -> None:
    if "B" in states and _are_same(model, states["A"], states["B"]):
        raise InputError(
            "A and B are the same state, so there is nothing to tip to; "
            "the model has no second stable state at these parameters"
        )


def _nested(family: Family, model: System, journal: Journal) -> States:
    """The states of the next coarser grid, corrected, or else the model's own."""
    waiting, rough = levels(family, model), None
    while True:
        level = waiting.pop()
        search = Search(level.family, model.comm, journal)
        states = _corrected(search, level.model, *rough) if rough else None
        is_corrected = states is not None
        # A state may exist on one grid and not on the next, so only the last grid's word counts.
        with suppress(*(InputError, SolverError) if waiting else ()):
            if states is None:
                level.family.describe()
                states = level.model.find_states(search)
        if not waiting:
            assert states is not None
            return states
        # A model may give a start that is not steady, and correcting that would replace it.
        are_steady = states and (is_corrected or _are_steady(level.model, states))
        rough = (level.model, states) if states and are_steady else None


def _are_steady(model: System, states: States) -> bool:
    scaled = model.in_units(steady_units(model, list(states.values())))
    return all(is_steady(scaled, scaled.from_user(state)) for state in states.values())


def _corrected(search: Search, model: System, coarse: System, rough: States) -> States | None:
    """The corrected states, or None unless each is clearly the counterpart of the coarse one."""
    guesses = {name: interpolate(state, coarse, model) for name, state in rough.items()}
    weights, states = model.distance_weights(), {}
    for name, guess in guesses.items():
        try:
            states[name] = state = search.correct(guess, _ITERATIONS, {})
        except SolverError:
            return None
        squares = {key: (weights * (state - x)).dot(state - x) for key, x in guesses.items()}
        if 2 * squares.pop(name) > min(squares.values(), default=float("inf")):
            return None
    return states


def _are_same(model: System, start: Vec, end: Vec) -> bool:
    """Whether no unknown differs by more than a millionth of its size, or by rounding."""
    if model.is_order_one:
        return is_converged(start - end, start, 1e-6)
    for state in start, end:  # each alone, since their difference is what is in doubt
        sizes = measure_sizes(model, [state]).measured[groups_of(model)]
        allowed = np.maximum(1e-6 * sizes, 1e-10 * abs(state.array_r))
        if largest_over(model.comm, float((abs(start.array_r - end.array_r) > allowed).any())):
            return False
    return True
