"""How a grid is cut into a box for each rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..bindings import DMDA, PETSc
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


def even_lengths(counts: np.ndarray, parts: int) -> list[int]:
    """The lengths of so many runs of `counts`, none empty, whose largest sum is the least."""
    totals, cells = np.cumsum([0, *counts]), len(counts)
    sums = np.where(np.tri(cells + 1, k=-1, dtype=bool).T, totals - totals[:, np.newaxis], np.inf)
    # The sum of high powers is ruled by the largest run, and still tells the others apart.
    costs = (sums / totals[-1] * parts) ** 8
    best, starts = costs[0], []
    for _ in range(parts - 1):
        trials = best[:, np.newaxis] + costs
        best = trials.min(axis=0)
        starts.append(trials.argmin(axis=0))
    edges = [cells]
    for each in reversed(starts):
        edges.append(int(each[edges[-1]]))
    return list(np.diff([0, *edges[::-1]]).tolist())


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
    def of(cls, dm: DMDA) -> "Partition":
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
