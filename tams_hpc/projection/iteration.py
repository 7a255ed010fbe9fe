"""The iteration that solves a Lyapunov equation in low rank.

It is a Galerkin method on a rational Krylov space. Each round solves the projected equation,
finds the leading eigenvectors r of the residual, as Baars et al. (2017) do, and adds
(sM - J)⁻¹ r to the space; if there are few, also the next vectors of their Krylov sequence. The
shifts s follow the rule of Druskin and Simoncini (2011). They are real: it is the projected
equation that resolves complex eigenvalues.

The solves may be inexact, since the residual of the Lyapunov equation is measured all the same.
Whenever enough of the space holds next to no variance, that part is dropped.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..bindings import PETSc, Vec
from ..errors import SolverError
from ..farm.journal import Entry, Journal
from .galerkin import Projection, solve_dense
from .pencil import Block

_WIDTH = 32
"""The most vectors that a round adds."""

_PROBES = _WIDTH + 8
"""How many random vectors the leading directions of the residual are sought with."""

_DEPTH = 4
"""The most solves in a row that a round makes with one factorization, if it has room."""

_ROUGHLY = 1e-4
"""The relative residual of an iterative solve."""

_DROPPED = 1e-2
"""A direction is dropped if it adds less than this share of the tolerance to the residual."""

_LEAST_DROPPED = 2 * _WIDTH
"""The space is compressed only if that frees at least so many vectors."""

_PATIENCE = 3
"""The space is taken to be complete after this many rounds in a row that add nothing."""


@dataclass(frozen=True)
class Covariance:
    """C = Σᵢ variances[i] · vectors[i] vectors[i]ᵀ.

    Attributes:
        vectors: Distributed vectors vᵢ that meet the algebraic equations; the M vᵢ are orthonormal.
        variances: The eigenvalues of M C Mᵀ, largest first.
        residual: ‖R‖₂ / ‖BBᵀ‖₂, where R is the left side of the equation.
        discount: The α of the equation that was solved.
    """

    vectors: list[Vec]
    variances: np.ndarray
    residual: float
    discount: float


class _Truncation(NamedTuple):
    """A solution in the coordinates of the space."""

    variances: np.ndarray
    directions: np.ndarray
    residual: float


class Iteration:
    """Grows the space until the residual is small. Every call is collective.

    Attributes:
        solution: Y, where C = V Y Vᵀ.
        growth: The largest real part of an eigenvalue found, if that bears on the discount.
        scale: ‖BBᵀ‖₂.
    """

    def __init__(
        self, space: Projection, tolerance: float, discount: float, horizon: float | None
    ) -> None:
        self.space, self.tolerance, self.horizon = space, tolerance, horizon
        self.discount = self.least_discount = discount
        self.solution, self.ritz_values = np.zeros((0, 0)), np.zeros(0, complex)
        self.growth = -np.inf
        self.shifts: list[float] = []  # one for each vector that was ever added
        self.fastest = space.pencil.fastest_rate()
        self.probes = min(_PROBES, space.residual_rank() + 2)
        self.scale = self._residual_norm(self.solution)

    def run(self, max_rank: int, journal: Journal) -> Covariance:
        space, idle = self.space, 0
        if self.scale == 0:
            return Covariance([], np.zeros(0), 0.0, self.discount)
        goal = self.tolerance * self.scale
        if entry := journal.recall():
            self._resume(entry)
        while True:
            norm, leading = space.dominant_residual(self.solution, self.discount, self.probes, 1)
            if norm <= goal / 2:
                if self._is_indefinite():
                    self._stabilize()
                    continue
                if (truncation := self._truncation()).residual <= self.tolerance:
                    return self._result(truncation, journal)
            # With compression the space might never fill up, so the work has a limit too.
            room = min(_WIDTH, max_rank - len(space.basis), 2 * max_rank - len(self.shifts))
            if room <= 0 or idle == _PATIENCE:
                if self.horizon is None and self.growth >= self.discount:
                    self._stabilize()
                return self._result(self._truncation(), journal)
            shift = self._next_shift() * 3.0**-idle
            added = self._grow(space.outside(leading), shift, room)
            self.shifts += [shift] * added
            idle = 0 if added else idle + 1
            if added:
                self._solve_projected()
                self._compress()
            line = (
                f"Lyapunov equation: {len(space.basis)} vectors, residual {norm / self.scale:.1e}"
            )
            journal.note(line, space.basis, **self._progress())
            PETSc.garbage_cleanup(space.pencil.jacobian.comm)

    def _progress(self) -> dict[str, Any]:
        return {"shifts": np.array(self.shifts), "least_discount": self.least_discount}

    def _resume(self, entry: Entry) -> None:
        self.shifts = entry.values["shifts"].tolist()
        self.discount = self.least_discount = float(entry.values["least_discount"])
        self.space.pencil.factor(self.fastest)
        while entry.vectors:
            self.space.extend(Block.of(self.space.pencil.template, entry.vectors[:_WIDTH]))
            del entry.vectors[:_WIDTH]
            PETSc.garbage_cleanup(self.space.pencil.jacobian.comm)
        self._solve_projected()

    def _compress(self) -> None:
        variances, directions, effects = self._directions()
        kept = abs(effects) > _DROPPED * self.tolerance
        if kept.any() and np.count_nonzero(~kept) >= _LEAST_DROPPED:
            self.space.reduce_to(directions[:, kept])
            self.solution = np.diag(variances[kept])

    def _grow(self, directions: Block, shift: float, room: int) -> int:
        """Add at most `room` vectors with this shift, and say how many."""
        space, added = self.space, 0
        space.pencil.factor(self.discount + shift)
        sides = directions.times(directions.leading(1e-3)[1][:, :room])
        for _ in range(_DEPTH):
            if not 0 < len(sides) <= room - added:
                break
            sides = space.extend(space.pencil.solve(sides, _ROUGHLY))
            added += len(sides)
        return added

    def _solve_projected(self) -> None:
        space = self.space
        schur = scipy.linalg.schur(space.operator)
        self.ritz_values, vectors = scipy.linalg.eig(schur[0])
        margin = 0.0 if self.horizon is None else 0.5 / self.horizon
        # A Ritz value of a matrix that is not normal may lie far right of every eigenvalue.
        self.growth = -np.inf
        for i in np.argsort(-self.ritz_values.real):
            value = self.ritz_values[i]
            if value.real + margin < self.least_discount - 1e-12 * self.fastest:
                break
            error = max(1e-2 * (abs(value) + margin), 1e-12 * self.fastest)
            if space.is_eigenvector(value, schur[1] @ vectors[:, i], error):
                self.growth = value.real
                break
        if self.horizon is not None:
            self.discount = max(self.least_discount, self.growth + margin)
        bilinear = None
        if space.bilinear is not None:
            bilinear = space.bilinear.projected(space.basis.map(space.pencil.mass.mult))
        with np.errstate(all="ignore"):
            solution = solve_dense(schur, self.discount, space.forcing(), bilinear)
        # An eigenvalue on the axis leaves no solution, and zero then shows a residual of one.
        self.solution = solution if np.abs(solution).max() < 1e100 else np.zeros_like(solution)

    def _next_shift(self) -> float:
        """Where the rational function with the shifts as zeros and Ritz values as poles peaks."""
        rates = self.discount - self.ritz_values
        rates = np.abs(rates.real) + 1j * rates.imag
        low, high = np.abs(rates).min(initial=self.fastest), np.abs(rates).max(initial=0.0)
        # On a fixed grid, rounding cannot move a shift; on this one, none is a round number.
        grid = self.fastest * np.exp(-0.25 * np.arange(-20.5, 110))
        grid = grid[(grid >= 0.7 * min(low, grid[0])) & (grid <= max(high, self.fastest, grid[-1]))]
        points = grid[:, np.newaxis]
        nearness = np.log(np.abs(points - self.shifts) + 0.05 * points).sum(axis=1)
        nearness *= len(rates) / max(len(self.shifts), 1)  # as many zeros as poles
        return float(grid[np.argmax(nearness - np.log(np.abs(points + rates)).sum(axis=1))])

    def _is_indefinite(self) -> bool:
        """Whether the equation's solution is no covariance, by more than its error."""
        variances = np.linalg.eigvalsh(self.solution)
        if variances[0] >= -1e-13 * variances[-1]:
            return False
        is_unstable = self.growth >= self.discount
        return is_unstable or (
            self.space.bilinear is not None and variances[0] < -0.01 * variances[-1]
        )

    def _stabilize(self) -> None:
        """Raise the discount if there is a horizon, and else say why there is no covariance."""
        if self.horizon is not None:
            self.least_discount = 2 * self.discount + 0.5 / self.horizon
            self._solve_projected()
        elif self.growth >= self.discount:
            raise SolverError(
                f"there is no stationary covariance: a disturbance grows at the rate "
                f"{self.growth:.3g}; give a discount above that, or a horizon"
            )
        else:
            raise SolverError(
                "there is no stationary covariance: the state-dependent noise makes the variance "
                "grow; give a larger discount, or a horizon"
            )

    def _directions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The eigenpairs of the solution, largest first, and each one's part of the residual."""
        variances, directions = np.linalg.eigh(self.solution)
        variances, directions = variances[::-1], directions[:, ::-1].copy()
        speeds = np.linalg.norm(self.space.operator @ directions, axis=0) + self.discount
        return variances, directions, variances * speeds / self.scale

    def _truncation(self) -> _Truncation:
        """The solution without the directions that the residual does not feel."""
        variances, directions, effects = self._directions()
        count = np.flatnonzero(effects > 0.05 * self.tolerance).max(initial=-1) + 1
        variances, directions = variances[:count], directions[:, :count]
        residual = self._residual_norm(directions * variances @ directions.T) / self.scale
        return _Truncation(variances, directions, residual)

    def _result(self, truncation: _Truncation, journal: Journal) -> Covariance:
        """The covariance that was found. Making it uses the space up."""
        basis = self.space.basis
        journal.close(basis, **self._progress())
        basis.reduce_to(truncation.directions)
        variances, _, residual = truncation
        return Covariance(basis.into_vectors(), variances, residual, float(self.discount))

    def _residual_norm(self, solution: np.ndarray) -> float:
        return self.space.dominant_residual(solution, self.discount, min(self.probes, 8), 12)[0]
