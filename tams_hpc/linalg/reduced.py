"""A preconditioner for σM - J that is built on the model's own `preconditioning_matrix`.

    ⎡ D  C ⎤ ⎡ y ⎤   ⎡ r ⎤
    ⎣ B  K ⎦ ⎣ z ⎦ = ⎣ s ⎦    comes down to    (D - C K⁻¹ B) y = r - C K⁻¹ s

Here y are the differential unknowns, and the model's `ConstraintSolver` applies K⁻¹. GMRES solves
that reduced equation, on vectors that hold neither the algebraic unknowns nor the land. The model's
matrix stands for D - C K⁻¹ B in its preconditioner, which has two levels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bindings import Mat, PETSc, Vec
from ..errors import InputError, SolverError
from ..model.contract import ConstraintSolver, Model, diagonal_matrix
from .gmres import Gmres
from .ksp import Parts, Preconditioner, in_python
from .linear import differential_rows
from .two_level import Levels, TwoLevel

_MOST_ITERATIONS = 480
_SLOW = 25
"""Old factors are given up once a solve needs more iterations than this for each digit."""
_WORTH_BUILDING = 400
"""Outside time steps, they are also given up after so many iterations in all."""
_OTHER_SHIFT = 3.0
"""Old factors are given up at once if the shift or the step has changed by this factor."""


class Reduction:
    """The reduced equation of one matrix at a time, or of its transpose. Every call is collective.

    Args:
        constrained: True in this rank's algebraic rows, but for those on land.

    Attributes:
        differential, constrained: The places of y and of z in this rank's part of a whole vector.
    """

    def __init__(
        self,
        model: Model,
        solver: ConstraintSolver | None,
        constrained: np.ndarray,
        transposed: bool,
    ) -> None:
        self._solver, self.transposed, comm = solver, transposed, model.comm
        rows = differential_rows(model.mass())
        self.differential, self.constrained = (
            np.flatnonzero(rows.array_r),
            np.flatnonzero(constrained),
        )
        y, z = (
            PETSc.IS().createGeneral((rows.owner_range[0] + each).astype(PETSc.IntType), comm)
            for each in (self.differential, self.constrained)
        )
        self._places = [(y, y), (z, y), (y, z)][: 1 if solver is None else 3]
        self._blocks: list[Mat | None] = [None] * len(self._places)  # D, B and C
        self._y, self._image, self._s, self._z = (
            PETSc.Vec().createMPI(each.getSizes(), comm=comm) for each in (y, y, z, z)
        )
        self._scale = 1.0

    def take(self, parts: Parts) -> None:
        pairs = zip(self._places, self._blocks, strict=True)
        self._blocks = [parts.matrix.createSubMatrix(*place, old) for place, old in pairs]
        self._scale = -1 / parts.weight

    def right_side(self, whole: Vec) -> np.ndarray:
        """r - C K⁻¹ s."""
        self._image.setArray(whole.array_r[self.differential])
        if self._solver is not None:
            self._s.setArray(whole.array_r[self.constrained])
            self._subtract_response()
        return np.array(self._image.array_r)

    def apply(self, vector: np.ndarray, out: np.ndarray) -> None:
        """The product with D - C K⁻¹ B."""
        self._y.setArray(vector)
        self._multiply(0, self._y, self._image)
        if self._solver is not None:
            self._multiply(1, self._y, self._s)
            self._subtract_response()
        out[:] = self._image.array_r

    def expand(self, solution: np.ndarray, whole: Vec, out: Vec) -> None:
        """Write y, and the z that goes with it for this `whole` right side, to `out`."""
        out.array[self.differential] = solution
        if self._solver is not None:
            self._y.setArray(solution)
            self._multiply(1, self._y, self._s)
            self._solver(
                whole.array_r[self.constrained] - self._s.array_r, self._z.array, self.transposed
            )
            out.array[self.constrained] = self._scale * self._z.array_r

    def _subtract_response(self) -> None:
        assert self._solver is not None
        self._solver(self._s.array_r, self._z.array, self.transposed)
        self._multiply(2, self._z, self._y)
        self._image.axpy(-self._scale, self._y)

    def _multiply(self, number: int, vector: Vec, out: Vec) -> None:
        block: Mat = self._blocks[-number if self.transposed else number]
        (block.multTranspose if self.transposed else block.mult)(vector, out)


class _Built(NamedTuple):
    """Factors, and the multiples of M and of the model's matrix that they are of."""

    factors: TwoLevel
    multiples: tuple[float, float]


