"""Fields on a structured grid, written as whole-array formulas."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..bindings import MPI, Comm, Mat, PETSc, Vec
from ..errors import InputError
from .land import Land
from .partition import Partition, even_lengths, parts_for

COLUMNS_FOLLOW_RANKS = "tams_columns_follow_ranks"
"""The attribute that marks a matrix whose columns are numbered by how the grid is cut."""


class Term(NamedTuple):
    """A term of equation `row` in each cell: `coefficient` times field `column` at `offset`."""

    row: str
    column: str
    offset: tuple[int, ...]
    coefficient: ArrayLike


class Grid:
    """Named fields on a DMDA of one to three axes.

    Arrays cover this rank's cells only. Offsets reach one cell along each axis, and every field
    is zero outside the grid and on land. The constructor and the methods are collective, but for
    `owned`, `wet` and `index`.

    Args:
        periodic: The numbers of the axes that wrap round.
        cut_axes: With 1, the ranks hold slabs along the first axis. With 2, the second is cut as
            well once the slabs get thin.
        mask: For the whole grid, True in the wet cells and False on land. The ranks then get
            about equal numbers of wet cells.

    Attributes:
        dm: The DMDA.
        box: The part of each axis that this rank owns.
        rows: That of the first axis.
        local_shape: The shape of this rank's cells.
    """

    def __init__(
        self,
        comm: Comm,
        shape: Sequence[int],
        fields: Sequence[str],
        *,
        periodic: Collection[int] = (),
        cut_axes: int = 1,
        mask: ArrayLike | None = None,
    ) -> None:
        _check(shape, periodic, cut_axes)
        self._mask = None if mask is None else _checked_mask(mask, tuple(shape))
        self._shape, self._may_reorder = tuple(shape), cut_axes > 1
        self._fields = {name: number for number, name in enumerate(fields)}
        edge = PETSc.DM.BoundaryType
        edges = [edge.PERIODIC if axis in periodic else edge.GHOSTED for axis in range(len(shape))]
        parts = parts_for(comm.size, self._shape, cut_axes)
        # PETSc lists the fastest axis first. With slabs along the slowest, its numbering of the
        # unknowns is that of a C array of shape (*shape, fields) on any rank count.
        self.dm = PETSc.DMDA().create(
            sizes=self._shape[::-1],
            proc_sizes=parts[::-1],
            ownership_ranges=None if self._mask is None else _cuts(self._mask, parts)[::-1],
            dof=len(fields),
            boundary_type=tuple(edges[::-1]),
            stencil_type=PETSc.DMDA.StencilType.BOX,
            stencil_width=1,
            comm=comm,
        )
        for name, number in self._fields.items():
            self.dm.setFieldName(number, name)
        self._partition = Partition.of(self.dm)
        self.box = self._partition.box(comm.rank)
        self.rows = self.box[0]
        self.local_shape = tuple(part.stop - part.start for part in self.box)
        self._is_whole = comm.size == 1 and not periodic
        self._padded = np.zeros((*(n + 2 for n in self.local_shape), len(fields)))
        self._inner = self._padded[(slice(1, -1),) * len(shape)]
        self._ghosted = PETSc.Vec().createWithArray(
            self._padded, bsize=len(fields), comm=MPI.COMM_SELF
        )
        self._first = self._first_unknowns(self._partition)
        self._windows: dict[tuple[int, ...], tuple[slice, ...]] = {}
        if self._mask is not None:
            Land.attach(self.dm, self._mask, self.box)
            self._dry = np.flatnonzero(self._first < 0)

    def owned(self, vector: Vec, field: str) -> np.ndarray:
        """A writable view of one field of `vector`."""
        return vector.array.reshape(*self.local_shape, -1)[..., self._fields[field]]

    def vector(self, **fields: ArrayLike) -> Vec:
        """A new vector with these fields set and the others zero."""
        vector = self.dm.createGlobalVec()
        for field, values in fields.items():
            self.owned(vector, field)[...] = values
        return Land.of(self.dm).cleared(vector)

    def wet(self, *offset: int) -> np.ndarray:
        """Whether the cell at `offset` from each cell lies on the grid, and not on land."""
        return np.asarray(self._first[self._window(offset)] >= 0)

    def padded(self, vector: Vec) -> np.ndarray:
        """This rank's cells in a layer of ghost cells, fields last. The next call overwrites it."""
        if self._is_whole:  # a plain copy is several times faster than PETSc's scatter
            self._inner[...] = vector.array_r.reshape(self._inner.shape)
        else:
            self.dm.globalToLocal(vector, self._ghosted)
        if self._mask is not None:
            self._padded.reshape(-1, len(self._fields))[self._dry] = 0.0
        return self._padded

    def neighbours(self, vector: Vec) -> Callable[..., np.ndarray]:
        """Exchange ghost cells and return `at(field, *offset)`, that field as each cell sees it."""
        fields = np.moveaxis(self.padded(vector), -1, 0).copy()
        return lambda field, *offset: fields[self._fields[field]][self._window(offset)]

    def index(self, field: str, *offset: int) -> np.ndarray:
        """The global number of `field` at `offset` from each cell; -1 off the grid or on land."""
        return np.maximum(self._first[self._window(offset)] + self._fields[field], -1, dtype=int)

    def matrix(self, terms: Iterable[Term], out: Mat | None = None) -> Mat:
        """Assemble the sum of `terms`. If `out` is given, overwrite their entries in it."""
        out = self._assemble(terms, out, self._first)
        if self._may_reorder:
            out.setAttr(COLUMNS_FOLLOW_RANKS, True)
        return out

    def noise_matrix(self, terms: Iterable[Term], out: Mat | None = None) -> Mat:
        """A noise matrix from `terms`, with its columns in C order however the grid is cut."""
        return self._assemble(terms, out, self._first_in_c_order)

    @cached_property
    def _first_in_c_order(self) -> np.ndarray:
        uncut = tuple(np.array([0, cells]) for cells in self._shape)
        return self._first_unknowns(replace(self._partition, edges=uncut))

    def _first_unknowns(self, partition: Partition) -> np.ndarray:
        """The first unknown of each cell and ghost; negative unless wet, so PETSc skips it."""
        cells, is_inside = [], np.array(True)
        ghosted = np.ix_(*(np.arange(part.start - 1, part.stop + 1) for part in self.box))
        for index, length, wraps in zip(ghosted, self._shape, partition.periodic, strict=True):
            cells.append(index % length)
            is_inside = is_inside & (wraps | (index == cells[-1]))
        if self._mask is not None:
            is_inside = is_inside & self._mask[tuple(cells)]
        numbers = np.where(is_inside, partition.numbers(cells), -1)
        return np.asarray(numbers * len(self._fields), PETSc.IntType)

    def _assemble(self, terms: Iterable[Term], out: Mat | None, first: np.ndarray) -> Mat:
        centre = (0,) * len(self._shape)
        stencil: dict[str, dict[tuple[str, tuple[int, ...]], ArrayLike]] = {
            row: {(row, centre): 0.0} if out is None else {} for row in self._fields
        }
        for row, column, offset, coefficient in terms:
            entries = stencil[row]
            entries[column, offset] = np.add(entries.get((column, offset), 0.0), coefficient)
        if out is None:
            out = self._allocate([len(entries) for entries in stencil.values()])
        cells = slice(None) if self._mask is None else np.flatnonzero(self.wet())

        @cache
        def numbers(offset: tuple[int, ...]) -> np.ndarray:
            return first[self._window(offset)].ravel()[cells]

        own = self._first[self._window(centre)].ravel()[cells, np.newaxis]
        for row, entries in stencil.items():
            if not entries:
                continue
            columns = np.empty((len(entries), len(own)), PETSc.IntType)
            values = np.empty(columns.shape)
            for i, ((column, offset), coefficient) in enumerate(entries.items()):
                np.add(numbers(offset), self._fields[column], out=columns[i])
                values[i] = np.broadcast_to(coefficient, self.local_shape).ravel()[cells]
            out.setValuesRCV(own + self._fields[row], columns.T.copy(), values.T.copy())
        out.assemble()
        return out

    def _window(self, offset: tuple[int, ...]) -> tuple[slice, ...]:
        """The part of a ghosted array that lies at `offset` from this rank's cells."""
        if offset not in self._windows:
            shifts = zip(offset or (0,) * len(self._shape), self.local_shape, strict=True)
            self._windows[offset] = tuple(slice(1 + d, 1 + d + n) for d, n in shifts)
        return self._windows[offset]

    def _allocate(self, entries_per_row: list[int]) -> Mat:
        # The DMDA's own matrix couples every field to every other, several times too many entries.
        counts = np.tile(entries_per_row, np.prod(self.local_shape)).astype(PETSc.IntType)
        counts[dry := Land.of(self.dm).rows] = 1
        local, total = len(counts), int(np.prod(self._shape)) * len(self._fields)
        matrix = PETSc.Mat().create(self.dm.comm)
        matrix.setSizes(((local, total), (local, total)), bsize=len(self._fields))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationNNZ((np.minimum(counts, local), np.minimum(counts, total - local)))
        if len(dry):  # no term reaches these rows, and every row needs its diagonal
            rows = (dry + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)[:, np.newaxis]
            matrix.setValuesRCV(rows, rows, np.zeros(rows.shape))
        return matrix


