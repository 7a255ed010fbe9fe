"""Pseudo-arclength continuation (Keller 1977). Every call is collective."""

import gc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy  # which loads `optimize` only when it is used

from ..bindings import Comm, Vec
from ..errors import InputError, SolverError
from ..linalg.linear import largest, residual
from ..linalg.shifted import ShiftedSolver
from ..linalg.slope_check import require_true_jacobian
from ..system.family import Family
from ..system.system import System
from .newton import FORCING, is_converged, model_errors_as_failures

_SHORTEST_STEP = 1e-8
_LEAST_COSINE = 0.95
"""The least cosine between a tangent and the next, or the chord. Less may be a jump of branches."""
_AIMED_ANGLE = 0.2
"""The turn, in radians, that the length of the next step is chosen for."""
_SLOPES = 1e-6
"""The relative residual of a solve for the tangent. A fold's error is only the square of that."""
_WORTH_COLLECTING = 100_000
"""The unknowns on a rank from which dropped models that refer to themselves may fill its memory."""


@dataclass(frozen=True)
class ContinuationPoint:
    """A steady state, its parameter value, and the unit tangent (dx/ds, dp/ds) of its branch."""

    state: Vec
    value: float
    state_slope: Vec
    value_slope: float


def turns(before: ContinuationPoint, after: ContinuationPoint) -> bool:
    """Whether the parameter turns back between two successive points."""
    return before.value_slope * after.value_slope < 0