class Reduced(Preconditioner):
    """The preconditioner of one solver at a time. Every call is collective.

    Its factors cost as much as a hundred iterations, so they outlast the matrix they were made for.

    Args:
        home: For time steps, the state whose factors every path starts with. So no path depends
            on those before it.

    Attributes:
        iterations: Those of GMRES on the reduced equation, in all solves so far.
    """

    is_models_own = applies_transposed = True
    step_tolerance = 0.08  # a closer solve saves no Newton iteration of the global ocean

    def __init__(self, model: Model, reduction: Reduction, home: Vec | None = None) -> None:
        self._model, self._reduction, self._home = model, reduction, home
        self._parts: Parts | None = None
        self._built: _Built | None = None
        self._at_home: _Built | None = None
        self._is_taken = self._is_fresh = False
        self.iterations = 0
        self._age = 0  # the iterations for which the factors have served other matrices

    def suits(self, matrix: Mat) -> bool:
        return self._parts is not None and self._parts.approximate is not None

    def has_memory(self, given: PETSc.Options) -> bool:
        return False

    def take(self, parts: Parts) -> None:
        self._parts, self._is_taken, self._is_fresh = parts, False, False

    def forget(self) -> None:
        self._built = None

    def attach(self, ksp: PETSc.KSP, options: PETSc.Options) -> Callable[[], None]:
        return in_python(ksp, ksp.getPC(), self)

    def apply(self, _: PETSc.PC, right_side: Vec, out: Vec) -> None:
        """Solve about as closely as the outer solver wants to."""
        parts, reduction = self._parts, self._reduction
        assert parts is not None
        if not self._is_taken:
            reduction.take(parts)
            self._is_taken = True
        rest = reduction.right_side(right_side)
        goal = 0.9 * self.tolerance * min(self._gmres.norm(rest), right_side.norm())
        try:
            solution = self._solved(parts, rest, goal)
        except SolverError as error:  # which must not pass through PETSc
            self.failure = str(error)
            return out.set(np.inf)
        out.axpby(1 / parts.weight, 0.0, right_side)  # which solves the equations on land
        reduction.expand(solution, right_side, out)

    def _solved(self, parts: Parts, rest: np.ndarray, goal: float) -> np.ndarray:
        solution, allowed = np.zeros(len(rest)), _SLOW * max(-math.log10(self.tolerance), 1.0)
        if self._built is None and self._home is not None:
            if self._at_home is None or self._at_home.multiples != _multiples(parts):
                self._at_home = self._build(parts, self._model.preconditioning_matrix(self._home))
            self._built, self._is_fresh = self._at_home, False
        must_build = self._is_outdated(parts)
        while True:
            if must_build:
                assert parts.approximate is not None
                self._built = None  # to make room
                self._built = self._build(parts, parts.approximate())
                self._is_fresh, self._age = True, 0
            assert self._built is not None
            most = _MOST_ITERATIONS if self._is_fresh else math.ceil(allowed)
            operators = self._reduction.apply, self._built.factors.apply
            left, count = self._gmres.improve(*operators, rest, solution, goal, most)
            self.iterations += count
            self._age += 0 if self._is_fresh else count
            if left <= goal:
                return solution
            if not left < np.inf:
                raise SolverError(
                    "the preconditioning matrix is singular, or a value is not finite"
                )
            if self._is_fresh:
                raise SolverError("the linear solver does not converge on the model's own matrix")
            must_build = True

    def _is_outdated(self, parts: Parts) -> bool:
        if self._built is None or (self._home is None and self._age > _WORTH_BUILDING):
            return True
        pairs = zip(_multiples(parts), self._built.multiples, strict=True)
        return any(max(pair) > _OTHER_SHIFT * min(pair) for pair in pairs)

    def _build(self, parts: Parts, matrix: Mat | None) -> _Built:
        if not isinstance(matrix, PETSc.Mat) or matrix.getSizes() != parts.matrix.getSizes():
            raise InputError(
                "the model's preconditioning_matrix must be a PETSc matrix of the Jacobian's shape"
            )
        shift, weight = multiples = _multiples(parts)
        terms = [(-weight, matrix), (shift, parts.mass)]
        terms += [(1.0, diagonal_matrix(pin)) for pin in parts.pins]
        PETSc.garbage_cleanup(self._model.comm)  # the matrix of the last factors, if it was dropped
        return _Built(TwoLevel(self._levels, terms, self._reduction.transposed), multiples)

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self._model.dm, differential_rows(self._model.mass()).array_r != 0)

    @cached_property
    def _gmres(self) -> Gmres:
        return Gmres(self._model.comm, len(self._reduction.differential))


def _multiples(parts: Parts) -> tuple[float, float]:
    return parts.shift, parts.weight * parts.theta
