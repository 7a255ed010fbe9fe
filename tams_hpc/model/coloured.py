"""The Jacobian of a model on a DMDA, by PETSc's finite differences.

Unknowns that share no equation get one *colour* and are nudged together. So it takes as many values
of F as the stencil has entries, on any grid.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from .differences import step_length

Residual = Callable[[PETSc.Vec, PETSc.Vec], None]

_DIFFERENCES, _SIZES = "tams_differences", "tams_sizes"
_PREFIX = "tams_coloured_"
_STRETCH = 4.0
"""PETSc nudges by the root of the rounding error, which is short for a size that is a guess."""


def coloured_jacobian(dm: PETSc.DMDA, residual: Residual, state: PETSc.Vec) -> PETSc.Mat:
    """dF/dx at `state`, in a matrix that the next call on this `dm` overwrites. Collective."""
    if (differences := dm.getAttr(_DIFFERENCES)) is None:
        dm.setAttr(_DIFFERENCES, differences := _Differences(dm.clone()))
    return differences.at(residual, state, sizes_of(dm))


def sizes_of(dm: PETSc.DMDA) -> Any:
    """Those that were set, or None."""
    return dm.getAttr(_SIZES)


def set_sizes(dm: PETSc.DMDA, sizes: np.ndarray) -> None:
    """Have the nudges follow these sizes of this rank's unknowns."""
    dm.setAttr(_SIZES, sizes)


class _Differences:
    """PETSc differentiates y ↦ F(x + lengths · y) at zero, so its nudges suit any units."""

    def __init__(self, dm: PETSc.DMDA) -> None:
        self._matrix, self._snes = dm.createMatrix(), PETSc.SNES().create(dm.comm)
        self._zero, self._lengths, self._moved, self._value = (
            dm.createGlobalVec() for _ in range(4)
        )
        self._snes.setOptionsPrefix(_PREFIX)
        self._snes.setDM(dm)
        self._fields = dm.getDof()
        # The DMDA's own colouring wraps round only if the stencil divides the axis.
        self._wraps = PETSc.DM.BoundaryType.PERIODIC in dm.getBoundaryType()
        # PETSc keeps the first function that it is given, so that one looks the present one up.
        self._now = now = list[Residual]()
        self._snes.setFunction(lambda _, y, out: now[0](y, out), self._value)
        self._snes.setJacobian(None, self._matrix)
        self._snes.setUseFD(True)
        self._snes.setSolution(self._zero)
        self._snes.setUp()

    def at(self, residual: Residual, state: PETSc.Vec, sizes: np.ndarray | None) -> PETSc.Mat:
        sizes = self._magnitudes(state) if sizes is None else sizes
        self._lengths.setArray(_STRETCH * step_length(state.array_r, sizes))

        def moved(y: PETSc.Vec, out: PETSc.Vec) -> None:
            self._moved.pointwiseMult(y, self._lengths)
            self._moved.axpy(1.0, state)
            residual(self._moved, out)

        options = PETSc.Options(_PREFIX)
        options["snes_fd_color_use_mat"] = self._wraps
        self._now.append(moved)
        try:
            self._snes.computeFunction(self._zero, self._value)  # which the differences start from
            self._snes.computeJacobian(self._zero, self._matrix)
        finally:
            self._now.clear()
            del options["snes_fd_color_use_mat"]
        self._lengths.reciprocal()
        self._matrix.diagonalScale(R=self._lengths)
        return self._matrix

    def _magnitudes(self, state: PETSc.Vec) -> np.ndarray:
        """Until the sizes are measured, the largest value of each field stands for its size."""
        mine = abs(state.array_r).reshape(-1, self._fields).max(axis=0, initial=0.0)
        largest = np.max(state.comm.tompi4py().allgather(mine), axis=0)
        return np.resize(np.where(largest > 0, largest, 1.0), state.getLocalSize())
