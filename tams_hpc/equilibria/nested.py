"""A model's states by nested iteration: found on a coarse grid, and corrected on finer ones."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..farm.journal import UNWATCHED, Journal
from ..linalg.choice import size_of
from ..linalg.linear import largest_over
from ..linalg.resampling import interpolate
from ..model.contract import Model
from ..model.family import Family
from ..model.real import refusing_complex
from ..system.sizes import groups_of, measure_sizes
from ..system.system import from_own, in_units, steady_units
from .newton import is_converged, is_steady
from .search import Search

_ITERATIONS = 8
"""If Newton's method needs more from an interpolated state, it may be on its way to another."""

States = dict[str, PETSc.Vec]


class Level(NamedTuple):
    family: Family
    model: Model


def levels(family: Family, model: Model, enough: int = 0) -> list[Level]:
    """`model`, and its coarser ones until one has at most `enough` unknowns. Collective."""
    found = [Level(family, model)]
    while size_of(model).unknowns > enough and (changes := model.coarser()) is not None:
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
    found[0].family.describe()
    return found


def find_states(family: Family, model: Model, journal: Journal = UNWATCHED) -> States:
    """The steady states of `model`, a member of `family`. Collective over the model's ranks."""
    with refusing_complex():
        states = _nested(family, model, journal)
    require_distinct(model, states)
    return states


def require_distinct(model: Model, states: States) -> None:
    if "B" in states and _are_same(model, states["A"], states["B"]):
        raise InputError(
            "A and B are the same state, so there is nothing to tip to; "
            "the model has no second stable state at these parameters"
        )


def _nested(family: Family, model: Model, journal: Journal) -> States:
    """Those of the next coarser grid, corrected, or else the model's own."""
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


def _are_steady(model: Model, states: States) -> bool:
    scaled = in_units(model, steady_units(model, list(states.values())))
    return all(is_steady(scaled, from_own(scaled, state)) for state in states.values())


def _corrected(search: Search, model: Model, coarse: Model, rough: States) -> States | None:
    """None unless each state is clearly the counterpart of the coarse one."""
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
