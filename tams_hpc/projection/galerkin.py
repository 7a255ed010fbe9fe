"""The Galerkin projection of a Lyapunov equation on a growing space, and its small solution.

Near a steady state, column j of the noise is bⱼ + Nⱼ x. With G(v) = [N₁v, N₂v, ...] and
C = V Y Vᵀ, the term is Σᵢₖ Yᵢₖ G(vᵢ) G(vₖ)ᵀ, so the Nⱼ themselves are never needed.
"""

from collections.abc import Callable, Sequence
from inspect import signature

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ..bindings import Mat, PETSc, Vec
from ..linalg.linear import local_rows
from ..model.contract import Model
from .pencil import Block, Pencil

Slope = Callable[[Vec], scipy.sparse.csr_matrix]
"""This rank's rows of G(v). Collective."""


def slope_of_matrices(matrices: Sequence[Mat]) -> Slope:
    return lambda v: scipy.sparse.csr_matrix(np.column_stack([(n * v).array for n in matrices]))


def slope_of_model(model: Model, state: Vec) -> Slope | None:
    """G by central differences, or None if the noise does not vary near `state`. Collective."""
    reach = 1e-5 * max(1.0, state.norm(PETSc.NormType.INFINITY))

    def slope(direction: Vec) -> scipy.sparse.csr_matrix:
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


class Projection:
    """The equation tested with MV, for consistent V with orthonormal MV. Every call is collective.

    V is the only tall matrix that is kept.

    Attributes:
        basis: V.
        operator: (MV)ᵀ J V.
    """

    def __init__(self, pencil: Pencil, noise: Mat, bilinear: BilinearTerm | None) -> None:
        self.pencil, self.bilinear, self._noise = pencil, bilinear, noise
        self.basis = Block(pencil.template)
        self.operator = np.zeros((0, 0))
        self._processes = noise.createVecRight()
        self._noise_seen = Block(self._processes)  # Bᵀ M V

    def forcing(self) -> np.ndarray:
        """(MV)ᵀ B Bᵀ MV."""
        return self._noise_seen.dot(self._noise_seen)

    def residual_rank(self) -> int:
        """A bound on the rank of R. With no bilinear term, JV stays in the span of MV and B."""
        size = self.pencil.template.getSize()
        return 2 * self._processes.getSize() if self.bilinear is None else size

    def test(self, block: Block) -> np.ndarray:
        """(MV)ᵀ · block."""
        return self.basis.dot(block.map(self.pencil.mass.multTranspose))

    def outside(self, block: Block) -> Block:
        """The part of `block` that is orthogonal to MV."""
        rest = self.basis.times(-self.test(block)).map(self.pencil.mass.mult)
        rest.add(block)
        return rest

    def extend(self, new: Block) -> Block:
        """Add what is new in the span of consistent vectors; return the new columns of MV."""
        mass, jacobian = self.pencil.mass, self.pencil.jacobian
        for is_first in True, False:
            images = new.map(mass.mult)
            size = max((image.norm() for image in images), default=0.0)
            new.add(self.basis, -self.test(images))
            values, right = new.map(mass.mult).singular()
            kept = values > (1e-10 if is_first else 0.5) * size
            new = new.times(right[:, kept] / values[kept])
            if is_first:
                self.pencil.make_consistent(new)
        images = new.map(mass.mult)
        new_rows = self.basis.dot(images.map(jacobian.multTranspose)).T
        self.basis.extend(new)
        new_columns = self.test(new.map(jacobian.mult))
        self.operator = np.hstack([np.vstack([self.operator, new_rows]), new_columns])
        self._noise_seen.extend(images.map(self._noise.multTranspose, self._processes))
        if self.bilinear is not None:
            self.bilinear.extend(new)
        return images

    def reduce_to(self, directions: np.ndarray) -> None:
        """Keep only V · directions, whose columns are orthonormal."""
        self.basis.reduce_to(directions)
        self._noise_seen.reduce_to(directions)
        self.operator = directions.T @ self.operator @ directions
        if self.bilinear is not None:
            self.bilinear.clear()
            self.bilinear.extend(self.basis)

    def residual_times(self, covariance: np.ndarray, discount: float, block: Block) -> Block:
        """R · block, where R is the residual of the equation at C = V · covariance · Vᵀ."""
        mass, jacobian, noise = self.pencil.mass, self.pencil.jacobian, self._noise
        out = block.map(noise.multTranspose, self._processes).map(noise.mult, block.template)
        if len(self.basis):
            by_mass = self.test(block)
            by_jacobian = self.basis.dot(block.map(jacobian.multTranspose)) - 2 * discount * by_mass
            for matrix, seen in (jacobian, by_mass), (mass, by_jacobian):
                for column, total in zip(self.basis.times(covariance @ seen), out, strict=True):
                    matrix.multAdd(column, total, total)
            if self.bilinear is not None:
                out.add(self.bilinear.times(covariance, block))
        return out

    def dominant_residual(
        self, covariance: np.ndarray, discount: float, count: int, passes: int
    ) -> tuple[float, Block]:
        """‖R‖₂, and R times its `count` leading eigenvectors, by subspace iteration."""
        count = min(count, self.pencil.template.getSize())
        block = Block.random(self.pencil.template, count, seed=len(self.basis))
        block = self.residual_times(covariance, discount, block)
        norm, (_, coefficients) = 0.0, block.leading(1e-6)
        for _ in range(passes):
            block = self.residual_times(covariance, discount, block.times(coefficients))
            before, (norm, coefficients) = norm, block.leading(1e-6)
            if norm <= (1 + 1e-6) * before:
                break
        return norm, block

    def is_eigenvector(self, value: complex, coordinates: np.ndarray, error: float) -> bool:
        """Whether ‖(J - value·M) V coordinates‖ ≤ error, for a Ritz pair of unit length."""
        parts = self.basis.times(np.column_stack([coordinates.real, coordinates.imag]))
        defect = parts.map(self.pencil.jacobian.mult)
        turn = np.array([[value.real, value.imag], [-value.imag, value.real]])
        defect.add(parts.map(self.pencil.mass.mult), -turn)
        return bool(np.trace(defect.dot(defect)) <= error**2)


