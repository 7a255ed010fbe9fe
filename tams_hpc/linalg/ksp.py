"""PETSc's Krylov solver, on one preconditioner."""

import shlex
from collections.abc import Callable

from petsc4py import PETSc

from ..errors import SolverError
from .preconditioners import Direct, Preconditioner

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)
}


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
        self, comm: PETSc.Comm, prefix: str, preconditioner: Preconditioner | None = None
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

    def factor(self, matrix: PETSc.Mat) -> None:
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

    def solve(
        self, right_side: PETSc.Vec, out: PETSc.Vec, tolerance: float, from_out: bool = False
    ) -> None:
        """Solve to this relative residual, starting from zero or `from_out`."""
        if not self._has_own_tolerance:
            self.ksp.setTolerances(rtol=tolerance)
        self.ksp.setInitialGuessNonzero(from_out and self.ksp.getType() != PETSc.KSP.Type.PREONLY)
        self._call(self.ksp.solve, right_side, out)
        reason, self.iterations = self.ksp.getConvergedReason(), self.ksp.getIterationNumber()
        if reason < 0:
            raise SolverError(f"the linear solver stopped with {_REASONS.get(reason, reason)}")

    def precondition(self, right_side: PETSc.Vec, out: PETSc.Vec) -> None:
        self._call(self.ksp.getPC().apply, right_side, out)

    def destroy(self) -> None:
        self._detach()
        self.ksp.destroy()

    @staticmethod
    def _call(routine: Callable[..., None], *vectors: PETSc.Vec) -> None:
        try:
            routine(*vectors)
        except PETSc.Error as error:
            if error.__cause__ is None:
                raise
            raise error.__cause__ from None  # newer versions wrap what a model's solver raises


def _flexible_gmres(comm: PETSc.Comm, prefix: str) -> PETSc.KSP:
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
