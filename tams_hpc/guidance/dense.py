"""The adjoint of a small `SDE`, for many steps at once.

It is that of `ThetaAdjoint` with M = I, whose sparse solves take far longer than the arithmetic of
a few unknowns. The derivatives are central differences of the compiled functions.
"""

import numpy as np
from petsc4py import PETSc

from ..clock import Clock
from ..compiling.jit import jit
from ..compiling.kernel import call_on_row
from ..errors import SolverError
from ..model.differences import central_steps
from ..model.functions import StateFunction
from ..model.sde import parts_of
from ..model.sde_parts import SdeParts
from ..stepping.stepper import Stepper
from .adjoint import ThetaAdjoint

_MOST_UNKNOWNS = 40
_MOST_NUMBERS = 2**20
"""In the largest array of derivatives."""


def adjoint_of(stepper: Stepper, start: PETSc.Vec) -> "ThetaAdjoint | DenseAdjoint":
    parts = parts_of(stepper.model)
    if parts is not None and stepper.is_compiled and stepper.size <= _MOST_UNKNOWNS:
        return DenseAdjoint(stepper, parts)
    return ThetaAdjoint(stepper, start)


class DenseAdjoint:
    """Has the methods of `ThetaAdjoint`. It works with the unknowns over their sizes."""

    is_exact = True

    def __init__(self, stepper: Stepper, parts: SdeParts) -> None:
        self._stepper, self._parts, self._sizes = stepper, parts, parts.sizes
        self._multiplier = np.zeros(stepper.size)

    def begin(self, state: PETSc.Vec, gradient: PETSc.Vec, n: int = 0) -> None:
        self._multiplier[:] = 0.0
        self.add(state, gradient, n)

    def add(self, state: PETSc.Vec, gradient: PETSc.Vec, n: int) -> None:
        slopes = self._slopes(self._parts.drift, self._stepper.pack(state)[np.newaxis], n)
        self._multiplier += self._solved(slopes, gradient.array_r.reshape(1, -1, 1)).ravel()

    def back(self, stored: np.ndarray, normals: np.ndarray, first: int = 0) -> np.ndarray:
        each = self._stepper.size * max(self._stepper.size, self._parts.first_noise.size)
        length, rows = max(_MOST_NUMBERS // each, 1), np.empty(normals.shape)
        for start in reversed(range(0, len(stored), length)):
            part = slice(start, start + length)
            rows[part] = self._back(stored[part], normals[part], first + start)
        return rows

    def sensitivity(self) -> PETSc.Vec:
        out = self._stepper.model.dm.createGlobalVec()
        out.setArray(self._multiplier)
        return out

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
        """At each state, the transposed Jacobian of the drift, or of the noise times `normals`."""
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
