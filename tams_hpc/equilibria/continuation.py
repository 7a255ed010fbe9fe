"""Pseudo-arclength continuation (Keller 1977). Every call is collective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import brentq

from ..errors import InputError, SolverError
from ..model.family import Family
from ..model.linear import residual
from .newton import SteadyJacobian, is_converged, newton

_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.02, 1e-8, 0.1
_LEAST_COSINE = 0.97
"""Of the angle between successive tangents. A sharper turn may be a jump to another branch."""


@dataclass(frozen=True)
class Point:
    """A steady state, its parameter value, and the unit tangent (dx/ds, dp/ds) of its branch."""

    state: PETSc.Vec
    value: float
    state_slope: PETSc.Vec
    value_slope: float
    is_fold: bool = False


class Branch:
    """The curve F(x, p) = 0 through `state`, which is steady where `parameter` is `value`.

    Arclength counts x relative to the first state, and p relative to `scale`.
    """

    def __init__(
        self,
        family: Family,
        comm: MPI.Comm,
        parameter: str,
        state: PETSc.Vec,
        value: float,
        scale: float,
    ) -> None:
        self._parameter = parameter
        self._model = lambda value: family.on(comm, **{parameter: value})
        self._state, self._value, self._scale = state, value, scale
        self._state_weight = 1.0 / max(state.norm() ** 2, 0.01 * state.getSize())
        self._jacobian = SteadyJacobian(self._model(value))

    def walk(self, direction: int) -> Iterator[Point]:
        """Yield points without end, every fold among them; p first moves in `direction`."""
        _, sensitivity = self._linearize(self._state, self._value)
        point, step = self._point(self._state, self._value, sensitivity, direction), _FIRST_STEP
        yield point
        while True:
            try:
                after = self._advance(point, step)
            except SolverError as error:
                step /= 2
                if step < _SHORTEST_STEP:
                    raise SolverError(
                        f"continuation stalled at {self._parameter} = {point.value:.6g}: {error}"
                    ) from None
                continue
            if after.value_slope * point.value_slope < 0:
                yield replace(self.locate(point, after, lambda at: at.value_slope), is_fold=True)
            yield after
            point, step = after, min(1.5 * step, _LONGEST_STEP)

    def locate(self, before: Point, after: Point, test: Callable[[Point], float]) -> Point:
        """The point between two successive ones at which `test` changes sign."""
        length = self._along(before, after.state - before.state, after.value - before.value)
        points = {0.0: before, length: after}

        def at(step: float) -> Point:
            if step not in points:
                points[step] = self._advance(before, step)
            return points[step]

        return at(brentq(lambda step: test(at(step)), 0.0, length, xtol=1e-7))

    def state_at(self, before: Point, after: Point, value: float) -> PETSc.Vec:
        """The state between two successive points at which the parameter is `value`."""
        near = self.locate(before, after, lambda at: at.value - value)
        return newton(self._model(value), near.state)

    def _advance(self, point: Point, step: float) -> Point:
        """Predict along the tangent, and correct in the plane normal to it."""
        state = point.state + step * point.state_slope
        value = point.value + step * point.value_slope
        for _ in range(7):
            update, sensitivity = self._linearize(state, value)
            slope = self._along(point, sensitivity, 1.0)
            change = -self._along(point, update, 0.0) / slope
            update.axpy(change, sensitivity)
            state.axpy(1.0, update)
            value += change
            if is_converged(update, state, 1e-7) and abs(change) < 1e-7 * self._scale:
                after = self._point(state, value, sensitivity, np.sign(slope))
                if self._along(point, after.state_slope, after.value_slope) < _LEAST_COSINE:
                    raise SolverError("the branch turns too sharply")
                return after
        raise SolverError("Newton's method does not converge")

    def _linearize(self, state: PETSc.Vec, value: float) -> tuple[PETSc.Vec, PETSc.Vec]:
        """The Newton update -J⁻¹F and the sensitivity dx/dp = -J⁻¹ ∂F/∂p."""
        nudge = 1e-7 * self._scale
        try:
            model, nudged = self._model(value), self._model(value + nudge)
        except InputError as error:
            raise SolverError(str(error)) from None
        drift = residual(model, state)
        self._jacobian.factor(model, state)
        derivative = (residual(nudged, state) - drift) / nudge
        return self._jacobian.solve(-drift), self._jacobian.solve(-derivative)

    def _point(self, state: PETSc.Vec, value: float, sensitivity: PETSc.Vec, sign: int) -> Point:
        length = np.sqrt(self._state_weight * sensitivity.norm() ** 2 + self._scale**-2)
        return Point(state, value, sensitivity * float(sign / length), float(sign / length))

    def _along(self, point: Point, state_change: PETSc.Vec, value_change: float) -> float:
        """The component of a change along the tangent at `point`."""
        return float(
            self._state_weight * point.state_slope.dot(state_change)
            + point.value_slope * value_change / self._scale**2
        )
