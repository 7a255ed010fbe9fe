"""The linearized model  M dx/dt = J x,  and the tall matrices that it is solved for."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.linalg import svd
from scipy.linalg.blas import dgemm

from ..bindings import Mat, PETSc, Vec
from ..errors import SolverError
from ..linalg.ksp import Approximation, Preconditioner
from ..linalg.linear import Conserved, differential_rows, reduced
from ..linalg.shifted import ShiftedSolver

_PANEL = 2048
"""The rows that are worked on at a time, where all at once would take a second copy."""


class Block:
    """Columns laid out like `template`. Every call is collective.

    Small matrices go in and come out as arrays that are the same on every rank. A block grows and
    shrinks where it lies, so that the largest is never held twice.
    """

    def __init__(self, template: Vec, count: int = 0) -> None:
        self.template, self.comm = template, template.comm.tompi4py()
        self._columns = np.zeros((count, template.getLocalSize()))

    @classmethod
    def of(cls, template: Vec, vectors: Sequence[Vec]) -> "Block":
        return cls.first(template, iter(vectors), len(vectors))

    @classmethod
    def first(cls, template: Vec, stream: Iterator[Vec], most: int) -> "Block":
        """The next vectors of `stream`. Each is copied before another is asked for."""
        block, count = cls(template), 0
        block._columns = np.empty((most, template.getLocalSize()))  # pages cost once written
        for count, vector in enumerate(islice(stream, most), 1):
            block._columns[count - 1] = vector.array_r
        block._resize(count)
        return block

    @classmethod
    def from_rows(cls, template: Vec, rows: np.ndarray) -> "Block":
        """The block of which this rank holds `rows`."""
        block = cls(template, rows.shape[1])
        block._columns[:] = rows.T
        return block

    @classmethod
    def random(cls, template: Vec, count: int, seed: int) -> "Block":
        """Uniform entries with no mean, which depend on their place and not on the rank count."""
        first, last = template.getOwnershipRange()
        counters_per_row = -(-count // 4)
        bits = np.random.Philox(key=seed, counter=first * counters_per_row)
        rows = np.random.Generator(bits).uniform(-1, 1, (last - first, 4 * counters_per_row))
        return cls.from_rows(template, rows[:, :count])

    def __len__(self) -> int:
        return len(self._columns)

    def __iter__(self) -> Iterator[Vec]:
        """Writable views of the columns, each valid until the next is asked for."""
        view = self.template.duplicate()
        for column in self._columns:
            view.placeArray(column)
            yield view
            view.resetArray()
        view.destroy()

    def rows(self) -> np.ndarray:
        """A copy of this rank's rows."""
        return self._columns.copy().T

    def into_vectors(self) -> list[Vec]:
        """The columns. The block gives each up as it is copied, and is empty afterwards."""
        vectors = []
        while count := len(self):
            vectors.append(self.template.duplicate())
            vectors[-1].setArray(self._columns[-1])
            self._resize(count - 1)
        return vectors[::-1]

    def extend(self, other: "Block") -> None:
        before = len(self)
        self._resize(before + len(other))
        self._columns[before:] = other._columns

    def absorb(self, other: "Block") -> None:
        """Take over the columns of `other`, which is empty afterwards."""
        if len(self):
            self.extend(other)
        else:
            self._columns, other._columns = other._columns, self._columns
        other._resize(0)

    def map(self, operator: Callable[[Vec, Vec], object], template: Vec | None = None) -> "Block":
        """What `operator(column, out)` makes of each column, laid out like `template` if given."""
        images = Block(self.template if template is None else template, len(self))
        for column, image in zip(self, images, strict=True):
            operator(column, image)
        return images

    def dot(self, other: "Block") -> np.ndarray:
        """selfᵀ · other."""
        return reduced(self.comm, self._columns @ other._columns.T)

    def add(self, other: "Block", coefficients: np.ndarray | None = None) -> None:
        """self += other · coefficients, which default to the identity."""
        if coefficients is None:
            self._columns += other._columns
        elif self._columns.size and len(other):
            dgemm(1.0, other._columns.T, coefficients, 1.0, self._columns.T, overwrite_c=True)

    def times(self, coefficients: np.ndarray) -> "Block":
        """self · coefficients."""
        product = Block(self.template, coefficients.shape[1])
        product.add(self, coefficients)
        return product

    def reduce_to(self, coefficients: np.ndarray) -> None:
        """self = self · coefficients, which has no more columns than this."""
        # NumPy leaves BLAS for a loop a hundred times as slow if an array has odd strides.
        count, mixing = coefficients.shape[1], np.ascontiguousarray(coefficients.T)
        for first in range(0, self._columns.shape[1], _PANEL):
            panel = self._columns[:, first : first + _PANEL]
            panel[:count] = mixing @ np.ascontiguousarray(panel)
        self._resize(count)

    def leading(self, cut: float) -> tuple[float, np.ndarray]:
        """The largest singular value, and X such that self · X holds the left singular vectors.

        Those below `cut` times the largest are left out. This is several times quicker than
        `singular`, but goes through the Gram matrix, so `cut` must be well above 1e-8.
        """
        gram = self.dot(self)
        squares, right = self.comm.bcast(np.linalg.eigh(gram) if self.comm.rank == 0 else None)
        largest = float(np.sqrt(squares.max(initial=0.0)))
        kept = np.flatnonzero(squares > (cut * largest) ** 2)[::-1]
        return largest, right[:, kept] / np.sqrt(squares[kept])

    def singular(self) -> tuple[np.ndarray, np.ndarray]:
        """The singular values, largest first, and the right singular vectors as columns.

        They come from the QR factors of each rank's rows. The Gram matrix would lose the values
        below 1e-8 of the largest.
        """
        if not len(self):
            return np.zeros(0), np.zeros((0, 0))
        triangle, height = np.zeros((0, len(self))), max(_PANEL, 8 * len(self))
        for first in range(0, self._columns.shape[1], height):
            rows = self._columns[:, first : first + height].T
            triangle = _triangle(triangle, rows[rows.any(axis=1)])
        triangle = self.comm.reduce(_triangle(triangle), op=_triangle)
        # The default driver, which divides and conquers, sometimes fails on such graded matrices.
        factors = svd(triangle, lapack_driver="gesvd")[1:] if self.comm.rank == 0 else None
        values, right = self.comm.bcast(factors)
        return values, right.T

    def _resize(self, count: int) -> None:
        """The system moves the pages, and copies none. No view of the columns may be in use."""
        self._columns.resize((count, self._columns.shape[1]), refcheck=False)


