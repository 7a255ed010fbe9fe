"""A preconditioner for the theta equation that splits it into differential and algebraic rows.

    ⎡ D  C ⎤               ⎡ D  0 ⎤
    ⎣ B  K ⎦  is taken as  ⎣ B  K ⎦

D advances the differential unknowns with the algebraic ones frozen, by an incomplete
factorization or by multigrid. The model's `ConstraintSolver` then makes the algebraic ones follow.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .coarsening import interpolations, is_in_slabs
from .contract import ConstraintSolver, Model

_COARSEST = 5000
"""A block D with more rows than this gets multigrid, whose coarsest grid has no more."""

_INNER = "fieldsplit_differential_"
_DEFAULTS = {
    "sub_pc_factor_levels": "1",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_factor_levels": "1",
}


@dataclass(frozen=True)
class _Constraints:
    """K⁻¹ as one of PETSc's preconditioners."""

    solver: ConstraintSolver
    scale: float
    transposed: bool

    def apply(self, _: PETSc.PC, right_side: PETSc.Vec, out: PETSc.Vec) -> None:
        self.solver(right_side.array_r, out.array, self.transposed)
        out.scale(1 / self.scale)


class Split:
    """What all split solvers of a model's theta equation share. Every call is collective.

    Args:
        differential: True in this rank's differential rows.
        scale: K over the same block of the Jacobian.
        transposed: Whether the solvers are for the transposed equation.
    """

    def __init__(
        self,
        model: Model,
        solver: ConstraintSolver,
        differential: np.ndarray,
        scale: float,
        transposed: bool,
    ) -> None:
        self._constraints = _Constraints(solver, scale, transposed)
        comm, count = model.comm, len(differential)
        first = comm.scan(count) - count
        rows = np.arange(first, first + count, dtype=PETSc.IntType)
        self._blocks = [
            (name, PETSc.IS().createGeneral(rows[chosen], comm=comm))
            for name, chosen in (("differential", differential), ("algebraic", ~differential))
        ]
        self._levels: list[PETSc.Mat] = []
        kind = "bjacobi"
        if self._blocks[0][1].getSize() > _COARSEST:
            cells = differential.reshape(-1, model.dm.getDof())
            fields = comm.bcast(cells[0])
            if is_in_slabs(model.dm) and all(comm.allgather(bool((cells == fields).all()))):
                kind, self._levels = "mg", interpolations(model.dm, int(fields.sum()), _COARSEST)
            else:
                kind = "gamg"
        defaults = {"pc_type": kind} | ({} if kind == "gamg" else _DEFAULTS)
        self.options = {_INNER + name: value for name, value in defaults.items()}

    def attach(self, ksp: PETSc.KSP) -> Callable[[], None]:
        """Make this the preconditioner of `ksp`. Call the result before destroying that."""
        pc = ksp.getPC()
        pc.setType(PETSc.PC.Type.FIELDSPLIT)
        pc.setFieldSplitIS(*self._blocks)
        differential, algebraic = (inner.getPC() for inner in pc.getFieldSplitSubKSP())
        if self._levels:
            differential.setType(PETSc.PC.Type.MG)
            differential.setMGLevels(len(self._levels) + 1)
            for level, matrix in enumerate(self._levels, 1):
                differential.setMGInterpolation(level, matrix)
        algebraic.setType(PETSc.PC.Type.PYTHON)
        algebraic.setPythonContext(self._constraints)
        # PETSc may free a dropped solver after Python has ended, and must not call back then.
        guard = weakref.finalize(ksp, _leave_python, algebraic)

        def detach() -> None:
            guard.detach()
            algebraic.destroy()

        return detach


def _leave_python(pc: PETSc.PC) -> None:
    """Not collective."""
    if pc.getType() == PETSc.PC.Type.PYTHON:
        pc.setType(PETSc.PC.Type.NONE)
