"""A preconditioner for σM - J that splits it into differential and algebraic rows.

    ⎡ D  C ⎤               ⎡ D  0 ⎤
    ⎣ B  K ⎦  is taken as  ⎣ B  K ⎦

D advances the differential unknowns with the algebraic ones frozen, by an incomplete
factorization or by multigrid. The model's `ConstraintSolver` then makes the algebraic ones follow.
Dropping C suits algebraic unknowns that act back only weakly, or only on a few large patterns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..bindings import DMDA, Comm, Mat, PETSc, Vec
from ..model.contract import ConstraintSolver, Model
from ..model.partition import Partition
from .ksp import LONG_RECURRENCE, Parts, Preconditioner, in_python

_WEAK = 6.0
"""An axis is not halved while another couples the cells more strongly by this factor.

The smoother leaves errors that are rough along a weak axis, and a coarse grid has to hold them. In
an ocean that axis is depth, and keeping all its levels halves the iterations.
"""


class Transfer(NamedTuple):
    """The transfer between a grid and the next coarser one.

    Restriction sums over cells. The transposed interpolation would double the coarse stencils.
    """

    interpolation: Mat
    restriction: Mat


def couplings(dm: DMDA, matrix: Mat, chosen: np.ndarray) -> np.ndarray:
    """The mean share of each axis in the diffusion among the `chosen` unknowns. Collective.

    Flipping the sign of every other cell along an axis changes a row's sum by twice its entries
    for the neighbours on that axis. Centred advection cancels between the two.

    Args:
        chosen: True for the unknowns of this rank that count.
    """
    vector, image = matrix.createVecs()

    def row_sums(signs: np.ndarray) -> np.ndarray:
        vector.array[:] = pattern = chosen * np.repeat(signs, dm.getDof())
        matrix.mult(vector, image)
        return np.asarray((pattern * image.array_r)[chosen])

    cells = np.mgrid[Partition.of(dm).box(dm.comm.rank)]
    plain = row_sums(np.ones(cells[0].size))
    strengths = np.abs([row_sums(1 - 2 * (along % 2)) - plain for along in cells])
    vector.destroy()
    image.destroy()
    with np.errstate(all="ignore"):
        shares = np.nansum(strengths / strengths.sum(axis=0), axis=1)
    return np.asarray(dm.comm.tompi4py().allreduce(shares))


def grids(dm: DMDA, fields: int, coarsest: int, strengths: np.ndarray) -> list[Partition]:
    """The grid of `dm`, and one or more coarser ones, until at most `coarsest` unknowns are left.

    Args:
        strengths: The `couplings` on the finest grid.
    """
    found = [Partition.of(dm)]
    while len(found) == 1 or fields * prod(found[-1].shape) > max(coarsest, fields):
        strengths = strengths * (np.array(found[-1].shape) > 1)
        is_strong = _WEAK * strengths >= strengths.max()
        found.append(found[-1].halved(is_strong.tolist()))
        strengths = np.where(is_strong, strengths / 4, strengths)
    return found


def transfers(partitions: Sequence[Partition], fields: int, comm: Comm) -> list[Transfer]:
    """The transfers between `grids` with so many `fields`, coarsest first. Collective."""
    found = []
    for fine, coarse in pairwise(partitions):
        sums = _interpolation(_constant, fine, coarse, fields, comm).transpose()
        found.append(Transfer(_interpolation(_linear, fine, coarse, fields, comm), sums))
    return found[::-1]


def _interpolation(
    along_axis: Callable[[int, bool], scipy.sparse.csr_matrix],
    fine: Partition,
    coarse: Partition,
    fields: int,
    comm: Comm,
) -> Mat:
    """The interpolation to the grid `fine`, from one that is halved along some axes."""
    axes = zip(fine.shape, coarse.shape, fine.periodic, fine.box(comm.rank), strict=True)
    factors = [
        (along_axis(cells, wraps) if fewer < cells else scipy.sparse.eye(cells).tocsr())[mine]
        for cells, fewer, wraps, mine in axes
    ]
    cells = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), factors)
    cells.indices[:] = coarse.numbers(np.unravel_index(cells.indices, coarse.shape))
    local = scipy.sparse.kron(cells, scipy.sparse.identity(fields), format="csr").sorted_indices()
    columns = fields * prod(part.stop - part.start for part in coarse.box(comm.rank))
    sizes = (local.shape[0], None), (columns, local.shape[1])
    rows = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)


def _constant(cells: int, wraps: bool) -> scipy.sparse.csr_matrix:
    fine = np.arange(cells)
    return scipy.sparse.csr_matrix((np.ones(cells), (fine, fine // 2)))


def _linear(cells: int, wraps: bool) -> scipy.sparse.csr_matrix:
    """Linear between the centres of pairs of cells, and constant toward any walls."""
    fine, pairs = np.arange(cells), (cells + 1) // 2
    beside = fine // 2 + 2 * (fine % 2) - 1
    beside = beside % pairs if wraps else np.clip(beside, 0, pairs - 1)
    places = np.tile(fine, 2), np.concatenate([fine // 2, beside])
    return scipy.sparse.csr_matrix((np.repeat([0.75, 0.25], cells), places))


_MOST_ON_ONE_GRID = 20_000
"""The most rows of a block D that a time step solves without multigrid. Elsewhere all get it."""
_COARSEST = 5000
"""The most rows on the coarsest grid, which is solved by LU."""
_OVERLAP = 12
"""The most cells by which a rank's incomplete factorization reaches into its neighbours'."""
_LIGHT_SMOOTHER = {"pc_type": "bjacobi", "sub_pc_factor_levels": "0"}
"""The smoother of time steps in three dimensions, where fill and overlap save no iteration.

