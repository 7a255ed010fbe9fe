"""The flow's equations within one vertical mode, on the whole horizontal grid.

With A the friction and the Coriolis force, G the force of a pressure, and C the convergence, the
velocities y = (u, v) of a mode with the vertical friction s and the known pressure q solve

    (A - s) y = r - G q.

The depth mean feels no vertical friction. It is the only mode that feels the unknown surface
pressure, which in turn makes it meet continuity.

Arrays have a row for each water column, and then a column for each field.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import SuperLU, splu

from tams_hpc import Grid, Term

from ..ocean.basin import Basin
from .equations import Equations3D
from .parameters import Parameters3D


class Horizontal:
    """The problems of some modes, each factored when it is first needed. Nothing is collective.

    Args:
        terms: A, G and C, in the fields u, v and p.
        frictions: The s of each mode but the depth mean.
    """

    def __init__(
        self, p: Parameters3D, terms: list[Term], is_open: np.ndarray, frictions: np.ndarray
    ) -> None:
        self._shape, self._periodic, self._levels = (p.ny, p.nx), p.periodic, p.nz
        self._terms, self._is_open, self._frictions = terms, is_open, frictions

    @classmethod
    def shared(cls, p: Parameters3D, basin: Basin, modes: Sequence[int]) -> "Horizontal":
        """That of any other model with the same equations, as all have along a branch in beta."""
        equations = Equations3D(p, basin, slice(None))
        terms = [
            Term(row, column, offset[:2], np.asarray(coefficient)[..., 0])
            for row, column, offset, coefficient in (
                *equations.momentum(),
                *equations.convergence("p"),
            )
        ]
        walls = (np.broadcast_to(equations.open_faces[name], (p.ny, p.nx, 1)) for name in "uv")
        is_open = np.concatenate(list(walls), axis=2).ravel()
        frictions = basin.vertical_friction * (2 - 2 * np.cos(np.pi * np.array(modes) / p.nz))
        parts = [p.ny, p.nx, p.nz], is_open, frictions, *(term.coefficient for term in terms)
        key = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in parts)).digest()
        return _IN_USE.setdefault(key, cls(p, terms, is_open, frictions))

    def solve_modes(self, planes: np.ndarray, transposed: bool) -> None:
        """In place, from (r, q) to (y, C y), for each mode along the first axis."""
        before, after = self._around_modes[transposed]
        right, solution = self._vectors
        for plane, factors in zip(planes, self._factors, strict=True):
            right.array[:] = before @ plane.ravel()
            (factors.solveTranspose if transposed else factors.solve)(right, solution)
            plane[...] = (after @ solution.array_r).reshape(plane.shape)

    def solve_mean(self, plane: np.ndarray, transposed: bool) -> None:
        """In place, from (r, q, the column's continuity) to (y, C y, the surface pressure)."""
        before, after = self._around_mean[transposed]
        solution = self._mean_factors.solve(before @ plane.ravel(), "T" if transposed else "N")
        plane[...] = (after @ solution).reshape(plane.shape)

    @cached_property
    def _blocks(self) -> tuple[scipy.sparse.csr_matrix, ...]:
        """A, G and C."""
        grid = Grid(MPI.COMM_SELF, self._shape, "uvp", periodic=[1] * self._periodic)
        whole = scipy.sparse.csr_matrix(grid.matrix(self._terms).getValuesCSR()[::-1])
        whole.eliminate_zeros()
        is_p = np.arange(whole.shape[0]) % 3 == 2
        return whole[~is_p][:, ~is_p], whole[~is_p][:, is_p], whole[is_p][:, ~is_p]

    @cached_property
    def _factors(self) -> list[PETSc.Mat]:
        found = []
        for s in self._frictions:
            m = (self._blocks[0] - scipy.sparse.diags(s * self._is_open)).tocsr()
            m.sort_indices()
            f = PETSc.Mat().createAIJ(m.shape, csr=(m.indptr, m.indices, m.data), comm=PETSc.COMM_SELF)
            f.factorLU(*f.getOrdering("nd"), {"fill": 8.0})
            found.append(f)
        return found

    @cached_property
    def _vectors(self):
        v = PETSc.Vec().createSeq(len(self._is_open), comm=PETSc.COMM_SELF)
        return v, v.duplicate()

    def _wrap(self, before, after, fields):
        n = len(self._is_open) // 2
        order = np.hstack([np.arange(2 * n).reshape(n, 2), np.arange(2 * n, fields * n).reshape(-1, n).T]).ravel()
        before, after = before.tocsr()[:, order], after.tocsr()[order]
        return (before, after), (after.T.tocsr(), before.T.tocsr())

    @cached_property
    def _around_modes(self):
        a, g, c = self._blocks
        i = scipy.sparse.identity(a.shape[0])
        return self._wrap(scipy.sparse.hstack([i, -g]), scipy.sparse.vstack([i, c]), 3)

    @cached_property
    def _around_mean(self):
        a, g, c = self._blocks
        i, j = scipy.sparse.identity(a.shape[0]), scipy.sparse.identity(c.shape[0])
        return self._wrap(scipy.sparse.bmat([[i, -g, None], [None, None, j]]), scipy.sparse.bmat([[i, None], [c, None], [None, j]]), 4)

    @cached_property
    def _mean_factors(self) -> SuperLU:
        a, g, c = self._blocks
        corner = 1.0 * (np.arange(c.shape[0]) == 0)
        root = self._levels**0.5
        return splu(scipy.sparse.bmat([[a, root * g], [root * scipy.sparse.diags(1 - corner) @ c, -scipy.sparse.diags(corner)]]).tocsc())


_IN_USE: WeakValueDictionary[bytes, Horizontal] = WeakValueDictionary()
