"""The checks of an installation, and the list of checks that `tams doctor` shows."""

import numpy as np

from ..bindings import Comm, PETSc, is_installed, library_versions, missing_bindings, start_petsc
from ..config.settings import Settings
from ..errors import TamsError
from ..farm.launcher import launcher
from ..linalg.ksp import LinearSolver
from ..linalg.linear import largest
from ..model.grid import Grid, Term
from ..problem.problem import Check
from ..stepping.noise import Noise


class Checkup:
    """The `checks` of the installation and of any model. Constructing it is collective.

    Attributes:
        exit_status: 1 for a fault of the installation, else 2 for one of the model, else 0.
    """

    def __init__(self, world: Comm, settings: Settings | None) -> None:
        machine = check_installation(world, settings is None or settings.model.kind.needs_petsc)
        model = [] if settings is None else settings.model.kind.checks(settings, world)
        self.checks = machine + model
        self.passed = all(check.passed for check in self.checks)
        self.exit_status = 0 if self.passed else 2 if all(c.passed for c in machine) else 1

    def __repr__(self) -> str:
        return "\n".join(
            f"{'ok' if each.passed else 'FAILED':<8}{each.name:<22}{each.detail}"
            for each in self.checks
        )


def check_installation(world: Comm, with_petsc: bool = True) -> list[Check]:
    """Whether the libraries, MPI, Numba and, if asked, PETSc's solver work. Collective."""
    checks = [_libraries(with_petsc), _launch(world)]
    if with_petsc and checks[0].passed:
        checks += [_scalars(), _solver(world)]
    return [*checks, _compiler()]


def _libraries(with_petsc: bool) -> Check:
    if with_petsc and (lack := missing_bindings()):
        return Check("libraries", False, lack)
    try:
        versions = library_versions()
        if with_petsc:
            start_petsc()
    except ImportError as error:
        return Check("libraries", False, f"{error}; see docs/install.md")
    return Check("libraries", True, ", ".join(f"{name} {v}" for name, v in versions.items()))


def _launch(world: Comm) -> Check:
    """A rank that sees no other gets here only if the user asked for one rank."""
    started = launcher()
    if started is not None and world.size > 1 and (started.size or 0) > world.size:
        cause = "the launcher belongs to another MPI than mpi4py, or srun needs another --mpi"
        seen = f"{started.size} ranks started, but each sees {world.size}"
        return Check("MPI", False, f"{seen}: {cause}")
    if not is_installed("mpi4py"):
        return Check("MPI", True, "there is no mpi4py, so a run has one core")
    return Check("MPI", True, f"{world.size} ranks see each other")


def _compiler() -> Check:
    """Compiled noise against NumPy's generator, which starts one block further on."""
    bits = np.random.Philox(key=np.array([1, 2], np.uint64)).random_raw(2)
    first, second = ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
    expected = np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)
    error = abs(Noise(1, 2, 0).normals(0, 4, 1)[0] - expected)
    return Check("Numba", bool(error < 1e-12), f"compiled noise is within {error:.0e} of NumPy's")


def _scalars() -> Check:
    kind = np.dtype(PETSc.ScalarType)
    return Check("PETSc's numbers", kind == np.float64, f"{kind}; float64 is needed")


def _solver(world: Comm) -> Check:
    """Solve a small system on all ranks, and compare with the solution that it was made from."""
    grid = Grid(world, (8 * world.size,), ("u",))
    matrix = grid.matrix(
        Term("u", "u", (shift,), weight) for shift, weight in ((-1, -1), (0, 2), (1, -1))
    )
    exact, found = grid.vector(u=np.cos(grid.index("u"))), grid.vector()
    solver = LinearSolver(world, "")
    try:
        solver.factor(matrix)
        solver.solve(matrix * exact, found, 1e-12)
    except (TamsError, PETSc.Error) as error:
        return Check("linear solver", False, str(error))
    error_size = largest(found - exact)
    mumps = (
        "with MUMPS"
        if PETSc.Sys.hasExternalPackage("mumps")
        else "no MUMPS, so LU is not distributed"
    )
    return Check("linear solver", error_size < 1e-6, f"error {error_size:.0e}; {mumps}")
