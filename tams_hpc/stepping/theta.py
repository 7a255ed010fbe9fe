"""One stochastic theta step on PETSc's vectors and matrices.

    M (x - x₀) = Δt [Θ F(x, t + Δt) + (I - Θ) F(x₀, t)] + √Δt g(x₀, t) z

Θ is θ in the differential rows and 1 in the algebraic ones. Averaging those too would leave an
error that alternates in sign and, for θ = 1/2, never decays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..bindings import MPI, Comm, Vec
from ..clock import Clock
from ..compiling.kernel import JUMP_MARGIN, TRUSTED_DEFECT
from ..errors import NotFiniteError, SharedModelError, SolverError
from ..farm.collective import errors_of_all
from ..linalg.choice import preconditioners
from ..linalg.ksp import Preconditioner
from ..linalg.linear import Conserved, differential_rows, largest, largest_of
from ..linalg.shifted import ShiftedSolver, approximation
from ..system.system import System

_SLOW = 0.1
"""The Jacobian is renewed when an update is larger than this share of the one before."""

_LEAST_RATE = 2e-2
"""No iteration is trusted to shrink its updates faster than this, or than its solves are exact."""

_NEARBY = 1e-4
_MOST_SHOWN = 8
_CAUTION = 6.0
"""The error left is estimated from how fast the updates shrink, and the first ones flatter."""

WRONG_JACOBIAN = (
    "Newton's updates are small, but the equation does not hold, so the model's Jacobian is not "
    "the derivative of its drift"
)


@dataclass(frozen=True)
class Scheme:
    """The time step, θ, and the error allowed in one step in any unknown of order one.

    Attributes:
        correlation: That of the noise from one step to the next.
        horizon: The time of the last step, if there is one.
        is_at_rest: Whether the model is given the time zero at every step.
    """

    dt: float
    theta: float
    tolerance: float
    correlation: float = 0.0
    horizon: float | None = None
    is_at_rest: bool = False

    @cached_property
    def clock(self) -> Clock:
        clock = Clock.of(self.dt, self.horizon)
        return clock.stopped() if self.is_at_rest else clock


def is_close(size: float, rate: float, tolerance: float) -> bool:
    """Whether the error is within `tolerance` after an update of this `size`.

    Updates that shrink by `rate` have rate / (1 - rate) of the last one left to add.
    """
    return _CAUTION * rate * size <= (1 - rate) * tolerance


def lengthen(solve: Callable[[float], None]) -> None:
    """Raise a step from zero to its full length, in strides that shorten when one fails.

    `solve(share)` takes that share of the step, starting from its last solution, or raises.
    """
    done, stride = 0.0, 1.0
    while done < 1:
        share = min(1.0, done + stride)
        try:
            solve(share)
        except SolverError:
            stride /= 2
            if stride < 1e-3:
                raise
        else:
            done, stride = share, 1.5 * stride


def _in_stages(ladder: list[Preconditioner]) -> list[list[Preconditioner]]:
    """Where the model's own preconditioner fails, a shorter step is as a rule the cure."""
    return [ladder[:1], ladder[1:]] if ladder[0].is_models_own and ladder[1:] else [ladder]


