"""The discrete adjoint of the theta step.

Step k leads from x_k to x_{k+1}. Its multiplier μ_k is the derivative of a function h(x_n) of a
later state with respect to the right side of that step's equation. With J = J(x_k),

    (M - Δt Θ J(x_n))ᵀ μ_{n-1} = dh/dx
    (M - Δt Θ J)ᵀ μ_{k-1} = (M + Δt (I - Θ) J)ᵀ μ_k + √Δt d(μ_k · g(x_k) z_k)/dx
    dh/dz_k = √Δt g(x_k)ᵀ μ_k

J and g are those of the time of x_k. If h depends on x_k as well, dh/dx_k joins the right side.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..linalg.choice import preconditioners
from ..linalg.shifted import ShiftedSolver
from ..model.differences import central_steps
from ..stepping.compiled import CompiledStepper
from ..stepping.stepper import Stepper
from ..stepping.theta import ThetaSolver
from ..system.timing import at_time

MOST_DIFFERENCED = 256
"""The derivative of a state-dependent noise is left out for models with more unknowns."""

_STALE_ITERATIONS = 4
"""The preconditioner is renewed once a solve takes more iterations than this beyond its first."""


class ThetaAdjoint:
    """Carries `multiplier` back along a path. Every call is collective over the model's ranks.

    Attributes:
        is_exact: False once a derivative of the noise was left out.
    """

    def __init__(self, stepper: Stepper, start: PETSc.Vec) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._theta = ThetaSolver(stepper.model, stepper.scheme, start)
        self._mass, self._root = stepper.model.mass(), np.sqrt(stepper.scheme.dt)
        self._quick = stepper.adjoint if isinstance(stepper, CompiledStepper) else None
        self.multiplier, self._right, self._scratch = (start.duplicate() for _ in range(3))
        self._normals, self._noise_gradient = (self._theta.normals.duplicate() for _ in range(2))
        self._allowed: int | None = None  # iterations, unless the preconditioner is to be renewed
        self._start, self._is_additive, self.is_exact = start, True, True

    @cached_property
    def _solver(self) -> ShiftedSolver:
        ladder = preconditioners(self._model, many_solves=True, for_steps=True, transposed=True)
        tolerance = float(np.clip(self._stepper.scheme.tolerance, 1e-10, 1e-4))
        return ShiftedSolver(self._mass, ladder, "adjoint_", tolerance, transposed=True)

    def begin(self, state: PETSc.Vec, gradient: PETSc.Vec, n: int = 0) -> None:
        """Start from dh/dx at `state`: `multiplier` becomes that of the step that ends there."""
        self._allowed = None
        self.multiplier.set(0.0)
        self.add(state, gradient, n)

    def add(self, state: PETSc.Vec, gradient: PETSc.Vec, n: int) -> None:
        """Take in dh/dx at the `state` of step `n`, which `back` has just passed."""
        self.multiplier.copy(self._right)
        with at_time(self._model, self._stepper.scheme.clock.at(n)):
            self._is_additive &= self._has_same_noise(state)
            self._solve(self._model.jacobian(state), gradient)
        self.multiplier.axpy(1.0, self._right)

    def back(self, stored: np.ndarray, normals: np.ndarray, first: int = 0) -> np.ndarray:
        """Pass the steps from `first` on, which start at the rows of `stored`; the last row first.

        Returns:
            This rank's part of dh/dz, a row for each step.
        """
        rows = []
        for n in reversed(range(len(stored))):
            with at_time(self._model, self._stepper.scheme.clock.at(first + n)):
                rows.append(self._back(stored[n], normals[n]))
        return np.array(rows[::-1])

    def _back(self, stored: np.ndarray, normals: np.ndarray) -> np.ndarray:
        if self._is_additive:
            self._model.noise(self._start).multTranspose(self.multiplier, self._noise_gradient)
            if self._quick is not None and self._quick(stored, self.multiplier.array):
                return self._root * self._noise_gradient.array_r
        state = self._stepper.unpack(stored)
        self._mass.multTranspose(self.multiplier, self._right)
        if not self._is_additive:
            self._model.noise(state).multTranspose(self.multiplier, self._noise_gradient)
            self._add_noise_derivative(state, normals)
        jacobian = self._model.jacobian(state)
        state.destroy()
        self._scratch.pointwiseMult(self._theta.explicit, self.multiplier)
        jacobian.multTransposeAdd(self._scratch, self._right, self._right)
        self._solve(jacobian, self._right)
        return self._root * self._noise_gradient.array_r

    def sensitivity(self) -> PETSc.Vec:
        """Mᵀμ: to first order in Δt, dh/dx with the algebraic unknowns eliminated."""
        out = self.multiplier.duplicate()
        self._mass.multTranspose(self.multiplier, out)
        return out

    def _solve(self, jacobian: PETSc.Mat, right_side: PETSc.Vec) -> None:
        solver, scheme = self._solver, self._stepper.scheme
        solver.set_step(None if self._theta.is_explicit else jacobian, scheme.dt, scheme.theta)
        before = solver.iterations
        if self._allowed is not None:
            with suppress(SolverError):
                solver.solve(right_side, self.multiplier)
                if solver.iterations - before > self._allowed:
                    self._allowed = None
                return
        solver.drop()
        before = solver.iterations
        try:
            solver.solve(right_side, self.multiplier)
        except SolverError as error:
            raise SolverError(
                f"the adjoint step failed: {error}. Check the model's Jacobian with `tams doctor`, "
                "and any PETSc options that start with -adjoint_"
            ) from None
        self._allowed = solver.iterations - before + _STALE_ITERATIONS

    def _push(self, state: PETSc.Vec) -> PETSc.Vec:
        """g(state) z, in scratch space."""
        self._model.noise(state).mult(self._normals, self._scratch)
        return self._scratch

    def _has_same_noise(self, state: PETSc.Vec) -> bool:
        """Whether g is the same at the start, at `state` and at a point between them."""
        self._normals.setArray(np.sin(1.0 + np.arange(*self._stepper.noise_range)))
        first = self._push(self._start).copy()
        others = state, self._start + 0.382 * (state - self._start)
        return all(self._push(other).equal(first) for other in others)

    def _add_noise_derivative(self, state: PETSc.Vec, normals: np.ndarray) -> None:
        if state.getSize() > MOST_DIFFERENCED:
            self.is_exact = False
            return
        self._normals.setArray(normals[slice(*self._stepper.noise_range)])
        slope = difference_gradient(lambda x: self._push(x).dot(self.multiplier), state)
        self._right.axpy(self._root, slope)
        slope.destroy()


def difference_gradient(function: Callable[[PETSc.Vec], float], state: PETSc.Vec) -> PETSc.Vec:
    """The gradient by central differences: two calls for each unknown. Collective."""
    gradient, nudged = state.duplicate(), state.copy()
    first, last = state.getOwnershipRange()
    for unknown in range(state.getSize()):
        mine = slice(unknown - first, unknown - first + 1) if first <= unknown < last else slice(0)
        centre = state.array_r[mine]
        nudge, values = central_steps(centre, np.ones(len(centre))), []
        for sign in 1, -1:
            nudged.array[mine] = centre + sign * nudge
            values.append(function(nudged))
        nudged.array[mine] = centre
        gradient.array[mine] = (values[0] - values[1]) / (2 * nudge)
    nudged.destroy()
    return gradient
