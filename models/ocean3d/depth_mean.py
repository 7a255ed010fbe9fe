"""The depth mean of the flow, and the surface pressure that makes it meet continuity.

With A the horizontal friction and the Coriolis force, G the force of a pressure and C the
convergence, that is the two-dimensional problem

    ⎡ A  G ⎤ ⎡ (u, v) ⎤   ⎡ the mean force      ⎤
    ⎣ C  0 ⎦ ⎣   p    ⎦ = ⎣ the mean continuity ⎦,    with p given in the first column.

Both right sides are zero in every state of the ocean, but not in a guess or in the adjoint.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from tams_hpc import Grid, Term

_P = 2
_EXPECTED_FILL = 10.0


class DepthMean:
    """The factored matrix of the depth-mean flow. Nothing is collective.

    Args:
        terms: A, G and C in the fields u, v and p, on all latitudes.
        shape: The cells in latitude and in longitude.
    """

    def __init__(self, terms: Iterable[Term], shape: tuple[int, int], periodic: bool) -> None:
        grid = Grid(MPI.COMM_SELF, shape, ("u", "v", "p"), periodic=[1] if periodic else [])
        assembled = grid.matrix(
            Term(row, column, offset[:2], np.asarray(coefficient)[..., 0])
            for row, column, offset, coefficient in terms
        )
        assembled.zeroRows([_P], diag=-1.0)
        whole = scipy.sparse.csr_matrix(assembled.getValuesCSR()[::-1])
        whole.eliminate_zeros()
        order = PETSc.IS().createGeneral(_elimination_order(whole), comm=PETSc.COMM_SELF)
        order.setPermutation()
        self._factors = _in_petsc(whole)
        self._right, self._solution = self._factors.createVecs()
        self._factors.factorLU(order, order, {"fill": _EXPECTED_FILL})

    def solve(self, plane: np.ndarray, transposed: bool) -> None:
        """Solve in place, on an array with a row for each water column."""
        self._right.setArray(plane)
        solve = self._factors.solveTranspose if transposed else self._factors.solve
        solve(self._right, self._solution)
        plane[...] = self._solution.array_r.reshape(plane.shape)


def _elimination_order(matrix: scipy.sparse.csr_matrix) -> np.ndarray:
    """Nested dissection, changed so that no pivot is zero: PETSc's LU exchanges no rows.

    Each p waits for the first velocity in its equation of continuity. Those faces lead from any
    cell to the first column, so the cells that have been eliminated never enclose their water.
    """
    dissection, _ = _in_petsc(abs(matrix) + abs(matrix.T)).getOrdering("nd")
    places = np.argsort(dissection.getIndices()).astype(float)
    first_faces = matrix.indices[matrix.indptr[_P:-1:3]]
    places[_P::3] = np.maximum(places[_P::3], places[first_faces] + 0.5)
    return np.argsort(places, kind="stable").astype(PETSc.IntType)


def _in_petsc(matrix: scipy.sparse.spmatrix) -> PETSc.Mat:
    """A PETSc copy of `matrix`, with room for the whole diagonal."""
    rows = (matrix + scipy.sparse.diags(1.0 * (matrix.diagonal() == 0))).tocsr()
    rows.setdiag(matrix.diagonal())
    rows.sort_indices()
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(rows.shape, csr=parts, comm=PETSc.COMM_SELF)
