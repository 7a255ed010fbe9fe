"""Which preconditioners serve a model, and how much memory they take.

The choice rests on [solver] kind, the number of unknowns and the dimension, never on the ranks.
"""

from itertools import chain

import numpy as np

from ..errors import InputError
from ..model.contract import SOLVER_KIND, Model
from .linear import differential_rows
from .preconditioners import Algebraic, Direct, Preconditioner, Schwarz
from .split import Split

MOST_DIRECT = {1: np.inf, 2: 100_000, 3: 20_000}
"""By dimension, the most unknowns that `auto` solves for by LU."""

_LAST_RESORT_BYTES = 4e9
"""Where no iteration converges, `auto` turns to LU if that is expected to take less than this."""


def size_of(model: Model) -> tuple[int, int]:
    """The number of unknowns, and of the axes that have more than one cell."""
    cells = np.array(model.dm.getSizes(), np.int64)
    return int(cells.prod()) * model.dm.getDof(), max(int((cells > 1).sum()), 1)


def kind_of(model: Model) -> str:
    """The job's [solver] kind."""
    return str(vars(model).get(SOLVER_KIND, "auto"))


def resolved(kind: str, unknowns: int, dimension: int) -> str:
    """ "direct" or "iterative"."""
    if kind != "auto":
        return kind
    return "iterative" if unknowns > MOST_DIRECT[dimension] else "direct"


def solver_bytes(kind: str, unknowns: int, dimension: int) -> float:
    """The least that a solver takes, with its matrices and work vectors."""
    if resolved(kind, unknowns, dimension) == "iterative":
        return 1000.0 * unknowns
    fill = {1: 10.0, 2: 100 * np.log2(unknowns + 1), 3: 100 * unknowns ** (1 / 3)}
    return float(unknowns * max(fill[dimension], 500.0))


def preconditioners(
    model: Model, many_solves: bool = False, for_steps: bool = False, transposed: bool = False
) -> list[Preconditioner]:
    """Those to try in turn on σM - J, or on its transpose. Collective.

    Args:
        many_solves: Whether one factorization serves so many solves that their cost matters most.
        for_steps: Whether σ is that of a time step. A field split then pays on any grid.
    """
    kind, size = kind_of(model), size_of(model)
    is_iterative = resolved(kind, *size) == "iterative"
    wants_split = is_iterative or (for_steps and kind == "auto")
    split = _split(model, for_steps, transposed) if wants_split else None
    found: list[Preconditioner] = [split] if split else []
    if is_iterative:
        found += [Schwarz()] if split else [Algebraic(), Schwarz()]
    fits = kind == "auto" and solver_bytes("direct", *size) <= _LAST_RESORT_BYTES
    return [*found, Direct(many_solves)] if fits or not is_iterative else found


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
