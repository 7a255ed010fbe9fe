"""Which preconditioners serve a model, and how much memory they take.

The choice rests on [solver] kind, the number of unknowns and the dimension, never on the ranks.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from ..bindings import Vec
from ..errors import InputError
from ..farm.memory import in_bytes
from ..model.contract import ConstraintSolver, Model
from ..model.land import Land
from .ksp import Algebraic, Direct, Preconditioner, Schwarz
from .linear import constrained_rows
from .reduced import Reduced, Reduction
from .split import Split

MOST_DIRECT = {1: np.inf, 2: 100_000, 3: 20_000}
"""The most unknowns that `auto` solves for by LU, by dimension."""

_LAST_RESORT_BYTES = 4e9
"""Where no iteration converges, `auto` turns to LU if that is expected to take less than this."""


class Size(NamedTuple):
    """The size of a model. The dimension counts the axes that have more than one cell."""

    unknowns: int
    dimension: int = 2
    fields: int = 1


def size_of(model: Model) -> Size:
    cells, fields = np.array(model.dm.getSizes(), np.int64), model.dm.getDof()
    return Size(int(cells.prod()) * fields, max(int((cells > 1).sum()), 1), fields)


def resolved(kind: str, size: Size) -> str:
    """The kind that `auto` comes to, or else `kind` itself."""
    if kind != "auto":
        return kind
    return "iterative" if size.unknowns > MOST_DIRECT[size.dimension] else "direct"


def solver_bytes(kind: str, size: Size) -> float:
    """The least that a solver takes, with its matrices and work vectors.

    The factors lie just below what was measured on stencils of nearest neighbours, with MUMPS.
    """
    unknowns, dimension, fields = size
    if resolved(kind, size) == "iterative":
        return 1000.0 * unknowns
    in_plane, in_space = 85 * np.log2(unknowns + 1) * fields**0.4, 500 * unknowns ** (1 / 3)
    return float(unknowns * (500.0, in_plane, in_space)[dimension - 1])


def preconditioners(
    model: Model, many_solves: bool = False, steps_from: Vec | None = None, transposed: bool = False
) -> list[Preconditioner]:
    """The preconditioners to try in turn on σM - J, or on its transpose. Collective.

    Args:
        many_solves: Whether one factorization serves so many solves that their cost matters most.
        steps_from: If σ is that of a time step, the state from which paths start. What the model
            offers for a preconditioner then pays on any grid.
    """
    kind, size, for_steps = model._solver, size_of(model), steps_from is not None
    is_iterative = resolved(kind, size) == "iterative"
    found: list[Preconditioner] = []
    if is_iterative or (for_steps and kind == "auto"):
        solver, constrained = _constraints(model)
        if model._has_preconditioning_matrix():
            found += [Reduced(model, Reduction(model, solver, constrained, transposed), steps_from)]
        elif solver is not None:
            found += [Split(model, solver, ~constrained, for_steps, transposed)]
        elif is_iterative:
            found += [Algebraic()]
    fits = kind == "auto" and solver_bytes("direct", size) <= _LAST_RESORT_BYTES
    if fits or not is_iterative:
        return [*found, Direct(many_solves)]
    # A model gives a matrix of its own because nothing built from its Jacobian will do.
    return found if model._has_preconditioning_matrix() else [*found, Schwarz()]


def _constraints(model: Model) -> tuple[ConstraintSolver | None, np.ndarray]:
    """The model's solver of its algebraic equations, and which of this rank's rows those are."""
    solver, has_matrix = model.constraint_solver(), model._has_preconditioning_matrix()
    if solver is None and not has_matrix:
        return None, np.empty(0, bool)
    constrained = constrained_rows(model)
    wet = constrained[Land.of(model.dm).is_wet(len(constrained))]
    kinds = set(chain(*model.comm.allgather(np.unique(wet))))
    if solver is not None and len(kinds) < 2:
        raise InputError(
            "the model has a constraint_solver, so mass() must mark some rows as algebraic, with "
            "zeros, and leave others differential"
        )
    if solver is None and True in kinds:
        raise InputError(
            "the model has a preconditioning_matrix and algebraic equations, so it needs a "
            "constraint_solver for those"
        )
    return solver, constrained


def require_room(needed: float, unknowns: int, kind: str, ranks: int, memory: float) -> None:
    """`needed` are the bytes of a solver of this `kind`, and `memory` those of one rank."""
    room = ranks * memory
    if needed <= room:
        return
    facts = (
        f"for {unknowns:,} unknowns needs about {in_bytes(needed)}, and "
        f"{ranks} ranks have {in_bytes(room)}"
    )
    if (less := solver_bytes("iterative", Size(unknowns))) <= room:
        raise InputError(
            f'[solver] kind = "{kind}": LU {facts}; "iterative" needs about {in_bytes(less)}',
            key="solver.kind",
        )
    raise InputError(
        f"[parallel] ranks_per_realization is too small: the solver {facts}; "
        f"use {int(np.ceil(needed / memory))} ranks or more, on more nodes, or a coarser grid",
        key="parallel.ranks_per_realization",
    )