def _checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values = np.ma.filled(mask, False)
    if values.shape != shape:
        raise InputError(f"the mask has the shape {values.shape}, and the whole grid {shape}")
    if not np.isin(values, (0, 1)).all():
        raise InputError("the mask must hold only True, in wet cells, and False, on land")
    if not values.any():
        raise InputError("the mask leaves no wet cell; it must be True in those that count")
    return values.astype(bool)


def _cuts(mask: np.ndarray, parts: tuple[int, ...]) -> list[list[int]]:
    """For each axis, the lengths of its parts."""
    counts = (np.moveaxis(mask, n, 0).reshape(mask.shape[n], -1).sum(1) for n in range(mask.ndim))
    return [
        even_lengths(each, count) if count > 1 else [len(each)]
        for each, count in zip(counts, parts, strict=True)
    ]


def _check(shape: Sequence[int], periodic: Collection[int], cut_axes: int) -> None:
    axes = range(len(shape))
    if not 1 <= len(shape) <= 3:
        raise InputError(f"a Grid has one to three axes, not {len(shape)}")
    if cut_axes not in (1, min(2, len(shape))):
        raise InputError(f"cut_axes must be 1, or 2 on a Grid of several axes, not {cut_axes!r}")
    if not isinstance(periodic, Collection) or any(
        isinstance(axis, bool) or axis not in axes for axis in periodic
    ):
        raise InputError(f"periodic must list axes out of {list(axes)}, not {periodic!r}")
    for axis in periodic:
        if shape[axis] < 3:  # a cell's two neighbours would be one
            raise InputError(f"the periodic axis {axis} needs at least 3 cells, not {shape[axis]}")