Their coarsest grid is a quarter as large, too, since every rank solves all of it.
"""

_INNER = "fieldsplit_differential_"


@dataclass
class _Constraints:
    """K⁻¹ as one of PETSc's preconditioners."""

    solver: ConstraintSolver
    transposed: bool
    scale: float = 1.0

    def apply(self, _: PETSc.PC, right_side: Vec, out: Vec) -> None:
        self.solver(right_side.array_r, out.array, self.transposed)
        out.scale(1 / self.scale)


class Split(Preconditioner):
    """The field split of a model's matrices, for one solver at a time. Every call is collective.

    Args:
        differential: True in this rank's differential rows, and in those on land.
        for_steps: Whether σ is as large as that of a time step.
        transposed: Whether the solvers are for the transposed equation.
    """

    is_models_own = True

    def __init__(
        self,
        model: Model,
        solver: ConstraintSolver,
        differential: np.ndarray,
        for_steps: bool,
        transposed: bool,
    ) -> None:
        self._constraints = _Constraints(solver, transposed)
        self._for_steps, self._is_light = for_steps, for_steps and model.dm.getDim() == 3
        comm, count = model.comm, len(differential)
        first = comm.scan(count) - count
        rows = np.arange(first, first + count, dtype=PETSc.IntType)
        self._blocks = [
            (name, PETSc.IS().createGeneral(rows[chosen], comm=comm))
            for name, chosen in (("differential", differential), ("algebraic", ~differential))
        ]
        self._dm, cells = model.dm, differential.reshape(-1, model.dm.getDof())
        self._fields = comm.bcast(cells[0])
        self._differential = differential
        self._shapes: list[tuple[int, ...]] = []  # of the grids of multigrid
        self._transfers: list[Transfer] = []
        self._can_coarsen = all(comm.allgather(bool((cells == self._fields).all())))

    def defaults(self, given: PETSc.Options, matrix: Mat) -> dict[str, str]:
        ilu, kind = _incomplete_lu(self._dm), self._kind(given)
        options = ilu | {"pc_type": kind}
        if kind == "mg":
            # One pass from the coarsest grid up, with a strong smoother, reads the least memory.
            smoother = {"ksp_type": "richardson", "ksp_max_it": "1", **ilu}
            if self._is_light:
                smoother |= _LIGHT_SMOOTHER
            options |= {"pc_mg_type": "kaskade", "pc_mg_galerkin": "both"}
            options |= {f"mg_levels_{name}": value for name, value in smoother.items()}
        outer = {} if self._for_steps else LONG_RECURRENCE
        return outer | {_INNER + name: value for name, value in options.items()}

    def has_memory(self, given: PETSc.Options) -> bool:
        others = (name for name in given.getAll() if name != _INNER + "pc_type")
        is_tuned = any(name.startswith(("ksp_", "pc_", "fieldsplit_")) for name in others)
        return is_tuned or self._kind(given) not in ("bjacobi", "asm", "mg")

    def adapt(self, given: PETSc.Options, matrix: Mat) -> bool:
        if not self._can_coarsen or self._kind(given) != "mg":
            return False
        fields, strengths = int(self._fields.sum()), couplings(self._dm, matrix, self._differential)
        partitions = grids(self._dm, fields, _COARSEST // (4 if self._is_light else 1), strengths)
        if (shapes := [each.shape for each in partitions]) == self._shapes:
            return False
        self._shapes, self._transfers = shapes, transfers(partitions, fields, self._dm.comm)
        return True

    def set_up(self, ksp: PETSc.KSP) -> None:
        for inner in ksp.getPC().getFieldSplitSubKSP():
            inner.setUp()

    def take(self, parts: Parts) -> None:
        self._constraints.scale = -parts.weight

    def _kind(self, given: PETSc.Options) -> str:
        """PETSc's name for the preconditioner of D."""
        kind = "mg" if self._can_coarsen else "gamg"
        if self._for_steps and self._blocks[0][1].getSize() <= _MOST_ON_ONE_GRID:
            kind = _incomplete_lu(self._dm)["pc_type"]
        return str(given.getString(_INNER + "pc_type", kind))

    def attach(self, ksp: PETSc.KSP, options: PETSc.Options) -> Callable[[], None]:
        pc = ksp.getPC()
        pc.setType(PETSc.PC.Type.FIELDSPLIT)
        pc.setFieldSplitIS(*self._blocks)
        differential, algebraic = (inner.getPC() for inner in pc.getFieldSplitSubKSP())
        if self._can_coarsen and options.getString(_INNER + "pc_type") == "mg":
            differential.setType(PETSc.PC.Type.MG)
            differential.setMGLevels(len(self._transfers) + 1)
            for level, transfer in enumerate(self._transfers, 1):
                differential.setMGInterpolation(level, transfer.interpolation)
                differential.setMGRestriction(level, transfer.restriction)
        return in_python(ksp, algebraic, self._constraints)


def _incomplete_lu(dm: DMDA) -> dict[str, str]:
    """The options of one factorization on each rank."""
    options = {"pc_type": "bjacobi", "sub_pc_factor_levels": "4" if dm.getDim() < 3 else "1"}
    if dm.comm.size > 1:
        # With no overlap, two ranks take three times the iterations of one.
        parts = zip(dm.getSizes(), dm.getProcSizes(), strict=True)
        thinnest = min(cells // ranks for cells, ranks in parts if ranks > 1)
        options |= {"pc_type": "asm", "pc_asm_overlap": str(min(_OVERLAP, (thinnest + 1) // 2))}
    return options
