"""Projected steps for a model whose algebraic equations are not linear.

No linear space meets such equations. The basis then gives only Mx, and sparse solves with
K = M - (the algebraic rows of J) complete the state.
"""

from collections.abc import Sequence
from functools import partial
from operator import mul
from typing import Any

import numpy as np

from ..bindings import PETSc, Vec
from ..errors import SolverError
from ..linalg.choice import preconditioners
from ..linalg.linear import differential_rows, largest, residual
from ..linalg.shifted import ShiftedSolver
from ..stepping.theta import Scheme
from ..system.system import System
from .stepper import ProjectedStepper

_SLOW = 0.1


def meets_constraints(model: System, origin: Vec, vectors: Sequence[Vec]) -> bool:
    """Whether an arbitrary state in the basis meets the algebraic equations. Collective."""
    algebraic = 1 - differential_rows(model.mass())
    if not largest(algebraic):
        return True
    direction = 0 * origin
    direction.maxpy(np.cos(np.arange(len(vectors))), vectors)
    reach = 0.1 * max(1.0, largest(origin))
    moved = residual(model, origin + direction * (reach / largest(direction)))
    defect = largest(algebraic * (moved - residual(model, origin)))
    return bool(defect <= 1e-9 * reach * model.jacobian(origin).norm(PETSc.NormType.INFINITY))


class _Completion:
    """Solves the algebraic equations and leaves Mx alone. Every call is collective."""

    def __init__(self, model: System, origin: Vec, tolerance: float) -> None:
        self._model, self._tolerance = model, tolerance
        self._algebraic = 1 - differential_rows(model.mass())
        self._defect, self._update = origin.duplicate(), origin.duplicate()
        self._ladder = preconditioners(model, many_solves=True)
        self.factor(origin)
        self._solver: ShiftedSolver
        self._first = self._solver

    def forget(self) -> None:
        self._solver = self._first

    def factor(self, state: Vec) -> None:
        PETSc.garbage_cleanup(self._model.comm)  # frees the factors that were dropped before
        self._rows = self._model.jacobian(state).copy()
        self._rows.diagonalScale(L=self._algebraic)
        self._solver = ShiftedSolver(self._model.mass(), self._ladder, "constraint_", 1e-6)
        # The differential rows of this Jacobian are zero, and so is what stands for them.
        self._solver.factor(self._rows, 1.0, partial(mul, self._model.mass(), 0.0))

    def complete(self, state: Vec) -> None:
        previous = np.inf
        for _ in range(30):
            self._model.residual(state, self._defect)
            self._defect.pointwiseMult(self._defect, self._algebraic)
            self._correct(state)
            if (size := largest(self._update)) <= self._tolerance:
                return
            if size == np.inf:
                break
            if size > _SLOW * previous:
                self.factor(state)
            previous = size
        raise SolverError("Newton's method does not converge on the algebraic equations")

    def make_tangent(self, direction: Vec) -> None:
        """Meet the equations as linearized by the last `factor`."""
        self._rows.mult(direction, self._defect)
        self._correct(direction)

    def _correct(self, vector: Vec) -> None:
        self._solver.solve(self._defect, self._update)
        vector.axpy(1.0, self._update)


class ConstrainedStepper(ProjectedStepper):
    def __init__(self, model: System, scheme: Scheme, origin: Vec, *basis: Any) -> None:
        # Looking at a stored state has a solver of its own, so that it cannot change a path.
        self._for_steps = _Completion(model, origin, scheme.tolerance)
        self._for_looks = _Completion(model, origin, scheme.tolerance)
        super().__init__(model, scheme, origin, *basis)

    def unpack(self, state: np.ndarray) -> Vec:
        vector = super().unpack(state)
        self._for_looks.forget()
        self._for_looks.complete(vector)
        return vector

    def _begin(self) -> None:
        self._for_steps.forget()
        super()._begin()

    def _place(self, coordinates: np.ndarray) -> None:
        super()._place(coordinates)
        self._for_steps.complete(self._state)

    def _move(self, update: np.ndarray) -> tuple[float, bool]:
        before = self._state.array_r.copy()
        if super()._move(update)[0] < np.inf:
            self._for_steps.complete(self._state)
        self._change.setArray(self._state.array_r - before)
        return largest(self._change), False

    def _slopes(self, precision: type) -> np.ndarray:
        self._for_steps.factor(self._state)
        jacobian = self.model.jacobian(self._state, self._time)
        return self._images(jacobian, self._for_steps.make_tangent).astype(precision)


def stepper_in_basis(
    model: System, scheme: Scheme, start: Vec, vectors: Sequence[Vec], weights: Vec
) -> ProjectedStepper:
    """The plain projected stepper if the basis meets the algebraic equations. Collective."""
    kind = ProjectedStepper if meets_constraints(model, start, vectors) else ConstrainedStepper
    return kind(model, scheme, start, vectors, weights)