class Branch:
    """The curve F(x, p) = 0 through `state`, which is steady where `parameter` is `value`.

    Arclength counts p relative to `scale`, and x relative to the larger of itself and `state`.

    Attributes:
        model: Gives the model at a value of the parameter. Only the last one may be used.
        step: The arclength of the next step of a walk, or zero before the first.
    """

    def __init__(
        self,
        family: Family,
        comm: Comm,
        parameter: str,
        state: Vec,
        value: float,
        scale: float,
    ) -> None:
        self._family, self._comm, self._parameter = family, comm, parameter
        self._state, self._value, self._scale = state, value, scale
        self._least_norm = max(state.norm(), 0.1 * np.sqrt(state.getSize()))
        self.step = 0.0
        self.model = lru_cache(maxsize=1)(self._build)
        self._solver = ShiftedSolver.for_states(self.model(value))
        self._family = family.with_fixed_store(
            InputError(
                f"a branch cannot be followed in {parameter}, since each value would need the "
                "model's stored set-up made anew",
                key="branch.parameter",
            )
        )

    def walk(
        self, direction: int, low: float = -np.inf, high: float = np.inf, longest: float = 0.2
    ) -> Iterator[ContinuationPoint]:
        """Yield points until one lies on `low` or `high`; p first moves in `direction`."""
        _, sensitivity = self._linearize(self._state, self._value)
        with model_errors_as_failures(model := self.model(self._value)):
            require_true_jacobian(model, self._state)
        point = self._point(self._state, self._value, sensitivity, direction)
        step, previous = self.step or longest / 4, None
        yield point
        while point.value != (high if point.value_slope > 0 else low):
            try:
                after = self._advance_within(previous, point, step, low, high)
            except SolverError as error:
                step /= 2
                if step < _SHORTEST_STEP:
                    raise SolverError(f"{error}, however short the step") from None
                continue
            angle = math.acos(min(self._cosine(point, after.state_slope, after.value_slope), 1.0))
            self.step = step = min(step * _AIMED_ANGLE / max(angle, _AIMED_ANGLE / 2), longest)
            yield after
            previous, point = point, after

    def response(self) -> float:
        """How far the first state moves, relative to itself, for a unit of the parameter."""
        return float(self._linearize(self._state, self._value)[1].norm() / self._least_norm)

    def locate(
        self,
        before: ContinuationPoint,
        after: ContinuationPoint,
        test: Callable[[ContinuationPoint], float],
        tolerance: float = 1e-8,
    ) -> ContinuationPoint:
        """The point between two successive ones at which `test` changes sign."""
        length = self._along(before, after.state - before.state, after.value - before.value)
        points = {0.0: before, length: after}
        results = {step: test(point) for step, point in points.items()}

        def result(step: float) -> float:
            if step not in points:
                guess = self._between(before, after, step / length)
                points[step] = self._correct(before, *guess)
                results[step] = test(points[step])
            return results[step]

        try:
            return points[
                scipy.optimize.brentq(result, 0.0, length, xtol=min(tolerance, 1e-3 * length))
            ]
        except SolverError:
            # Where two branches cross, the corrector fails close to the very point that is sought.
            best = min(results, key=lambda step: abs(results[step]))
            if abs(results[best]) > 1e-3 * abs(results[0.0] - results[length]):
                raise
            return points[best]

    def fold(self, before: ContinuationPoint, after: ContinuationPoint) -> ContinuationPoint:
        """The turning point between two successive points."""
        # The parameter is stationary there, so its error is the square of that in arclength.
        fold = self.locate(before, after, lambda at: at.value_slope, tolerance=1e-6)
        if abs(fold.value_slope) > 0.01 * abs(before.value_slope - after.value_slope):
            raise SolverError("the step has jumped to another part of the branch")
        return fold

    def _advance_within(
        self,
        previous: ContinuationPoint | None,
        point: ContinuationPoint,
        step: float,
        low: float,
        high: float,
    ) -> ContinuationPoint:
        """A step along the branch, cut short at `low` or `high`."""
        value = point.value + step * point.value_slope
        if low < value < high:
            guess = point.state + step * point.state_slope, value
            if previous is not None:
                # The curvature comes from tangents alone. Extrapolating states would amplify
                # rounding errors in conserved quantities, which the corrector leaves as they are.
                bend = step**2 / (2 * self._distance(previous, point))
                bent = value + bend * (point.value_slope - previous.value_slope)
                if low < bent < high:
                    guess = guess[0] + bend * (point.state_slope - previous.state_slope), bent
            after = self._correct(point, *guess, tolerance=min(1e-5, max(1e-3 * step, 1e-7)))
            if low <= after.value <= high:
                return after
            if turns(point, after):
                raise SolverError("the branch turns at the end of the range")
        end = high if point.value_slope > 0 else low
        state = point.state + (end - point.value) / point.value_slope * point.state_slope
        after = self._correct(point, state, end, hold_value=True)
        if turns(point, after):
            raise SolverError("the branch turns at the end of the range")
        return after

    def _correct(
        self,
        point: ContinuationPoint,
        state: Vec,
        value: float,
        tolerance: float = 1e-7,
        hold_value: bool = False,
    ) -> ContinuationPoint:
        """Newton's method from a guess, in the plane normal to the tangent at `point`."""
        previous = np.inf
        for _ in range(8):
            update, sensitivity = self._linearize(state, value)
            slope = self._along(point, sensitivity, 1.0)
            change = 0.0 if hold_value else -self._along(point, update, 0.0) / slope
            update.axpy(change, sensitivity)
            state.axpy(1.0, update)
            value += change
            if is_converged(update, state, tolerance) and abs(change) < tolerance * self._scale:
                after = self._point(state, value, sensitivity, np.sign(slope))
                self._require_smooth(point, after)
                return after
            if (size := largest(update)) > 2 * previous:
                break
            previous = size
        raise SolverError("Newton's method does not converge")

    def _require_smooth(self, point: ContinuationPoint, after: ContinuationPoint) -> None:
        chord = after.state - point.state, after.value - point.value
        is_tiny = self._distance(point, after) < 100 * _SHORTEST_STEP
        turn = self._cosine(point, after.state_slope, after.value_slope)
        if min(turn, 1.0 if is_tiny else self._cosine(point, *chord)) < _LEAST_COSINE:
            raise SolverError("the branch turns too sharply")

    def _between(
        self, before: ContinuationPoint, after: ContinuationPoint, t: float
    ) -> tuple[Vec, float]:
        """The cubic through two points with their tangents, a share `t` of the way."""
        length, rise = self._distance(before, after), t * t * (3 - 2 * t)
        weights = [1 - rise, rise, length * t * (1 - t) ** 2, -length * t * t * (1 - t)]
        state = before.state * 0.0
        state.maxpy(weights, [before.state, after.state, before.state_slope, after.state_slope])
        values = [before.value, after.value, before.value_slope, after.value_slope]
        return state, float(np.dot(weights, values))

    def _linearize(self, state: Vec, value: float) -> tuple[Vec, Vec]:
        """The Newton update -J⁻¹F and the sensitivity dx/dp = -J⁻¹ ∂F/∂p."""
        # Toward the start, because the model may refuse values beyond the end of the range.
        nudge = 1e-7 * self._scale * (-1 if value > self._value else 1)
        try:
            nudged = self.model(value + nudge)
        except SolverError:
            nudge = -nudge
            nudged = self.model(value + nudge)
        with model_errors_as_failures(nudged):
            nudged_drift = residual(nudged, state)
            model = self.model(value)
            drift = residual(model, state)
            derivative = (nudged_drift - drift) / nudge
            if largest(derivative) == np.inf:
                raise SolverError("the drift is not finite")
            self._solver.linearize(model, state)
        update = self._solver.solve(drift, roughly=FORCING)
        return update, self._solver.solve(derivative, roughly=_SLOPES)

    def _build(self, value: float) -> System:
        if self._state.getLocalSize() > _WORTH_COLLECTING:
            gc.collect()
        try:
            return self._family.on(self._comm, **{self._parameter: float(value)})
        except (ValueError, ArithmeticError) as error:
            if error is self._family.store.refusal:
                raise
            raise SolverError(
                f"the model refuses {self._parameter} = {value:.6g}: {error}"
            ) from None

    def _point(self, state: Vec, value: float, sensitivity: Vec, sign: int) -> ContinuationPoint:
        slope = float(sign / self._length(state, sensitivity, 1.0))
        return ContinuationPoint(state, float(value), sensitivity * slope, slope)

    def _length(self, state: Vec, state_change: Vec, value_change: float) -> float:
        norm = max(state.norm(), self._least_norm)
        return float(np.hypot(state_change.norm() / norm, value_change / self._scale))

    def _distance(self, before: ContinuationPoint, after: ContinuationPoint) -> float:
        return self._length(before.state, after.state - before.state, after.value - before.value)

    def _along(self, point: ContinuationPoint, state_change: Vec, value_change: float) -> float:
        """The component of a change along the tangent at `point`."""
        return float(
            point.state_slope.dot(state_change) / max(point.state.norm(), self._least_norm) ** 2
            + point.value_slope * value_change / self._scale**2
        )

    def _cosine(self, point: ContinuationPoint, state_change: Vec, value_change: float) -> float:
        length = self._length(point.state, state_change, value_change)
        return self._along(point, state_change, value_change) / length