def _triangle(*parts: np.ndarray) -> np.ndarray:
    """The square R of the QR factorization of `parts`, stacked."""
    rows = np.vstack(parts)
    padding = max(rows.shape[1] - len(rows), 0)
    return np.asarray(np.linalg.qr(np.pad(rows, ((0, padding), (0, 0))), mode="r"))


_ROUNDING = 1e-13
_TOLERANCE = 1e-9


class Pencil:
    """Solves with sM - J, for one s at a time. Every call is collective.

    A vector is consistent if it meets the algebraic equations and changes no conserved quantity.

    Args:
        conserved: Vectors c with cᵀJ = 0.
        noise: B. A quantity that it changes is not held fixed.
        ladder: The preconditioners of the solves.

    Attributes:
        differential: One in the rows where M is not zero, and zero in the others.
    """

    def __init__(
        self,
        jacobian: Mat,
        mass: Mat,
        conserved: Sequence[Vec],
        noise: Mat,
        ladder: Sequence[Preconditioner],
        approximate: Approximation = None,
    ) -> None:
        self._approximate = approximate
        self.jacobian, self.mass, self._ladder = jacobian, mass, ladder
        self.template = jacobian.createVecRight()
        self.differential = differential_rows(mass)
        self._algebraic = 1 - self.differential
        kept = Conserved(mass, [c for c in conserved if _keeps(noise, c)])
        self.solver = ShiftedSolver(mass, ladder, "lyapunov_", _TOLERANCE, kept, has_units=True)

    def fastest_rate(self) -> float:
        """The size of the differential rows of J over that of M, or 1 if they are zero."""
        rows = self.jacobian.copy()
        rows.diagonalScale(L=self.differential)
        kind = PETSc.NormType.INFINITY
        return float(rows.norm(kind) / self.mass.norm(kind)) or 1.0

    def factor(self, shift: float) -> None:
        self.solver.factor(self.jacobian, shift, self._approximate)

    def solve(self, right_sides: Block, roughly: float | None = None) -> Block:
        """(sM - J)⁻¹ of the differential rows of `right_sides`; see `ShiftedSolver.solve`."""
        sides = right_sides.map(lambda side, out: out.pointwiseMult(side, self.differential))
        if not (self.solver.is_exact and len(sides)):
            return sides.map(lambda side, out: self.solver.solve(side, out, roughly))
        # LU factors are far quicker on all columns at once, and seldom leave anything to do.
        solutions = Block.from_rows(self.template, self.solver.precondition_all(sides.rows()))
        for side, solution in zip(sides, solutions, strict=True):
            self.solver.improve(side, solution)
        return solutions

    def make_consistent(self, block: Block) -> None:
        """Remove small inconsistencies from the columns.

        Orthogonalization magnifies them, because its inner product does not see them.
        """
        defect, change = self.template.duplicate(), self.template.duplicate()
        # One pass of LU or of a good field split meets the algebraic equations.
        remedies = (self.solver.precondition, self.solver.solve) if self._algebraic.sum() else ()
        for column in block:
            allowed = _ROUNDING * column.norm()
            for remedy in remedies:
                self.jacobian.mult(column, defect)
                defect.pointwiseMult(defect, self._algebraic)
                if (size := defect.norm()) <= allowed:
                    break
                remedy(defect, change)
                column.axpy(1.0, change)
                allowed = max(allowed, _TOLERANCE * size)
            self.solver.restrict(column)

    def breaks_constraint(self, noise: Mat) -> bool:
        """Whether the noise pushes the differential unknowns off an algebraic equation in them.

        A constraint force then undoes a part of each kick, however short the time that it is given.
        """
        if not self._algebraic.sum():
            return False
        twin = Pencil(self.jacobian, self.mass, (), noise, self._ladder, self._approximate)
        kick = Block.random(noise.createVecRight(), 1, seed=0).map(noise.mult, self.template)
        (size,), undone = (column.norm() for column in kick), np.inf
        try:
            for speed in 1e4, 1e7:
                twin.factor(speed * self.fastest_rate())
                (jump,) = twin.solve(kick).into_vectors()
                before, undone = undone, (self.differential * (self.jacobian * jump)).norm()
            return bool(undone > max(before / 100, 1e-9 * size))
        except SolverError:
            return False
        finally:
            twin.destroy()

    def destroy(self) -> None:
        self.solver.destroy()


def _keeps(noise: Mat, conserved: Vec) -> bool:
    change = noise.createVecRight()
    noise.multTranspose(conserved, change)
    return bool(change.norm() <= 1e-10 * noise.norm() * conserved.norm())
