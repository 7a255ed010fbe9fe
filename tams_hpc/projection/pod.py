"""Proper orthogonal decomposition of a stream of a model's vectors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..linalg.linear import free_dropped
from ..model.contract import Model
from .block import Block
from .pencil import Pencil

_CHUNK = 384
_DEPENDENT = 1e-10
"""A direction this much weaker than the strongest holds little but rounding errors."""


@dataclass(frozen=True)
class Basis:
    """Directions in which a state may differ from A, the most important first.

    Attributes:
        vectors: Orthonormal in the inner product Σᵢ weightsᵢ (Mx)ᵢ (My)ᵢ.
        importance: The singular value of each vector; infinite for one that was required.
    """

    vectors: list[PETSc.Vec]
    weights: PETSc.Vec
    importance: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.vectors)

    def truncated(self, rank: int) -> "Basis":
        return Basis(self.vectors[:rank], self.weights, self.importance[:rank])


def field_weights(model: Model, samples: Iterable[PETSc.Vec]) -> PETSc.Vec:
    """The weights with which every field has the same sum of squares in `samples`. Collective.

    They make the basis independent of the fields' units.
    """
    weights, fields = model.dm.createGlobalVec(), model.dm.getDof()
    mass, squares = model.mass(), np.zeros(fields)
    for sample in samples:
        mass.mult(sample, weights)
        squares += (weights.array_r.reshape(-1, fields) ** 2).sum(axis=0)
    squares = model.comm.allreduce(squares)
    largest = squares.max() or 1.0
    # A field that the samples leave alone has no scale of its own.
    squares[squares <= _DEPENDENT**2 * largest] = largest
    weights.array.reshape(-1, fields)[:] = largest / squares
    return weights


def decompose(
    pencil: Pencil,
    weights: PETSc.Vec,
    required: Sequence[PETSc.Vec],
    candidates: Iterable[PETSc.Vec],
    rank: int | None,
) -> Basis:
    """The basis that spans `required` and misses the least of `candidates`. Collective.

    A long candidate counts for more than a short one. Each is copied before the next is asked for,
    and with a `rank`, memory does not grow with their number.

    Args:
        pencil: Factored. All vectors are differences of states, and consistent with it.
        rank: The most vectors to return, the required ones included.
    """
    template, image = pencil.template, pencil.template.duplicate()
    rows = np.flatnonzero(pencil.differential.array_r)
    roots = np.sqrt(weights.array_r[rows])
    short = PETSc.Vec().createMPI((len(rows), PETSc.DECIDE), comm=template.comm)

    def scale(vector: PETSc.Vec, out: PETSc.Vec) -> None:
        pencil.mass.mult(vector, image)
        np.multiply(image.array_r[rows], roots, out=out.array)

    def scaled(block: Block) -> Block:
        """What the inner product sees of the columns."""
        return block.map(scale, short)

    def remove(known: Block, block: Block) -> None:
        for _ in range(2):
            block.add(known, -scaled(known).dot(scaled(block)))

    basis = Block(template)
    for vector in required:
        column = Block.of(template, [vector])
        before = scaled(column).singular()[0]
        remove(basis, column)
        if (length := scaled(column).singular()[0]) > _DEPENDENT * before:
            basis.extend(column.times(1 / length[np.newaxis]))
    fixed = len(basis)

    # Twice the rank is carried along, so that what a merge drops hardly affects what is returned.
    carried = None if rank is None else 2 * rank
    modes, values, strongest, stream = Block(template), np.zeros(0), 0.0, iter(candidates)
    while len(chunk := Block.first(template, stream, max(_CHUNK, carried or 0))):
        free_dropped(template)
        strongest = max(strongest, *(column.norm() for column in scaled(chunk)))
        remove(basis, chunk)
        modes.absorb(chunk)
        values, right = scaled(modes).singular()
        values = values[values > _DEPENDENT * strongest][:carried]
        modes.reduce_to(right[:, : len(values)])
        free_dropped(template)

    values = values[: None if rank is None else max(rank - fixed, 0)]
    modes.reduce_to(np.eye(len(modes), len(values)) / values)
    pencil.make_consistent(modes)
    free_dropped(template)
    basis.absorb(modes)
    free_dropped(template)
    importance = np.concatenate([np.full(fixed, np.inf), values])
    return _orthonormal(basis, scaled(basis), weights, importance)


def _orthonormal(block: Block, scaled: Block, weights: PETSc.Vec, importance: np.ndarray) -> Basis:
    """Gram and Schmidt's process on nearly orthonormal columns, which keeps their order."""
    triangle, failed_at = scipy.linalg.lapack.dpotrf(scaled.dot(scaled))
    # Columns that were mostly inconsistency collapse when that is removed.
    sound = np.diag(triangle)[: failed_at - 1 if failed_at else None] > 0.5
    count = int(np.cumprod(sound).sum())
    coefficients = np.zeros((len(block), count))
    if count:
        coefficients[:count] = np.linalg.inv(triangle[:count, :count])
    block.reduce_to(coefficients)
    return Basis(block.into_vectors(), weights, importance[:count])
