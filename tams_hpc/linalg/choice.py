"""Which preconditioners serve a model, and how much memory they take.

The choice rests on [solver] kind, the number of unknowns and the dimension, never on the ranks.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..farm.memory import in_bytes
from ..model.contract import Model
from .ksp import Algebraic, Direct, Preconditioner, Schwarz
from .linear import differential_rows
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
    model: Model, many_solves: bool = False, for_steps: bool = False, transposed: bool = False
) -> list[Preconditioner]:
    """The preconditioners to try in turn on σM - J, or on its transpose. Collective.

    Args:
        many_solves: Whether one factorization serves so many solves that their cost matters most.
        for_steps: Whether σ is that of a time step. A field split then pays on any grid.
    """
    kind, size = model._solver, size_of(model)
    is_iterative = resolved(kind, size) == "iterative"
    wants_split = is_iterative or (for_steps and kind == "auto")
    split = _split(model, for_steps, transposed) if wants_split else None
    found: list[Preconditioner] = [split] if split else [Algebraic()] if is_iterative else []
    fits = kind == "auto" and solver_bytes("direct", size) <= _LAST_RESORT_BYTES
    return [*found, Direct(many_solves) if fits or not is_iterative else Schwarz()]


def _split(model: Model, for_steps: bool, transposed: bool) -> Split | None:
    solver = model.constraint_solver()
    if solver is None:
        return None
    differential = differential_rows(model.mass()).array_r != 0
    if len(set(chain(*model.comm.allgather(np.unique(differential))))) < 2:
        raise InputError(
            "the model has a constraint_solver, so mass() must mark some rows as algebraic, with "
            "zeros, and leave others differential"
        )
    return Split(model, solver, differential, for_steps, transposed)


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