class ThetaSolver:
    """Advances `state` by chord iteration. Every call is collective over the model's ranks.

    Attributes:
        state: The current state.
        normals: The standard normals z of the next step.
        time: That at which the model is evaluated.
        implicit: The diagonal of Δt Θ.
        explicit: The diagonal of Δt (I - Θ).
        is_on_trial: Whether the ranks tell each other if the model refuses a state. That takes
            time, and serves trial paths, whose failure is not the end of the job.
    """

    def __init__(self, model: System, scheme: Scheme, start: Vec) -> None:
        self._model, self._scheme, self._start = model, scheme, start
        self._mass = model.mass()
        self.state = start.copy()
        self.normals = model.noise(start).createVecRight()
        self.explicit = differential_rows(self._mass) * (scheme.dt * (1 - scheme.theta))
        self.implicit = scheme.dt - self.explicit
        self.is_explicit = largest(self.implicit) == 0
        self._old, self._drift, self._push, self._defect, self._update = (
            start.duplicate() for _ in range(5)
        )
        self._is_factored = self._has_stalled = self.is_on_trial = False
        self.time: float | None = None
        self._conserved = Conserved(self._mass, model.conserved())
        self._carriers = self._conserved.along(self._conserved.totals)

    @cached_property
    def linear(self) -> ShiftedSolver:
        """The solver of `advance`."""
        ladder = preconditioners(self._model, many_solves=True, steps_from=self._start)
        return ShiftedSolver(self._mass, _in_stages(ladder)[0], "", ladder[0].step_tolerance)

    @cached_property
    def fallbacks(self) -> list[ShiftedSolver]:
        """The stronger solvers of `advance_carefully`, each for when the one before has failed."""
        stages = _in_stages(preconditioners(self._model))
        return [ShiftedSolver(self._mass, ladder, "fallback_", 1e-6) for ladder in stages]

    def forget(self) -> None:
        """Make the next steps independent of earlier ones."""
        self._is_factored = False
        self.linear.forget()

    def drop_solver(self) -> None:
        """Free the preconditioner. The next step builds it from nothing."""
        self._is_factored = False
        self.linear.drop()

    def linearize(self, solver: ShiftedSolver, share: float = 1.0) -> None:
        """Have `solver` solve with M - share Δt Θ J, at the current state."""
        jacobian = None if self.is_explicit else self._model.jacobian(self.state, self.time)
        approximate = approximation(self._model, self.state)
        solver.set_step(jacobian, share * self._scheme.dt, self._scheme.theta, approximate)
        solver.renew()

    def advance(self, guess: Vec | None = None, n: int = 0) -> None:
        """Take step `n` with the KSP that PETSc's options describe, or leave `state` and raise.

        The iteration starts from `guess`, by default the current state.
        """
        self._prepare(n)
        if guess is not None:
            guess.copy(self.state)
        try:
            if guess is not None or (self._model.is_timed and not self.is_explicit):
                self._find_drift()
            self._iterate(self.linear, share=1.0, factor=not self._is_factored)
        except SolverError:
            self._old.copy(self.state)
            self.drop_solver()
            raise
        self._is_factored = True
        self._conserve()

    def advance_carefully(self, n: int = 0) -> None:
        """Solve the same equation more exactly, raising the step from zero to its full length."""
        self.drop_solver()
        self._prepare(n)
        for solver in self.fallbacks:
            try:
                with solver:
                    self._lengthen(solver)
                break
            except SolverError:
                if solver is self.fallbacks[-1]:
                    raise
        self._conserve()

    def _lengthen(self, solver: ShiftedSolver) -> None:
        reached = self._old.copy()

        def solve(share: float) -> None:
            reached.copy(self.state)
            self._find_drift()
            self._iterate(solver, share, factor=True)
            self.state.copy(reached)

        try:
            lengthen(solve)
        except SolverError:
            reached.copy(self.state)
            self._settle(solver)
        finally:
            reached.destroy()

    def _settle(self, solver: ShiftedSolver) -> None:
        """Let the state flow along the defect, by implicit steps in a pseudo-time.

        Where the drift switches sharply, the solution folds back as the step is lengthened. This
        falls through such a fold to the next solution.
        """
        before, pace = self.state.copy(), 1e-2
        for _ in range(400):
            self.state.copy(before)
            # (x - before) / pace = defect is the theta equation of a shorter step from a blend.
            share, old = pace / (1 + pace), self._old
            self._old = before + share * (old - before)
            try:
                self._find_drift()
                self._iterate(solver, share, factor=True)
            except SolverError:
                before.copy(self.state)
                pace /= 3
                if pace < 1e-7:
                    raise
                continue
            finally:
                self._old = old
            if pace > 1 and largest(self.state - before) <= self._scheme.tolerance:
                return
            pace *= 2
        raise self._failure()

    def _find_drift(self) -> None:
        comm = self._model.comm
        find = partial(self._model.drift, self.state, self.time, self._drift)
        if not self.is_on_trial or comm.size == 1:
            find()
        elif errors := errors_of_all(comm, find):
            raise SharedModelError(f"the model raised {errors[0][1]}")

    def _prepare(self, n: int) -> None:
        """Compute what the old state and the noise add to the equation."""
        self._has_stalled = False
        self.state.copy(self._old)
        self.time = self._scheme.clock.at(n)
        self._find_drift()
        self._model.noise(self.state, self.time).mult(self.normals, self._push)
        self.time = self._scheme.clock.at(n + 1)
        push = self._push.array
        push *= np.sqrt(self._scheme.dt)
        push += self.explicit.array_r * self._drift.array_r
        if largest(self._push) == np.inf:
            role = "drift" if largest(self._drift) == np.inf else "noise"
            raise NotFiniteError(role, self._described(self.state))

    def _iterate(self, solver: ShiftedSolver, share: float, factor: bool) -> None:
        """Solve the equation with its right side scaled by `share`; `_drift` is F(state)."""
        previous, earlier_defect, tolerance = np.inf, 0.0, self._scheme.tolerance
        # The slowest by which the updates have shrunk. A faster fall may only hide a slow part.
        rate = max(solver.tolerance, _LEAST_RATE)
        for number in range(20):
            if factor:
                self.linearize(solver, share)
            self._find_defect(share)
            try:
                solver.solve(self._defect, self._update)
            except SolverError:
                self._require_finite_nearby()
                raise
            self.state.axpy(1.0, self._update)
            size, defect = largest_of(self._update, self._defect)
            # A Jacobian that is far too large gives small updates at any state.
            has_fallen = defect <= max(TRUSTED_DEFECT * tolerance, earlier_defect / 2)
            if previous < np.inf:
                rate = max(rate, size / previous if previous else 0.0)
                if has_fallen and rate <= _SLOW and is_close(size, rate, tolerance):
                    return
            if size <= tolerance:
                if has_fallen or self.is_explicit or self._is_stiff(share, size, defect):
                    return
                self._has_stalled = True
            earlier_defect = defect
            if size == np.inf or size > 1e3 * previous:
                break
            cycles = number > 2 and abs(size - previous) < 1e-3 * size and size > tolerance
            if cycles and self._end_on_jump(solver, share):
                return
            factor, previous = size > _SLOW * previous, size
            if not self.is_explicit:
                self._find_drift()
                if largest(self._drift) == np.inf:
                    raise NotFiniteError("drift", self._described(self.state))
        raise self._failure()

    def _end_on_jump(self, solver: ShiftedSolver, share: float) -> bool:
        """Move `state` onto a jump of the drift, if that is what Newton's method leaps across."""
        start = self.state.array_r.copy()

        def update(state: np.ndarray) -> np.ndarray:
            self.state.setArray(state)
            self._find_drift()
            self._find_defect(share)
            solver.solve(self._defect, self._update)
            return np.array(self._update.array_r)

        found = bisected(update, start, self._scheme.tolerance, self._model.comm)
        self.state.setArray(start if found is None else found)
        return found is not None

    def _find_defect(self, share: float) -> None:
        """The right side less the left at `state`, where F is `_drift`."""
        self._update.waxpy(-1.0, self.state, self._old)
        self._defect.pointwiseMult(self.implicit, self._drift)
        self._defect.axpby(share, share, self._push)
        self._mass.multAdd(self._update, self._defect, self._defect)

    def _is_stiff(self, share: float, size: float, defect: float) -> bool:
        """Whether a few tolerances along the last update, of this `size`, undo such a `defect`."""
        if size == 0:
            return False
        move = self._update * (TRUSTED_DEFECT * self._scheme.tolerance / size)
        probe = self.state + move
        change = self._model.drift(probe, self.time)
        change.axpy(-1.0, self._drift)
        change.pointwiseMult(change, self.implicit)
        change.scale(-share)
        self._mass.multAdd(move, change, change)
        is_stiff = largest(change) >= defect
        for vector in move, probe, change:
            vector.destroy()
        return is_stiff

    def _require_finite_nearby(self) -> None:
        """A drift has no Jacobian at the edge of the range in which it is defined."""
        for shift in -_NEARBY, _NEARBY:
            if largest(self._model.drift(state := self.state + shift, self.time)) == np.inf:
                raise NotFiniteError("drift", self._described(state))

    def _described(self, state: Vec) -> str:
        """A state for a message, in the author's units."""
        own = self._model.to_user(state)
        if own.getSize() > _MOST_SHOWN or self._model.comm.size > 1:
            return f"a state with values from {own.min()[1]:.4g} to {own.max()[1]:.4g}"
        return f"the state [{', '.join(f'{each:.4g}' for each in own.array_r)}]"

    def _failure(self) -> SolverError:
        return SolverError(
            WRONG_JACOBIAN if self._has_stalled else "Newton's method does not converge"
        )

    def _conserve(self) -> None:
        """Take out what inexact solves added to conserved quantities, lest it pile up."""
        if conserved := self._conserved:
            self._update.waxpy(-1.0, self._old, self.state)
            pushed = [weights.dot(self._push) for weights in conserved.weights]
            conserved.remove(self.state, conserved.amounts(self._update) - pushed, self._carriers)


