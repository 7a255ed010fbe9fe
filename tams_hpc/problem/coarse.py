"""The same job on a coarser grid, whose most likely noise is cheap, and nearly that of the fine."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from ..equilibria.search import levels
from ..errors import InputError, SolverError
from ..linalg.choice import size_of
from .equations import Setup

T = TypeVar("T")


def on_coarser_grid(setup: Setup, find: Callable[[Setup], T]) -> T | None:
    """What `find` gives on the coarsest grid that has as many Wiener processes, and on which it
    succeeds. None if there is no such grid. Collective.
    """
    if setup.compiled:
        return None
    processes, settings = setup.own.noise(setup.own_states["A"]).getSize()[1], setup.settings
    solver = replace(settings.solver, states_file=None)
    try:
        for family, model in reversed(levels(setup.family, setup.own)[1:]):
            family.describe()
            unknowns = size_of(model).unknowns
            if model.noise(model.dm.createGlobalVec()).getSize()[1] != processes:
                continue

            def say(line: str, unknowns: int = unknowns) -> None:
                setup.say(f"on {unknowns:,} unknowns: {line}")

            coarse = replace(settings, model=replace(settings.model, family=family), solver=solver)
            with suppress(InputError, SolverError):  # A or B may not exist on that grid
                return find(Setup(coarse, setup.own.comm, setup.folder, say))
    finally:
        setup.family.describe()
    return None
