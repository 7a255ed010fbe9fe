"""The `projected` engine: theta steps for the coordinates y of a state x = origin + V y.

    y - y₀ = Δt Wᵀ[θ F(x) + (1 - θ) F(x₀)] + √Δt Wᵀ g(x₀) z

W = diag(weights) M V, and WᵀMV = I. The algebraic equations drop out, if V meets them.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from ..bindings import Mat, Vec
from ..compiling.code_cache import jit, largest_entry
from ..compiling.kernel import TRUSTED_DEFECT, Callback
from ..errors import SolverError
from ..linalg.linear import differential_rows, largest_over, reduced
from ..model.contract import vector_of
from ..stepping.stepper import Stepper, python_steps
from ..stepping.theta import WRONG_JACOBIAN, Scheme, is_close, lengthen
from ..system.system import System

# The dense products of a projected step, compiled so that Python is entered once for each.
#
# Their cost is that of reading the matrix, so most are in single precision.


@jit
def chord_update(
    inverse: np.ndarray, known: np.ndarray, weight: float, drift: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """inverse · (known + weight · drift - guess), in the precision of `inverse`."""
    defect = (known + weight * drift - guess).astype(inverse.dtype)
    return np.dot(inverse, defect).astype(np.float64)


@jit
def add_combination(
    weights: np.ndarray, rows: np.ndarray, limit: float, total: np.ndarray
) -> float:
    """Add weights · rows to `total`, in the precision of `rows`, unless an entry exceeds `limit`.

    Returns:
        The largest magnitude in the product, or infinity if an entry is not finite.
    """
    product = np.dot(weights.astype(rows.dtype), rows).astype(np.float64)
    size = largest_entry(product)
    if size <= limit:
        for i in range(len(total)):
            total[i] += product[i]
    return size


@jit
def project_change(
    values: np.ndarray, places: np.ndarray, before: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """(values[places] - before) · rows, in the precision of `rows`. Updates `before`."""
    change = np.empty(len(places), rows.dtype)
    for i in range(len(places)):
        value = values[places[i]]
        change[i], before[i] = value - before[i], value
    return np.dot(change, rows).astype(np.float64)


@jit
def project_sparse(values: np.ndarray, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """values[places] · rows. It skips zeros, because noise often acts on few rows."""
    total = np.zeros(rows.shape[1])
    for i in range(len(places)):
        value = values[places[i]]
        if value != 0:
            for j in range(len(total)):
                total[j] += value * rows[i, j]
    return total


@jit
def sparse_images(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """The rows at `places` of a CSR matrix, times the transpose of `rows`, in its precision."""
    vectors = np.ascontiguousarray(rows.T)
    images, weights = np.zeros((len(places), len(rows)), rows.dtype), values.astype(rows.dtype)
    for i in range(len(places)):
        image = images[i]
        for entry in range(starts[places[i]], starts[places[i] + 1]):
            weight, vector = weights[entry], vectors[columns[entry]]
            for j in range(len(image)):
                image[j] += weight * vector[j]
    return images


_ITERATIONS = 25

_SLOW = 0.5
"""The factorization is renewed at once when an update exceeds this share of the one before."""

_FACTORIZATION_COST = 0.12
"""The cost of a factorization in iterations for each basis vector. It is renewed at that loss."""

_SINGLE_ROUNDING = 2.5e-7
"""The relative error of a product in single precision, which reads half as much memory."""

_REFRESH = 128
"""The most steps before x and Wᵀ F are computed from y anew, lest rounding pile up."""


class ProjectedStepper(Stepper):
    """Every rank holds all of y, and its own rows of V and W.

    Args:
        origin: The state with y = 0. Every segment starts with the factorization made there.
        vectors: V, orthonormal in the inner product Σᵢ weightsᵢ (Mx)ᵢ (My)ᵢ.

    Attributes:
        factorizations: How often the reduced Jacobian has been built and factored.
    """

    name = "projected"
    is_reduced = True

    def __init__(
        self,
        model: System,
        scheme: Scheme,
        origin: Vec,
        vectors: Sequence[Vec],
        weights: Vec,
    ) -> None:
        self.model, self.scheme, self.size = model, scheme, len(vectors)
        self._mass, self._origin = model.mass(), origin.array_r.copy()
        self._state, self._image, self._change = (origin.copy() for _ in range(3))
        self._rows = np.flatnonzero(differential_rows(self._mass).array_r)
        self._trial = np.array([vector.array_r for vector in vectors])  # Vᵀ
        self._test = np.ascontiguousarray(  # W
            self._images(self._mass) * weights.array_r[self._rows, np.newaxis]
        )
        reach = largest_over(model.comm, abs(self._trial).max(initial=0.0))
        self._trusted_defect = TRUSTED_DEFECT * scheme.tolerance / reach  # in the coordinates
        self._single_trial = self._trial.astype(np.float32)
        self._single_test = self._test.astype(np.float32)

        self._normals = model.noise(origin).createVecRight()
        self.normals = np.zeros(self._normals.getLocalSize())
        self.noise_range = self._normals.getOwnershipRange()
        self.noise_size = self._normals.getSize()
        self.work = np.concatenate([np.zeros(self.size), self._origin])
        self.metric = slice(self.size, len(self.work))
        self.weights = model.distance_weights().array_r.copy()

        self.factorizations = 0
        self._time: float | None = None  # at which the model is evaluated
        self._inverse = self._first_inverse = self._factor(1.0, np.float32)
        self._drift: np.ndarray | None = None  # Wᵀ F at the current state, if known
        self._is_drift_fresh = False  # whether the last solve evaluated F at all
        # The differential rows of the last F that was evaluated, and its Wᵀ F.
        self._last_values, self._last_drift = np.zeros(len(self._rows)), np.zeros(self.size)
        self._steps, self._rounding = 0, 0.0  # since x was computed from y; the error squared
        self._fewest, self._wasted = _ITERATIONS, 0  # iterations, since the factorization
        self.begin = Callback(lambda _: self._begin())
        self.advance, self.rescue = python_steps(self._advance)

    def pack(self, vector: Vec) -> np.ndarray:
        """The coordinates of the nearest state in the basis, the same on every rank."""
        self._change.setArray(vector.array_r - self._origin)
        self._mass.mult(self._change, self._image)
        return self._project(self._image)

    def unpack(self, state: np.ndarray) -> Vec:
        return vector_of(self.model.dm, self._origin + state @ self._trial)

    def _begin(self) -> None:
        self._drift = None
        self._use(self._first_inverse)
        self._place(self.work[: self.size])
        self.work[self.metric] = self._state.array_r

    def _use(self, inverse: np.ndarray) -> None:
        self._inverse, self._fewest, self._wasted = inverse, _ITERATIONS, 0

    def _place(self, coordinates: np.ndarray) -> None:
        """Set `_state` from y."""
        self._state.setArray(self._origin + coordinates @ self._trial)
        self._steps, self._rounding = 0, 0.0

    def _advance(self, n: int, carefully: bool) -> None:
        dt, theta, old = self.scheme.dt, self.scheme.theta, self.work[: self.size]
        self._state.setArray(self.work[self.metric])
        self._normals.setArray(self.normals)
        self._time = self.scheme.clock.at(n)
        drift = self._evaluate() if self._drift is None or carefully else self._drift
        self.model.noise(self._state, self._time).mult(self._normals, self._image)
        push = (1 - theta) * dt * drift + dt**0.5 * self._project(self._image)
        if largest_entry(push) == np.inf:
            raise SolverError("the drift or the noise is not finite")
        self._time = self.scheme.clock.at(n + 1)
        if carefully:
            new = self._solve_carefully(old, push)
        else:
            drift = self._evaluate() if self.model.is_timed and theta else drift
            new = self._solve(old, push, 1.0, old, drift)
        # The equation itself gives the new drift; a small θ would magnify the solver's error.
        is_known = theta >= 0.5 and self._is_drift_fresh
        self._drift = (new - old - push) / (theta * dt) if is_known else None
        self._steps += 1
        if self._steps == _REFRESH or self._rounding > self.scheme.tolerance**2:
            self._drift = None
            self._place(new)
        self.work[: self.size], self.work[self.metric] = new, self._state.array_r

    def _solve(
        self, old: np.ndarray, push: np.ndarray, share: float, guess: np.ndarray, drift: np.ndarray
    ) -> np.ndarray:
        """Chord iteration on y = old + share · (push + θ Δt Wᵀ F). `_state` follows y."""
        implicit, tolerance = self.scheme.theta * self.scheme.dt, self.scheme.tolerance
        new, previous, known = guess, np.inf, old + share * push
        precision = self._inverse.dtype.type
        if self._wasted > 10 + _FACTORIZATION_COST * self.size:
            self._use(self._factor(share, precision))
        earlier_defect, has_stalled = 0.0, False
        for iteration in range(_ITERATIONS):
            defect = largest_entry(known + share * implicit * drift - new)
            if implicit:
                update = chord_update(self._inverse, known, share * implicit, drift, new)
            else:
                update = known - new
            new = new + update
            size, is_small = self._move(update)
            if size == np.inf or size > 1e3 * previous:
                break
            is_done = previous < np.inf and is_close(size, size / previous, tolerance)
            # A Jacobian that is far too large gives small updates at any state.
            has_fallen = defect <= max(self._trusted_defect, earlier_defect / 2)
            earlier_defect, has_stalled = defect, size <= tolerance
            if ((is_done or size <= tolerance) and has_fallen) or not implicit:
                self._fewest = min(self._fewest, iteration)
                self._wasted += iteration - self._fewest
                self._is_drift_fresh = iteration > 0
                return new
            if size > _SLOW * previous:
                self._use(self._factor(share, precision))
            previous, drift = size, self._evaluate(is_near=is_small)
        raise SolverError(
            WRONG_JACOBIAN if has_stalled else "Newton's method does not converge in the basis"
        )

    def _solve_carefully(self, old: np.ndarray, push: np.ndarray) -> np.ndarray:
        """Solve with a new factorization, in double precision, for each share of the step."""
        reached = old.copy()

        def solve(share: float) -> None:
            self._place(reached)
            self._use(self._factor(share, np.float64))
            reached[:] = self._solve(old, push, share, reached, self._evaluate())

        lengthen(solve)
        return reached

    def _move(self, update: np.ndarray) -> tuple[float, bool]:
        """Add V · update to `_state`. Return its largest entry, and if single precision did."""
        small, state = self.scheme.tolerance / (4 * _SINGLE_ROUNDING), self._state.array
        size = add_combination(update, self._single_trial, small, state)
        if size > small:
            size = add_combination(update, self._trial, np.inf, state)
        size = largest_over(self.model.comm, size)
        self._rounding += (_SINGLE_ROUNDING * min(size, small)) ** 2
        return size, size <= small

    def _evaluate(self, is_near: bool = False) -> np.ndarray:
        """Wᵀ F at `_state`. Near the last evaluation, single precision does for the change."""
        self.model.drift(self._state, self._time, self._image)
        if not is_near:
            self._last_values[:] = self._last_drift[:] = 0.0
        test = self._single_test if is_near else self._test
        change = project_change(self._image.array_r, self._rows, self._last_values, test)
        self._last_drift += reduced(self.model.comm, change)
        return self._last_drift

    def _factor(self, share: float, precision: type) -> np.ndarray:
        """(I - share · θ Δt WᵀJV)⁻¹ at `_state`. A product with it is faster than an LU solve.

        Its precision affects how fast the iteration converges, but not to what.
        """
        implicit = share * self.scheme.theta * self.scheme.dt
        if not implicit:
            return np.eye(self.size)
        self.factorizations += 1
        test = self._single_test if precision is np.float32 else self._test
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = reduced(self.model.comm, test.T @ self._slopes(precision))
            matrix *= -implicit
            matrix[np.diag_indices(self.size)] += 1
            try:
                return scipy.linalg.inv(matrix, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                raise SolverError("the Jacobian of the step is singular in the basis") from None

    def _slopes(self, precision: type) -> np.ndarray:
        """This rank's differential rows of dF/dy at `_state`."""
        jacobian = self.model.jacobian(self._state, self._time)
        if self.model.comm.size == 1 and precision is np.float32:  # one product for all columns
            return sparse_images(*jacobian.getValuesCSR(), self._rows, self._single_trial)
        return self._images(jacobian).astype(precision)

    def _images(
        self, matrix: Mat, adjust: Callable[[Vec], None] = lambda column: None
    ) -> np.ndarray:
        """This rank's differential rows of matrix · V, after `adjust` has changed each column."""
        images = np.empty((self.size, len(self._rows)))
        for vector, image in zip(self._trial, images, strict=True):
            self._change.setArray(vector)
            adjust(self._change)
            matrix.mult(self._change, self._image)
            self._image.array_r.take(self._rows, out=image, mode="clip")
        return images.T

    def _project(self, vector: Vec) -> np.ndarray:
        """Wᵀ · vector."""
        return reduced(self.model.comm, project_sparse(vector.array_r, self._rows, self._test))
