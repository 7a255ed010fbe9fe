"""Fields on a structured grid, written as whole-array formulas."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..errors import InputError


class Term(NamedTuple):
    """In each cell, equation `row` holds `coefficient` times field `column` at `offset`."""

    row: str
    column: str
    offset: tuple[int, ...]
    coefficient: ArrayLike


class Grid:
    """Named fields on a DMDA of one to three axes, cut into slabs along the first axis.

    Arrays cover this rank's cells only. Offsets reach one cell along each axis, and every field
    is zero outside the grid. The constructor and the methods are collective, but for `owned`.

    Attributes:
        dm: The DMDA.
        rows: The part of the first axis that this rank owns.
        local_shape: The shape of this rank's cells.
    """

    def __init__(self, comm: MPI.Comm, shape: Sequence[int], fields: Sequence[str]) -> None:
        if comm.size > shape[0]:
            raise InputError(
                f"a grid of {' × '.join(map(str, shape))} cells cannot be split over {comm.size} "
                f"ranks; set [parallel] ranks_per_realization to at most {shape[0]}"
            )
        self._shape = tuple(shape)
        self._fields = {name: number for number, name in enumerate(fields)}
        # PETSc lists the fastest axis first. With slabs along the slowest, its numbering of the
        # unknowns is that of a C array of shape (*shape, fields) on any rank count.
        self.dm = PETSc.DMDA().create(
            sizes=self._shape[::-1],
            proc_sizes=(1,) * (len(shape) - 1) + (comm.size,),
            dof=len(fields),
            boundary_type=(PETSc.DM.BoundaryType.GHOSTED,) * len(shape),
            stencil_type=PETSc.DMDA.StencilType.BOX,
            stencil_width=1,
            comm=comm,
        )
        for name, number in self._fields.items():
            self.dm.setFieldName(number, name)
        self.rows = slice(*self.dm.getRanges()[-1])
        self.local_shape = (self.rows.stop - self.rows.start, *self._shape[1:])
        self._is_whole = comm.size == 1
        self._padded = np.zeros((*(n + 2 for n in self.local_shape), len(fields)))
        self._inner = self._padded[(slice(1, -1),) * len(shape)]
        self._ghosted = PETSc.Vec().createWithArray(
            self._padded, bsize=len(fields), comm=MPI.COMM_SELF
        )
        cells = np.indices([n + 2 for n in self.local_shape]) - 1
        cells[0] += self.rows.start
        inside = np.all([(i >= 0) & (i < n) for i, n in zip(cells, shape, strict=True)], axis=0)
        numbers = np.where(inside, np.ravel_multi_index(tuple(cells), shape, mode="clip"), -1)
        # Each cell's first unknown. Outside the grid all are negative, which PETSc skips.
        self._first = (numbers * len(fields)).astype(PETSc.IntType)
        self._windows: dict[tuple[int, ...], tuple[slice, ...]] = {}

    def owned(self, vector: PETSc.Vec, field: str) -> np.ndarray:
        """A writable view of one field of `vector`."""
        return vector.array.reshape(*self.local_shape, -1)[..., self._fields[field]]

    def vector(self, **fields: ArrayLike) -> PETSc.Vec:
        """A new vector with these fields set and the others zero."""
        vector = self.dm.createGlobalVec()
        vector.set(0.0)
        for field, values in fields.items():
            self.owned(vector, field)[...] = values
        return vector

    def padded(self, vector: PETSc.Vec) -> np.ndarray:
        """This rank's cells in a layer of ghost cells, fields last. The next call overwrites it."""
        if self._is_whole:  # a plain copy is several times faster than PETSc's scatter
            self._inner[...] = vector.array_r.reshape(self._inner.shape)
        else:
            self.dm.globalToLocal(vector, self._ghosted)
        return self._padded

    def neighbours(self, vector: PETSc.Vec) -> Callable[..., np.ndarray]:
        """Exchange ghost cells and return `at(field, *offset)`, that field as each cell sees it."""
        fields = np.moveaxis(self.padded(vector), -1, 0).copy()
        return lambda field, *offset: fields[self._fields[field]][self._window(offset)]

    def index(self, field: str, *offset: int) -> np.ndarray:
        """The global number of `field` at `offset` from each cell; -1 outside the grid."""
        return np.maximum(self._first[self._window(offset)] + self._fields[field], -1, dtype=int)

    def matrix(self, terms: Iterable[Term], out: PETSc.Mat | None = None) -> PETSc.Mat:
        """Assemble the sum of `terms`, into `out` if that came from the same stencil."""
        centre = (0,) * len(self._shape)
        stencil: dict[str, dict[tuple[str, tuple[int, ...]], ArrayLike]] = {
            row: {(row, centre): 0.0} for row in self._fields
        }
        for row, column, offset, coefficient in terms:
            entries = stencil[row]
            entries[column, offset] = np.add(entries.get((column, offset), 0.0), coefficient)
        if out is None:
            out = self._allocate([len(entries) for entries in stencil.values()])
        for row, entries in stencil.items():
            columns = np.empty((*self.local_shape, len(entries)), PETSc.IntType)
            values = np.empty(columns.shape)
            for i, ((column, offset), coefficient) in enumerate(entries.items()):
                columns[..., i] = self._first[self._window(offset)] + self._fields[column]
                values[..., i] = coefficient
            out.setValuesRCV(
                self.index(row).reshape(-1, 1).astype(PETSc.IntType),
                columns.reshape(-1, len(entries)),
                values.reshape(-1, len(entries)),
            )
        out.assemble()
        return out

    def _window(self, offset: tuple[int, ...]) -> tuple[slice, ...]:
        """The part of a ghosted array that lies at `offset` from this rank's cells."""
        if offset not in self._windows:
            shifts = zip(offset or (0,) * len(self._shape), self.local_shape, strict=True)
            self._windows[offset] = tuple(slice(1 + d, 1 + d + n) for d, n in shifts)
        return self._windows[offset]

    def _allocate(self, entries_per_row: list[int]) -> PETSc.Mat:
        # The DMDA's own matrix couples every field to every other, several times too many entries.
        counts = np.tile(entries_per_row, np.prod(self.local_shape)).astype(PETSc.IntType)
        local, total = len(counts), int(np.prod(self._shape)) * len(self._fields)
        matrix = PETSc.Mat().create(self.dm.comm)
        matrix.setSizes(((local, total), (local, total)), bsize=len(self._fields))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationNNZ((np.minimum(counts, local), np.minimum(counts, total - local)))
        return matrix
