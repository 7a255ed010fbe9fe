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

from ..bindings import Mat, Vec
from ..clock import Clock
from ..compiling.code_cache import jit
from ..compiling.kernel import call_on_row
from ..errors import SolverError
from ..linalg.choice import preconditioners
from ..linalg.shifted import ShiftedSolver, approximation
from ..model.contract import vector_of
from ..model.differences import central_steps
from ..model.functions import StateFunction
from ..model.land import Land
from ..model.sde_parts import SdeParts
from ..stepping.stepper import CompiledStepper, Stepper
from ..stepping.theta import ThetaSolver

MOST_DIFFERENCED = 256
"""The derivative of a state-dependent noise is left out for models with more unknowns."""

_STALE_ITERATIONS = 4
"""The preconditioner is renewed once a solve takes more iterations than this beyond its first."""


class ThetaAdjoint:
    """Carries `multiplier` back along a path. Every call is collective over the model's ranks.

    Attributes:
        is_exact: False once a derivative of the noise was left out.
    """

    def __init__(self, stepper: Stepper, start: Vec) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._theta = ThetaSolver(stepper.model, stepper.scheme, start)
        self._mass, self._root = stepper.model.mass(), np.sqrt(stepper.scheme.dt)
        self._quick = stepper.adjoint if isinstance(stepper, CompiledStepper) else None
        self.multiplier, self._right, self._scratch = (start.duplicate() for _ in range(3))
        self._normals, self._noise_gradient = (self._theta.normals.duplicate() for _ in range(2))
        self._allowed: int | None = None  # iterations, unless the preconditioner is to be renewed
        self._start, self._time, self._is_additive, self.is_exact = start, 0.0, True, True

    @cached_property
    def _solver(self) -> ShiftedSolver:
        ladder = preconditioners(
            self._model, many_solves=True, steps_from=self._start, transposed=True
        )
        tolerance = float(np.clip(self._stepper.scheme.tolerance, 1e-10, 1e-4))
        return ShiftedSolver(self._mass, ladder, "adjoint_", tolerance, transposed=True)

    def begin(self, state: Vec, gradient: Vec, n: int = 0) -> None:
        """Start from dh/dx at `state`: `multiplier` becomes that of the step that ends there."""
        self._allowed = None
        self.multiplier.set(0.0)
        self.add(state, gradient, n)

    def add(self, state: Vec, gradient: Vec, n: int) -> None:
        """Take in dh/dx at the `state` of step `n`, which `back` has just passed."""
        self.multiplier.copy(self._right)
        self._time = self._stepper.scheme.clock.at(n)
        self._is_additive &= self._has_same_noise(state)
        self._solve(state, self._model.jacobian(state, self._time), gradient)
        self.multiplier.axpy(1.0, self._right)

    def back(self, stored: np.ndarray, normals: np.ndarray, first: int = 0) -> np.ndarray:
        """Pass the steps from `first` on, which start at the rows of `stored`; the last row first.

        Returns:
            This rank's part of dh/dz, a row for each step.
        """
        rows = []
        for n in reversed(range(len(stored))):
            self._time = self._stepper.scheme.clock.at(first + n)
            rows.append(self._back(stored[n], normals[n]))
        return np.array(rows[::-1])

    def _back(self, stored: np.ndarray, normals: np.ndarray) -> np.ndarray:
        if self._is_additive:
            self._model.noise(self._start, self._time).multTranspose(
                self.multiplier, self._noise_gradient
            )
            if self._quick is not None and self._quick(stored, self.multiplier.array):
                return self._root * self._noise_gradient.array_r
        state = self._stepper.unpack(stored)
        self._mass.multTranspose(self.multiplier, self._right)
        if not self._is_additive:
            self._model.noise(state, self._time).multTranspose(
                self.multiplier, self._noise_gradient
            )
            self._add_noise_derivative(state, normals)
        jacobian = self._model.jacobian(state, self._time)
        self._scratch.pointwiseMult(self._theta.explicit, self.multiplier)
        jacobian.multTransposeAdd(self._scratch, self._right, self._right)
        self._solve(state, jacobian, self._right)
        state.destroy()
        return self._root * self._noise_gradient.array_r

    def sensitivity(self) -> Vec:
        """Mᵀμ: to first order in Δt, dh/dx with the algebraic unknowns eliminated."""
        out = self.multiplier.duplicate()
        self._mass.multTranspose(self.multiplier, out)
        return out

    def _solve(self, state: Vec, jacobian: Mat, right_side: Vec) -> None:
        solver, scheme = self._solver, self._stepper.scheme
        slopes = None if self._theta.is_explicit else jacobian
        solver.set_step(slopes, scheme.dt, scheme.theta, approximation(self._model, state))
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

    def _push(self, state: Vec) -> Vec:
        """g(state) z, in scratch space."""
        self._model.noise(state, self._time).mult(self._normals, self._scratch)
        return self._scratch

    def _has_same_noise(self, state: Vec) -> bool:
        """Whether g is the same at the start, at `state` and at a point between them."""
        self._normals.setArray(np.sin(1.0 + np.arange(*self._stepper.noise_range)))
        first = self._push(self._start).copy()
        others = state, self._start + 0.382 * (state - self._start)
        return all(self._push(other).equal(first) for other in others)

    def _add_noise_derivative(self, state: Vec, normals: np.ndarray) -> None:
        if state.getSize() > MOST_DIFFERENCED:
            self.is_exact = False
            return
        self._normals.setArray(normals[slice(*self._stepper.noise_range)])
        land = Land.of(self._model.dm)
        slope = difference_gradient(lambda x: self._push(x).dot(self.multiplier), state, land)
        self._right.axpy(self._root, slope)
        slope.destroy()


