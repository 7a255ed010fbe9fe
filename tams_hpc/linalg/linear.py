"""Linear solves with a model's matrices."""

from collections.abc import Callable
from itertools import chain

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..compiling.jit import largest_entry
from ..errors import InputError, SolverError
from ..model.contract import Model
from .split import Split

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
}


class LinearSolver:
    """A KSP that raises when it fails. Every call is collective over `comm`.

    The default is flexible GMRES on a sparse LU factorization. That costs one application of the
    factors and, unlike a bare LU solve, checks the true residual. PETSc's options override it.

    Args:
        prefix: The prefix of this solver's PETSc options.
        tolerance: The default relative residual.
        many_solves: Whether one factorization serves so many solves that their cost matters most.
        split: A preconditioner to use in place of LU, unless the options ask for one.

    Attributes:
        has_memory: Whether solves after `factor` may depend on earlier matrices, as they do when
            a factorization keeps its pivots, or algebraic multigrid its coarse grids.
    """

    def __init__(
        self,
        comm: PETSc.Comm,
        prefix: str,
        tolerance: float,
        many_solves: bool = False,
        split: Split | None = None,
    ) -> None:
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix or None)
        self.ksp.setType(PETSc.KSP.Type.FGMRES)
        self.ksp.setTolerances(rtol=tolerance, max_it=300)
        self._options = PETSc.Options(prefix or None)
        self._many_solves = many_solves
        self._configured = False
        self._detach: Callable[[], None] = lambda: None
        is_chosen = any(map(self._options.hasName, ("pc_type", "pc_factor_mat_solver_type")))
        self._split = None if is_chosen else split
        self.has_memory = self._split is None or self._split.has_memory(self._options)

    def factor(self, matrix: PETSc.Mat) -> None:
        """Solve with `matrix` from now on, and rebuild the preconditioner."""
        # PETSc reads the options of inner solvers only during set-up, so ours stay in until then.
        if self._split is not None:
            defaults = self._split.defaults(self._options)
        else:
            defaults = {} if self._options.hasName("pc_type") else _lu(matrix, self._many_solves)
        added = [name for name in defaults if not self._options.hasName(name)]
        for name in added:
            self._options[name] = defaults[name]
        try:
            self.ksp.setOperators(matrix)
            if not self._configured:
                if self._split is not None:
                    self._detach = self._split.attach(self.ksp, self._options)
                self.ksp.setFromOptions()
                self._configured = True
            self.ksp.setUp()
            if self._split is not None:
                for inner in self.ksp.getPC().getFieldSplitSubKSP():
                    inner.setUp()
        finally:
            for name in added:
                self._options.delValue(name)

    def solve(self, right_side: PETSc.Vec, out: PETSc.Vec) -> None:
        try:
            self.ksp.solve(right_side, out)
        except PETSc.Error as error:
            if error.__cause__ is None:
                raise
            raise error.__cause__ from None  # newer versions wrap what a model's solver raises
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise SolverError(f"the linear solver stopped with {_REASONS.get(reason, reason)}")

    def destroy(self) -> None:
        self._detach()
        self.ksp.destroy()


def _lu(matrix: PETSc.Mat, many_solves: bool) -> dict[str, str]:
    """The options of the best LU factorization that this PETSc has."""
    comm = matrix.comm
    small = comm.size == 1 and matrix.size[0] <= 20_000
    if small and many_solves and PETSc.Sys.hasExternalPackage("suitesparse"):
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "klu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_7": "0",  # an ordering with no randomness in it
            "mat_mumps_icntl_14": "100",  # room for the pivoting that algebraic equations cause
            "mat_mumps_icntl_20": "0",  # MPICH can hang on distributed right-hand sides
        }
    # PETSc's own LU is serial and does not pivot; GMRES makes up for the shifted zero pivots.
    inner = "redundant_" if comm.size > 1 else ""
    return {
        "pc_type": "redundant" if inner else "lu",
        f"{inner}pc_factor_mat_ordering_type": "rcm",
        f"{inner}pc_factor_shift_type": "inblocks",
        f"{inner}pc_factor_shift_amount": "1e-8",
    }


def split_of(model: Model, step: float, transposed: bool = False) -> Split | None:
    """The field split of M - Δt Θ J or its transpose, if the model offers one. Collective."""
    solver = model.constraint_solver()
    if solver is None:
        return None
    differential = differential_rows(model.mass()).array_r != 0
    if len(set(chain(*model.comm.allgather(np.unique(differential))))) < 2:
        raise InputError(
            "the model has a constraint_solver, so mass() must mark some rows as algebraic, with "
            "zeros, and leave others differential"
        )
    return Split(model, solver, differential, -step, transposed)


def differential_rows(mass: PETSc.Mat) -> PETSc.Vec:
    """One where M has an entry that is not zero, and zero in the algebraic rows. Collective."""
    starts, _, values = mass.getValuesCSR()
    entries_so_far = np.concatenate([[0], np.cumsum(values != 0)])
    rows = mass.createVecLeft()
    rows.array[:] = np.diff(entries_so_far[starts]) > 0
    return rows


def local_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_matrix:
    """A copy of this rank's rows."""
    try:
        starts, columns, values = matrix.getValuesCSR()
    except PETSc.Error:  # a matrix that is only an operator
        starts, columns, values = matrix.convert("aij", PETSc.Mat()).getValuesCSR()
    return scipy.sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def typical_rate(model: Model, jacobian: PETSc.Mat) -> float:
    """The size of J over that of M; one if the model's unit of time is ordinary. Collective."""
    if model.is_order_one:
        return 1.0
    kind = PETSc.NormType.INFINITY
    rate = float(jacobian.norm(kind) / (model.mass().norm(kind) or 1.0))
    return rate if 0 < rate < 1e-3 or 1e6 < rate < np.inf else 1.0


def residual(model: Model, state: PETSc.Vec) -> PETSc.Vec:
    """F(state) as a new vector. Collective."""
    out = state.duplicate()
    model.residual(state, out)
    return out


def largest(vector: PETSc.Vec) -> float:
    """The largest magnitude in `vector`, or infinity if an entry is not finite. Collective."""
    return largest_over(vector.comm.tompi4py(), largest_entry(vector.array_r))


def largest_of(*vectors: PETSc.Vec) -> list[float]:
    """`largest` of each vector, in one reduction. Collective."""
    sizes = np.array([largest_entry(vector.array_r) for vector in vectors])
    if vectors[0].comm.size > 1:
        vectors[0].comm.tompi4py().Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    return list(sizes.tolist())


def largest_over(comm: MPI.Comm, value: float) -> float:
    """The largest of the ranks' values. None may be NaN, which MPI's maximum can drop."""
    if comm.size == 1:
        return value
    values = np.array([value])
    comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return float(values[0])