# The end of an implicit step on a jump of the drift, as in dry friction.
#
# If the drift points at the jump from both sides, the step's equation has no solution with either
# side's value, and Newton's method leaps across the jump for ever. The solution then lies on the
# jump, with a drift between the two values (Filippov 1988).


def bisected(
    update: Callable[[np.ndarray], np.ndarray], state: np.ndarray, tolerance: float, comm: Comm
) -> np.ndarray | None:
    """The state at which Newton's `update` turns round with a jump; None if it does not.

    Each unknown follows its update, by at most half as far as it was allowed the time before.
    Arrays are this rank's part, and the call is collective.
    """

    def largest(values: np.ndarray) -> float:
        return float(comm.allreduce(np.nan_to_num(abs(values), nan=np.inf).max(initial=0), MPI.MAX))

    reach = wanted = update(state)
    if (widest := largest(reach)) > 1e300:
        return None
    while largest(reach) > tolerance / 2:
        reach = reach / 2
        state = state + np.clip(wanted, -abs(reach), abs(reach))
        wanted = update(state)
    ahead, behind = (update(state + side * JUMP_MARGIN * reach) for side in (1, -1))
    left = np.where(ahead * behind <= 0, 0.0, np.minimum(abs(ahead), abs(behind)))
    is_solved = largest(left) <= TRUSTED_DEFECT * tolerance
    return state if is_solved and largest(ahead - behind) > widest / 2 else None
