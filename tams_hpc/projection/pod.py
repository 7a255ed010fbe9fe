"""A basis by proper orthogonal decomposition, and the vectors that go into it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..bindings import Mat, PETSc, Vec
from ..farm.journal import UNWATCHED, Journal
from ..linalg.choice import preconditioners
from ..linalg.linear import free_dropped
from ..linalg.shifted import approximation
from ..model.contract import Model
from .galerkin import slope_of_model
from .iteration import Covariance
from .lyapunov import approximate
from .pencil import Block, Pencil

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

    vectors: list[Vec]
    weights: Vec
    importance: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.vectors)

    def truncated(self, rank: int) -> "Basis":
        return Basis(self.vectors[:rank], self.weights, self.importance[:rank])


def field_weights(model: Model, samples: Iterable[Vec]) -> Vec:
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
    weights: Vec,
    required: Sequence[Vec],
    candidates: Iterable[Vec],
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

    def scale(vector: Vec, out: Vec) -> None:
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


def _orthonormal(block: Block, scaled: Block, weights: Vec, importance: np.ndarray) -> Basis:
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


_MOST_PATTERNS = 512
"""Noise with more processes than this is represented by random combinations of them."""


def linearize(model: Model, state: Vec) -> tuple[Pencil, Mat]:
    """The pencil and the noise at `state`, safe from later calls to the model. Collective."""
    noise = model.noise(state).copy()
    jacobian, ladder = model.jacobian(state).copy(), preconditioners(model, many_solves=True)
    approximate = approximation(model, state)
    return Pencil(jacobian, model.mass(), model.conserved(), noise, ladder, approximate), noise


def covariance_at(
    model: Model,
    state: Vec,
    tolerance: float,
    horizon: float,
    max_rank: int,
    journal: Journal = UNWATCHED,
) -> Covariance:
    """The covariance near `state`, as close to the tolerance as `max_rank` allows. Collective."""
    pencil, noise = linearize(model, state)
    slope = slope_of_model(model, state)
    return approximate(pencil, noise, slope, tolerance, 0.0, horizon, max_rank, journal)


def covariance_factor(covariance: Covariance) -> Iterator[Vec]:
    """The columns of a factor of the covariance, scaled to a total variance of one."""
    shares = covariance.variances / covariance.variances.sum()
    for vector, share in zip(covariance.vectors, shares, strict=True):
        yield vector * float(np.sqrt(share))


def noise_patterns(pencil: Pencil, noise: Mat) -> list[Vec]:
    """The jump that each Wiener process causes, scaled to a total variance of one. Collective.

    `pencil` must be factored at a large shift, so that its solve only completes the algebraic
    unknowns.
    """
    processes = noise.createVecRight()
    first, last = processes.getOwnershipRange()
    if processes.getSize() > _MOST_PATTERNS:
        mixtures = Block.random(processes, _MOST_PATTERNS, seed=0)
    else:
        mixtures = Block.from_rows(processes, np.eye(last - first, processes.getSize(), first))
    jumps = pencil.solve(mixtures.map(noise.mult, pencil.template))
    return unit_total(pencil.mass, jumps.into_vectors())


def unit_total(mass: Mat, vectors: list[Vec]) -> list[Vec]:
    """`vectors`, scaled alike to make Σ ‖Mv‖² one; none if they are all zero. Collective."""
    total = float(np.linalg.norm([(mass * vector).norm() for vector in vectors]))
    return [vector / total for vector in vectors] if total else []
