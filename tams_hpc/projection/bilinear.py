"""The term Σⱼ Nⱼ C Nⱼᵀ that state-dependent noise adds to the Lyapunov equation.

Near a steady state, column j of the noise is bⱼ + Nⱼ x. With G(v) = [N₁v, N₂v, ...] and
C = V Y Vᵀ, the term is Σᵢₖ Yᵢₖ G(vᵢ) G(vₖ)ᵀ, so the Nⱼ themselves are never needed.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..linalg.linear import local_rows
from ..model.contract import Model
from .block import Block

Slope = Callable[[PETSc.Vec], scipy.sparse.csr_matrix]
"""This rank's rows of G(v). Collective."""


def slope_of_matrices(matrices: Sequence[PETSc.Mat]) -> Slope:
    return lambda v: scipy.sparse.csr_matrix(np.column_stack([(n * v).array for n in matrices]))


def slope_of_model(model: Model, state: PETSc.Vec) -> Slope | None:
    """G by central differences, or None if the noise does not vary near `state`. Collective."""
    reach = 1e-5 * max(1.0, state.norm(PETSc.NormType.INFINITY))

    def slope(direction: PETSc.Vec) -> scipy.sparse.csr_matrix:
        step = reach / direction.norm(PETSc.NormType.INFINITY)
        ahead, behind = (local_rows(model.noise(state + s * direction)) for s in (step, -step))
        return (ahead - behind) / (2 * step)

    probe = slope(Block.random(state, 1, seed=0).into_vectors()[0])
    return slope if model.comm.allreduce(probe.count_nonzero()) else None


class BilinearTerm:
    """The term on a growing basis V. Every call is collective."""

    def __init__(self, slope: Slope) -> None:
        self._slope = slope
        self._slopes: list[scipy.sparse.csr_matrix] = []

    def extend(self, new: Block) -> None:
        self._slopes += [self._slope(column) for column in new]

    def clear(self) -> None:
        self._slopes = []

    def projected(self, test: Block) -> Callable[[np.ndarray], np.ndarray]:
        """Y ↦ Σⱼ Ñⱼ Y Ñⱼᵀ, with Ñⱼ = testᵀ Nⱼ V. The ranks share out the Ñⱼ."""
        comm, rows = test.comm, np.ascontiguousarray(test.rows())
        mine = slice(comm.rank, None, comm.size)
        small = np.stack([comm.allreduce(g.T @ rows)[mine].copy() for g in self._slopes], axis=2)

        def apply(covariance: np.ndarray) -> np.ndarray:
            return np.asarray(
                comm.allreduce(sum((n @ covariance @ n.T for n in small), 0 * covariance))
            )

        return apply

    def times(self, covariance: np.ndarray, block: Block) -> Block:
        """The term at C = V · covariance · Vᵀ, applied to `block`."""
        slopes = scipy.sparse.hstack(self._slopes, format="csr")
        images = block.rows()
        for image in images.T:
            seen = block.comm.allreduce(slopes.T @ image).reshape(len(covariance), -1)
            image[:] = slopes @ (covariance @ seen).ravel()
        return Block.from_rows(block.template, images)
