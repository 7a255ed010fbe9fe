"""Land: the cells that a grid's mask leaves out.

Their unknowns stay in every vector, so that a state keeps the shape of its grid. Whatever a model
computes for them, the solvers see the algebraic equation x = 0, with no noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads `ndimage` only when it is used

from ..bindings import DMDA, Mat, PETSc, Vec

_ATTRIBUTE = "tams_land"


@dataclass(frozen=True)
class Land:
    """The land of a DMDA. With no mask there is none, and the methods change nothing.

    Attributes:
        mask: For the whole grid, True in the wet cells.
        rows: The places of this rank's dry unknowns in its part of a vector.
    """

    mask: np.ndarray | None
    rows: np.ndarray

    @staticmethod
    def of(dm: DMDA) -> "Land":
        return dm.getAttr(_ATTRIBUTE) or _NONE

    @classmethod
    def attach(cls, dm: DMDA, mask: np.ndarray, box: tuple[slice, ...]) -> None:
        """Give `dm` this mask. `box` is this rank's part of it."""
        dry = np.flatnonzero(np.repeat(~mask[box], dm.getDof()))
        dm.setAttr(_ATTRIBUTE, cls(mask, dry))

    def __bool__(self) -> bool:
        return self.mask is not None

    def is_wet(self, length: int) -> np.ndarray:
        """True for each of this rank's `length` unknowns that does not lie on land."""
        wet = np.ones(length, bool)
        wet[self.rows] = False
        return wet

    def cleared(self, vector: Vec) -> Vec:
        """`vector` itself, now zero on land."""
        if self:
            vector.array[self.rows] = 0.0
        return vector

    def hold(self, state: Vec, drift: Vec) -> None:
        """Make the equations on land read 0 = -x."""
        if self:
            drift.array[self.rows] = -state.array_r[self.rows]

    def with_rows(self, matrix: Mat, diagonal: float) -> Mat:
        """`matrix` itself, whose rows on land now hold only this diagonal. Collective."""
        if self:
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
            rows = self.rows + matrix.getOwnershipRange()[0]
            matrix.zeroRows(rows.astype(PETSc.IntType), diagonal)
        return matrix

    @cached_property
    def nearest_wet(self) -> np.ndarray:
        """For each axis and each cell, the index of the nearest wet cell."""
        assert self.mask is not None
        keys = {"return_distances": False, "return_indices": True}
        return np.asarray(scipy.ndimage.distance_transform_edt(~self.mask, **keys))


_NONE = Land(None, np.empty(0, int))