def difference_gradient(function: Callable[[Vec], float], state: Vec, land: Land) -> Vec:
    """The gradient by central differences: two calls for each wet unknown. Collective."""
    gradient, nudged = 0.0 * state, state.copy()
    first, last = state.getOwnershipRange()
    is_wet = np.concatenate(state.comm.tompi4py().allgather(land.is_wet(last - first)))
    for unknown in np.flatnonzero(is_wet).tolist():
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


# The adjoint of a small `SDE`, for many steps at once.
#
# It is that of `ThetaAdjoint` with M = I, whose sparse solves take far longer than the arithmetic
# of a few unknowns. The derivatives are central differences of the compiled functions.

_MOST_UNKNOWNS = 40
_MOST_NUMBERS = 2**20
"""The most numbers in an array of derivatives."""


def adjoint_of(stepper: Stepper, start: Vec) -> "ThetaAdjoint | DenseAdjoint":
    parts = stepper.model._parts
    if parts is not None and stepper.is_compiled and stepper.size <= _MOST_UNKNOWNS:
        return DenseAdjoint(stepper, parts)
    return ThetaAdjoint(stepper, start)


class DenseAdjoint:
    """Has the methods of `ThetaAdjoint`. It works with the unknowns over their sizes."""

    is_exact = True

    def __init__(self, stepper: Stepper, parts: SdeParts) -> None:
        self._stepper, self._parts, self._sizes = stepper, parts, parts.sizes
        self._multiplier = np.zeros(stepper.size)

    def begin(self, state: Vec, gradient: Vec, n: int = 0) -> None:
        self._multiplier[:] = 0.0
        self.add(state, gradient, n)

    def add(self, state: Vec, gradient: Vec, n: int) -> None:
        slopes = self._slopes(self._parts.drift, self._stepper.pack(state)[np.newaxis], n)
        self._multiplier += self._solved(slopes, gradient.array_r.reshape(1, -1, 1)).ravel()

    def back(self, stored: np.ndarray, normals: np.ndarray, first: int = 0) -> np.ndarray:
        each = self._stepper.size * max(self._stepper.size, self._parts.first_noise.size)
        length, rows = max(_MOST_NUMBERS // each, 1), np.empty(normals.shape)
        for start in reversed(range(0, len(stored), length)):
            part = slice(start, start + length)
            rows[part] = self._back(stored[part], normals[part], first + start)
        return rows

    def sensitivity(self) -> Vec:
        return vector_of(self._stepper.model.dm, self._multiplier)

    def _back(self, states: np.ndarray, normals: np.ndarray, first: int) -> np.ndarray:
        scheme, parts, size = self._stepper.scheme, self._parts, self._stepper.size
        root, slopes = np.sqrt(scheme.dt), self._slopes(parts.drift, states, first)
        right = np.eye(size) + (1 - scheme.theta) * scheme.dt * slopes
        noise = parts.first_noise[np.newaxis]
        if parts.noise is not None:
            noise = _values(parts.noise, states, first, scheme.clock)
            right += root * self._slopes(parts.noise, states, first, normals)
        multipliers = _carried(self._solved(slopes, right), self._multiplier) / self._sizes
        if parts.first_noise.ndim == 2:
            return np.asarray(root * (multipliers[:, np.newaxis] @ noise)[:, 0])
        return np.asarray(root * multipliers * noise.reshape(len(noise), -1))

    def _slopes(
        self,
        function: StateFunction,
        states: np.ndarray,
        first: int,
        normals: np.ndarray | None = None,
    ) -> np.ndarray:
        """The transposed Jacobians at `states` of the drift, or of the noise times `normals`."""
        (count, size), when = states.shape, (first, self._stepper.scheme.clock)
        nudges = np.eye(size) * central_steps(states, self._sizes)[:, np.newaxis]
        ahead, behind = states[:, np.newaxis] + nudges, states[:, np.newaxis] - nudges
        change = _values(function, ahead, *when) - _values(function, behind, *when)
        if normals is not None and len(function.shape) == 2:
            change = np.einsum("tjim,tm->tji", change, normals)
        elif normals is not None:
            change = change.reshape(count, size, -1) * normals[:, np.newaxis]
        widths = np.einsum("tjj->tj", ahead - behind) / self._sizes
        return np.asarray(change / widths[..., np.newaxis] / self._sizes)

    def _solved(self, slopes: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(I - θ Δt Jᵀ)⁻¹ `right`, at each step."""
        implicit = self._stepper.scheme.theta * self._stepper.scheme.dt
        try:
            if implicit:
                right = np.linalg.solve(np.eye(self._stepper.size) - implicit * slopes, right)
            if np.isfinite(right).all():
                return np.array(right)
        except np.linalg.LinAlgError:
            pass
        raise SolverError(
            "the adjoint step failed: next to a state on the way to B, the drift or the noise has "
            "no finite derivative, or the step is singular"
        )


def _values(function: StateFunction, states: np.ndarray, first: int, clock: Clock) -> np.ndarray:
    """`function` of each state along the last axis; NaN where its compiled code fails.

    The first axis runs over the steps from `first` on.
    """
    rows = np.ascontiguousarray(states).reshape(-1, states.shape[-1])
    steps = first + np.arange(len(rows)) // (len(rows) // len(states))
    values = np.empty((len(rows), int(np.prod(function.shape))))
    if (routine := function.compile(rows.shape[1], clock)) is None:
        values[:] = [function(row, clock.at(n)).ravel() for row, n in zip(rows, steps, strict=True)]
    else:
        _call_on_rows(routine.address, rows, steps, values)
    return values.reshape(*states.shape[:-1], *function.shape)


@jit
def _call_on_rows(address: int, rows: np.ndarray, steps: np.ndarray, values: np.ndarray) -> None:
    out = np.empty(values.shape[1])
    for n in range(len(rows)):
        has_value = call_on_row(address, rows, n, out, steps[n])
        for i in range(len(out)):
            values[n, i] = out[i] if has_value else np.nan


@jit
def _carried(steps: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    """Multiply by each matrix, the last first. Returns what `multiplier` was before each."""
    found = np.empty(steps.shape[:2])
    for n in range(len(steps) - 1, -1, -1):
        for i in range(len(multiplier)):
            found[n, i], multiplier[i] = multiplier[i], 0.0
        for i in range(len(multiplier)):
            for j in range(len(multiplier)):
                multiplier[i] += steps[n, i, j] * found[n, j]
    return found