_UNBLOCKED = 48
# SciPy 1.12 renamed the argument.
_TOLERANCE = {"rtol" if "rtol" in signature(gmres).parameters else "tol": 1e-13}


def solve_dense(
    schur: tuple[np.ndarray, np.ndarray],
    discount: float,
    forcing: np.ndarray,
    bilinear: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """Y with (T - α) Y + Y (T - α)ᵀ + bilinear(Y) + forcing = 0, from T's real Schur form.

    This is Bartels and Stewart's method. With a bilinear term it preconditions GMRES.
    """
    triangle, rotation = schur
    triangle = triangle - discount * np.eye(len(triangle))

    def plain(source: np.ndarray) -> np.ndarray:
        rotated = _sylvester(triangle, triangle, -rotation.T @ source @ rotation)
        solution = rotation @ rotated @ rotation.T
        return np.asarray((solution + solution.T) / 2)

    first = plain(forcing)
    if bilinear is None or not np.isfinite(first).all():
        return first

    # Preconditioned from the right, so that GMRES minimizes the residual of the equation itself.
    def operator(source: np.ndarray) -> np.ndarray:
        return np.asarray(source - bilinear(plain(source.reshape(first.shape))).ravel())

    equation = LinearOperator((first.size, first.size), operator, dtype=float)
    # The caller measures the true residual, so a solve that stops short is not mistaken for one.
    source, _ = gmres(equation, forcing.ravel(), restart=40, maxiter=3, atol=0.0, **_TOLERANCE)
    return plain(source.reshape(first.shape))


def _sylvester(left: np.ndarray, right: np.ndarray, side: np.ndarray) -> np.ndarray:
    """X with left·X + X·rightᵀ = side, for Schur forms.

    LAPACK's routine works entry by entry. Halving leaves most of the work to matrix products.
    """
    if max(side.shape) <= _UNBLOCKED:
        solution, scale, _ = scipy.linalg.lapack.dtrsyl(left, right, side, tranb="T")
        return np.asarray(solution / scale)
    if len(left) < len(right):
        return _sylvester(right, left, side.T).T
    half = len(left) // 2
    half += left[half, half - 1] != 0  # a complex pair stays together
    lower = _sylvester(left[half:, half:], right, side[half:])
    upper = _sylvester(left[:half, :half], right, side[:half] - left[:half, half:] @ lower)
    return np.vstack([upper, lower])
