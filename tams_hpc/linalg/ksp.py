"""PETSc's Krylov solver, and the preconditioners that need nothing but a matrix."""

from __future__ import annotations

import shlex
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..bindings import Comm, Mat, PETSc, Vec
from ..errors import SolverError

LONG_RECURRENCE = {"ksp_gmres_restart": "100", "ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
"""Options for long solves. A restart would forget the few slow modes that GMRES has found."""

_BLOCK = 5000
"""The rough number of a rank's unknowns that `Schwarz` factors together."""


Approximation = Callable[[], Mat | None] | None
"""Gives the model's `preconditioning_matrix` at the state of a Jacobian, if the model is known."""


class Parts(NamedTuple):
    """The `matrix` shift·M - weight·Θ J plus the `pins`, and what it is made of.

    Θ is `theta` in the differential rows, and one in the others.
    """

    matrix: Mat
    mass: Mat
    shift: float
    weight: float
    theta: float
    pins: Sequence[Vec]
    approximate: Approximation


class Preconditioner:
    """How to set up a KSP's preconditioner. This base leaves it to the user's options.

    Attributes:
        is_exact: Whether it is a factorization of the whole matrix.
        is_models_own: Whether it rests on a solver or a matrix that the model gives for it.
        applies_transposed: Whether it serves a transposed solver with no transposed copy.
        tolerance: The relative residual that the present solve is to reach.
        step_tolerance: That with which a time step takes least time. On fine grids, one pass of
            the field split reaches the default.
        failure: Why it has just given values that are not finite, if it knows.
    """

    is_exact = is_models_own = applies_transposed = False
    tolerance, step_tolerance, failure = 1e-2, 2e-2, ""

    def defaults(self, given: PETSc.Options, matrix: Mat) -> dict[str, str]:
        """PETSc's options, to go with those that the user has `given`."""
        return {}

    def suits(self, matrix: Mat) -> bool:
        """Whether it can be built from this matrix at all. Collective."""
        return True

    def has_memory(self, given: PETSc.Options) -> bool:
        """Whether it may keep anything of earlier matrices but their pattern."""
        return True

    def adapt(self, given: PETSc.Options, matrix: Mat) -> bool:
        """Prepare for this matrix, and say if that needs a KSP set up anew. Collective."""
        return False

    def attach(self, ksp: PETSc.KSP, options: PETSc.Options) -> Callable[[], None]:
        """Do to `ksp` what options cannot. Call the result before destroying that."""
        return lambda: None

    def set_up(self, ksp: PETSc.KSP) -> None:
        """Set up the inner solvers that PETSc would leave until the first solve."""

    def take(self, parts: Parts) -> None:
        """Note that the solver has a new matrix."""

    def forget(self) -> None:
        """Drop what it has kept from earlier matrices, apart from what `has_memory` tells of."""


@dataclass
class Direct(Preconditioner):
    """The best LU factorization that this PETSc has.

    Args:
        many_solves: Whether one factorization serves so many solves that their cost matters most.
    """

    many_solves: bool = False
    is_exact = True

    def defaults(self, given: PETSc.Options, matrix: Mat) -> dict[str, str]:
        comm = matrix.comm
        small = comm.size == 1 and matrix.size[0] <= 20_000
        if small and self.many_solves and has_package("suitesparse"):
            return {"pc_type": "lu", "pc_factor_mat_solver_type": "klu"}
        if has_package("mumps"):
            return {
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_7": "0",  # an ordering with no randomness in it
                "mat_mumps_icntl_14": "100",  # room for the pivoting that algebraic equations cause
                "mat_mumps_icntl_20": "0",  # MPICH can hang on distributed right-hand sides
            }
        inner = "redundant_" if comm.size > 1 else ""
        return {"pc_type": "redundant" if inner else "lu"} | _own_lu(inner)


class Algebraic(Preconditioner):
    """Smoothed aggregation, which every PETSc has, with a smoother that needs no symmetry."""

    def defaults(self, given: PETSc.Options, matrix: Mat) -> dict[str, str]:
        return LONG_RECURRENCE | {
            "pc_type": "gamg",
            "pc_gamg_coarse_eq_limit": "1000",  # enough to resolve the modes that are unstable
            "pc_gamg_esteig_ksp_type": "gmres",
            "pc_gamg_threshold": "0.005",
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": "1",
            "mg_levels_pc_type": "bjacobi",
        }

    def suits(self, matrix: Mat) -> bool:
        return bool(abs(matrix.getDiagonal()).min()[1] > 0)


class Schwarz(Preconditioner):
    """LU on overlapping blocks of a fixed size. It takes any matrix, but has no coarse grid."""

    def defaults(self, given: PETSc.Options, matrix: Mat) -> dict[str, str]:
        blocks = max(matrix.size[0] // (_BLOCK * matrix.comm.size), 1) * matrix.comm.size
        options = {"pc_type": "asm", "pc_asm_blocks": str(blocks), "pc_asm_overlap": "2"}
        return LONG_RECURRENCE | options | {"sub_pc_type": "lu"} | _own_lu("sub_")

    def set_up(self, ksp: PETSc.KSP) -> None:
        ksp.setUpOnBlocks()


def in_python(owner: PETSc.KSP, pc: PETSc.PC, context: object) -> Callable[[], None]:
    """Have `pc` call the `apply` of `context`. Call the result before destroying the `owner`."""
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(context)
    # PETSc may free a dropped solver after Python has ended, and must not call back then.
    guard = weakref.finalize(owner, _leave_python, pc)

    def detach() -> None:
        guard.detach()
        pc.destroy()

    return detach


def _leave_python(pc: PETSc.PC) -> None:
    """Drop the Python object of a preconditioner. Not collective."""
    if pc.getType() == PETSc.PC.Type.PYTHON:
        pc.setType(PETSc.PC.Type.NONE)


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def _own_lu(prefix: str) -> dict[str, str]:
    """PETSc's own LU is serial and does not pivot; GMRES makes up for the shifted zero pivots."""
    options = {"mat_ordering_type": "rcm", "shift_type": "inblocks", "shift_amount": "1e-8"}
    return {f"{prefix}pc_factor_{name}": value for name, value in options.items()}


class LinearSolver:
    """Flexible GMRES that raises when it fails. Every call is collective over `comm`.

    On a sparse LU factorization it costs one application of the factors and, unlike a bare LU
    solve, checks the true residual. PETSc's options override all that is set here.

    Args:
        prefix: The prefix of this solver's PETSc options.
        preconditioner: By default, LU.

    Attributes:
        has_memory: Whether solves after `factor` may depend on earlier matrices, as they do when
            a factorization keeps its pivots, or algebraic multigrid its coarse grids.
        iterations: Those of the last solve.
    """

    def __init__(
        self, comm: Comm, prefix: str, preconditioner: Preconditioner | None = None
    ) -> None:
        self.ksp, self._prefix = _flexible_gmres(comm, prefix), prefix
        self._options = options = PETSc.Options(prefix or None)
        self.preconditioner = preconditioner or Direct()
        if options.hasName("pc_type"):
            self.preconditioner = Preconditioner()
        elif options.hasName("pc_factor_mat_solver_type"):
            self.preconditioner = Direct()
        self._is_configured, self._has_own_tolerance = False, options.hasName("ksp_rtol")
        self._detach: Callable[[], None] = lambda: None
        self.has_memory, self.iterations = self.preconditioner.has_memory(options), 0

    def factor(self, matrix: Mat) -> None:
        """Solve with `matrix` from now on, and rebuild the preconditioner."""
        if self.preconditioner.adapt(self._options, matrix) and self._is_configured:
            self.destroy()
            self.ksp, self._is_configured = _flexible_gmres(matrix.comm, self._prefix), False
        # PETSc reads the options of inner solvers only during set-up, so ours stay in until then.
        defaults = self.preconditioner.defaults(self._options, matrix)
        added = [name for name in defaults if not self._options.hasName(name)]
        for name in added:
            self._options[name] = defaults[name]
        try:
            self.ksp.setOperators(matrix)
            if not self._is_configured:
                self._detach = self.preconditioner.attach(self.ksp, self._options)
                self.ksp.setFromOptions()
                self._is_configured = True
            self.ksp.setUp()
            self.preconditioner.set_up(self.ksp)
        finally:
            for name in added:
                self._options.delValue(name)

    def solve(self, right_side: Vec, out: Vec, tolerance: float, from_out: bool = False) -> None:
        """Solve to this relative residual, starting from zero or `from_out`."""
        self.preconditioner.tolerance, self.preconditioner.failure = tolerance, ""
        if not self._has_own_tolerance:
            self.ksp.setTolerances(rtol=tolerance)
        self.ksp.setInitialGuessNonzero(from_out and self.ksp.getType() != PETSc.KSP.Type.PREONLY)
        self._call(self.ksp.solve, right_side, out)
        reason, self.iterations = self.ksp.getConvergedReason(), self.ksp.getIterationNumber()
        if self.preconditioner.failure:
            raise SolverError(self.preconditioner.failure)
        if reason < 0:
            names = (
                name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason
            )
            raise SolverError(f"the linear solver stopped with {next(names, reason)}")

    def precondition(self, right_side: Vec, out: Vec) -> None:
        self._call(self.ksp.getPC().apply, right_side, out)

    def destroy(self) -> None:
        self._detach()
        self.ksp.destroy()

    @staticmethod
    def _call(routine: Callable[..., None], *vectors: Vec) -> None:
        try:
            routine(*vectors)
        except PETSc.Error as error:
            if error.__cause__ is None:
                raise
            raise error.__cause__ from None  # newer versions wrap what a model's solver raises


def _flexible_gmres(comm: Comm, prefix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix or None)
    ksp.setType(PETSc.KSP.Type.FGMRES)
    ksp.setTolerances(max_it=300)
    return ksp


def given_options() -> str:
    """PETSc's options, from the command line, the environment or a file, as a shell takes them."""
    options = PETSc.Options().getAll()
    options.pop("no_signal_handler", None)  # the command's own
    return shlex.join(
        word for name in sorted(options) for word in (f"-{name}", options[name]) if word
    )
