"""The exact solver of the flow's equations, which is the ocean's `ConstraintSolver`.

Given the pressure at the surface, all else follows in one sweep: p down each column, u and v from
p, and w up each column. One two-dimensional solve gives the surface pressure with which no water
crosses the surface. The transposed equations have the same form, with p and w changing places.
"""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from tams_hpc import Grid, jit

_U, _V, _W, _P = range(4)


class FlowSolver:
    """Works on the wet cells alone. Every call is collective.

    Args:
        linear: The matrix of `Flow.terms`.
        pin: `Flow.pin`.
    """

    def __init__(self, grid: Grid, linear: PETSc.Mat, pin: tuple[int, ...]) -> None:
        self._comm, wet = linear.comm.tompi4py(), grid.wet()

        def unknowns(*fields: str) -> PETSc.IS:
            numbers = np.column_stack([grid.index(field)[wet] for field in fields])
            return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType).ravel(), self._comm)

        self._gradient = linear.createSubMatrix(unknowns("u", "v"), unknowns("p"))
        self._convergence = linear.createSubMatrix(unknowns("w"), unknowns("u", "v"))
        self._cells, self._faces = self._gradient.createVecs()
        self._on_faces = self._faces.duplicate()

        depths, is_free = wet.sum(axis=2), wet[..., 0].copy()
        if grid.rows.start <= pin[0] < grid.rows.stop:
            is_free[pin[0] - grid.rows.start, pin[1]] = False
        self._edges, self._is_free = np.cumsum([0, *depths[depths > 0]]), is_free[depths > 0]
        self._tops = self._edges[:-1][self._is_free]
        self._sums = self._column_sums()
        self._excess = self._sums.createVecLeft()
        self._to_all, self._whole = PETSc.Scatter.toAll(self._excess)
        self._pressures, self._sweeps = self._whole.duplicate(), dict[bool, _Sweep]()

    def __call__(self, right_side: np.ndarray, out: np.ndarray, transposed: bool) -> None:
        if transposed not in self._sweeps:
            maps = [self._gradient, self._convergence]
            maps = [each.transpose(PETSc.Mat()) for each in maps[::-1]] if transposed else maps
            self._sweeps[transposed] = _Sweep(maps[0], maps[1], self._sums)
        sweep, given, found = (
            self._sweeps[transposed],
            right_side.reshape(-1, 4),
            out.reshape(-1, 4),
        )
        down, up = (_W, _P) if transposed else (_P, _W)

        totals = np.empty(len(self._is_free))
        _begin(self._edges, given, down, up, self._cells.array, self._on_faces.array, totals)
        # In the forward equations, the top row of p says what w must be at the surface.
        self._excess.setArray(totals[self._is_free] + (not transposed) * given[self._tops, _P])
        sweep.from_faces.multAdd(self._on_faces, self._excess, self._excess)
        sweep.from_cells.multAdd(self._cells, self._excess, self._excess)
        self._to_all.scatter(self._excess, self._whole)
        sweep.surface.apply(self._whole, self._pressures)
        shifts = self._pressures.array_r[slice(*self._excess.owner_range)]

        totals[:] = 0.0
        totals[self._is_free] = shifts
        _lower(self._edges, totals, self._cells.array, found, down)
        sweep.onto_faces.multAdd(self._cells, self._on_faces, self._faces)
        sweep.onto_cells.mult(self._faces, self._cells)
        _finish(self._edges, given, self._cells.array, self._faces.array, found, up)
        if transposed:
            found[self._tops, _P] = shifts

    def _column_sums(self) -> PETSc.Mat:
        """The matrix that adds up the cells of each column but the pin."""
        counts, first = np.diff(self._edges), self._cells.owner_range[0]
        cells = first + np.flatnonzero(np.repeat(self._is_free, counts))
        starts = np.cumsum([0, *counts[self._is_free]])
        csr = starts.astype(PETSc.IntType), cells.astype(PETSc.IntType), np.ones(len(cells))
        sizes = (len(self._tops), None), self._cells.getSizes()
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)


class _Sweep:
    """The matrices of one direction.

    Attributes:
        from_faces, from_cells: What reaches the surface in a sweep from the faces, or the cells.
        surface: The inverse of what does for a unit in the whole of a column, on every rank.
    """

    def __init__(self, onto_faces: PETSc.Mat, onto_cells: PETSc.Mat, sums: PETSc.Mat) -> None:
        self.onto_faces, self.onto_cells = onto_faces, onto_cells
        self.from_faces = sums.matMult(onto_cells)
        self.from_cells = self.from_faces.matMult(onto_faces)
        spread = self.from_cells.matMult(sums.transpose(PETSc.Mat()))
        starts, columns, values = spread.getValuesCSR()
        mine = scipy.sparse.csr_matrix((values, columns, starts), (len(starts) - 1, spread.size[1]))
        whole = scipy.sparse.vstack(sums.comm.tompi4py().allgather(mine), format="csr")
        csr = whole.indptr, whole.indices, whole.data
        # Friction makes the symmetric part definite, so these factors need no pivoting.
        self.surface = PETSc.PC().create(PETSc.COMM_SELF)
        self.surface.setOperators(PETSc.Mat().createAIJ(whole.shape, csr=csr, comm=PETSc.COMM_SELF))
        self.surface.setType(PETSc.PC.Type.LU)
        self.surface.setFactorOrdering("qmd")
        self.surface.setUp()


@jit
def _begin(
    edges: np.ndarray,
    given: np.ndarray,
    down: int,
    up: int,
    cells: np.ndarray,
    on_faces: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Sum one right side down each column, and take the others with their signs turned."""
    for column in range(len(totals)):
        downward = total = 0.0
        for cell in range(edges[column], edges[column + 1]):
            downward -= given[cell, down]
            total -= given[cell, up]
            cells[cell] = downward
            on_faces[2 * cell], on_faces[2 * cell + 1] = -given[cell, _U], -given[cell, _V]
        totals[column] = total


@jit
def _lower(
    edges: np.ndarray, shifts: np.ndarray, cells: np.ndarray, found: np.ndarray, down: int
) -> None:
    for column in range(len(shifts)):
        for cell in range(edges[column], edges[column + 1]):
            cells[cell] = found[cell, down] = cells[cell] - shifts[column]


@jit
def _finish(
    edges: np.ndarray,
    given: np.ndarray,
    gains: np.ndarray,
    faces: np.ndarray,
    found: np.ndarray,
    up: int,
) -> None:
    for column in range(len(edges) - 1):
        upward = 0.0
        for cell in range(edges[column + 1] - 1, edges[column] - 1, -1):
            upward += gains[cell] - given[cell, up]
            found[cell, up] = upward
            found[cell, _U], found[cell, _V] = faces[2 * cell], faces[2 * cell + 1]
