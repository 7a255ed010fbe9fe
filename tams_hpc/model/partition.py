"""How the cells of a structured grid are dealt out to ranks, and how PETSc numbers them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import InputError

_THIN = 8
"""A slab with fewer layers of cells has more than a quarter as many ghost cells."""


def parts_for(ranks: int, shape: tuple[int, ...], cut_axes: int) -> tuple[int, ...]:
    """Into how many parts to cut each axis: slabs unless they are thin, else the least cut area."""
    first, second = shape[0], shape[1] if cut_axes > 1 else 1
    fitting = [
        (count, ranks // count)
        for count in range(min(ranks, first), 0, -1)
        if ranks % count == 0 and ranks // count <= second
    ]
    if not fitting:
        rule = f"at most {first}" + (f" times at most {second}" if cut_axes > 1 else "")
        raise InputError(
            f"a grid of {' × '.join(map(str, shape))} cells cannot be split over {ranks} "
            f"ranks; set [parallel] ranks_per_realization to {rule}"
        )
    best = fitting[0]
    if first < _THIN * ranks:
        best = min(fitting, key=lambda parts: parts[0] * second + parts[1] * first)
    return (*best, 1)[: len(shape)]


@dataclass(frozen=True)
class Partition:
    """A grid cut into boxes, one for each rank. Axes come slowest first, as in a C array.

    PETSc numbers the boxes in the order of a C array, and the cells within each box likewise.

    Attributes:
        edges: For each axis, where its parts begin, and last its length.
        periodic: For each axis, whether it wraps round.
    """

    edges: tuple[np.ndarray, ...]
    periodic: tuple[bool, ...]

    @classmethod
    def of(cls, dm: PETSc.DMDA) -> "Partition":
        edges = (np.cumsum([0, *lengths]) for lengths in dm.getOwnershipRanges()[::-1])
        wraps = (kind == PETSc.DM.BoundaryType.PERIODIC for kind in dm.getBoundaryType()[::-1])
        return cls(tuple(edges), tuple(wraps))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(each[-1]) for each in self.edges)

    def halved(self, axes: Sequence[bool]) -> "Partition":
        """The grid in which each two cells along these axes are one. A box may become empty."""
        pairs = zip(self.edges, axes, strict=True)
        return Partition(tuple((e + 1) // 2 if halve else e for e, halve in pairs), self.periodic)

    def box(self, rank: int) -> tuple[slice, ...]:
        """The cells of a rank."""
        parts = np.unravel_index(rank, [len(each) - 1 for each in self.edges])
        return tuple(
            slice(int(e[n]), int(e[n + 1])) for e, n in zip(self.edges, parts, strict=True)
        )

    def numbers(self, cells: Sequence[np.ndarray]) -> np.ndarray:
        """PETSc's number of each cell, given its index along each axis. Those must broadcast."""
        before, within, size, rest = 0, 0, 1, int(np.prod(self.shape))
        for index, edges in zip(cells, self.edges, strict=True):
            part = np.searchsorted(edges, index, side="right") - 1
            start, length = edges[part], np.diff(edges)[part]
            rest //= int(edges[-1])
            before, within = before + size * start * rest, within * length + index - start
            size = size * length
        return np.asarray(before + within)
