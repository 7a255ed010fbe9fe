"""The `projected` engine on `Operators`. It solves the equations of `ProjectedStepper`."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ..bindings import MPI, Comm, Vec
from ..compiling.kernel import Callback, invoke, routine
from ..errors import SolverError
from ..stepping.observable import Observable
from ..stepping.stepper import Lanes, Stepper
from ..stepping.theta import Scheme, lengthen
from ..system.system import System
from . import quadratic_step as step
from .operators import Operators
from .quadratic_step import LANES, tiled

_LEAST_SINGLE_TOLERANCE = 1e-6
_NEWTON_ITERATIONS = 20

_compile = cache(routine)


class QuadraticStepper(Stepper):
    """Steps a quadratic model on each rank alone. Only `pack` and `linear_forms` are collective.

    The arguments are those of `ProjectedStepper`, and the `operators` of these `vectors`.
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
        operators: Operators,
    ) -> None:
        self.model, self.scheme, self.operators = model, scheme, operators
        self._origin, self._vectors, self._inner_weights = origin, list(vectors), weights
        self.size = rank = operators.rank
        self.noise_size = operators.noise.shape[1]
        self.noise_range = 0, self.noise_size
        self.steps_per_second = 2e9 / (rank**3 / 5 + rank * self.noise_size + 1000)

        header, work = step.new_memory(rank)
        self.lanes = Lanes(work, np.zeros((LANES, self.noise_size)), _compile(step.advance_lanes))
        self.work, self.normals = work[0], self.lanes.normals[0]
        self.metric, self.weights = slice(rank + 1, 2 * rank + 1), np.ones(rank)
        later = np.vstack([operators.forcing[1:], operators.forcing[-1:]])
        self._forcing = scheme.dt * (scheme.theta * later + (1 - scheme.theta) * operators.forcing)
        self._fill(header)
        self.begin = _compile(step.begin)
        self.advance = _compile(step.advance_first)
        self.rescue = Callback(self._rescue)
        if len(operators.coordinate):
            data = np.concatenate([[0.0, rank], operators.coordinate])
            self.coordinate = Observable(_compile(step.linear_coordinate), data)

    @property
    def comm(self) -> Comm:
        return MPI.COMM_SELF

    def pack(self, vector: Vec) -> np.ndarray:
        mass, change, image = self.model.mass(), vector - self._origin, vector.duplicate()
        mass.mult(change, image)
        image.pointwiseMult(image, self._inner_weights)
        mass.multTranspose(image, change)
        y = np.array([change.dot(each) for each in self._vectors])
        change.destroy()
        image.destroy()
        return y

    def unpack(self, state: np.ndarray) -> Vec:
        vector = self._origin.copy()
        vector.maxpy(state, self._vectors)
        return vector

    def linear_forms(self, vectors: Sequence[Vec]) -> tuple[np.ndarray, slice]:
        """The forms of `vectors` on `work`, in which a one follows y."""
        rows = [[each.dot(x) for x in (*self._vectors, self._origin)] for each in vectors]
        return np.array(rows), slice(0, self.size + 1)

    def _fill(self, header: np.ndarray) -> None:
        operators, scheme = self.operators, self.scheme
        assert self.lanes is not None
        is_single = scheme.tolerance >= _LEAST_SINGLE_TOLERANCE
        precision = np.float32 if is_single else np.float64
        squares, directions = np.linalg.eigh(operators.gram)
        arrays = {
            step.LINEAR: operators.linear,
            step.QUADRATIC: operators.quadratic,
            step.TILED: tiled(operators.quadratic, precision),
            step.NOISE: operators.noise,
            step.ROOT: directions * np.sqrt(np.maximum(squares, 0.0)),
            step.FORCING: self._forcing,
            step.REACH: operators.reach,
            step.FIRST_INVERSE: self._inverse(operators.linear[1:], 1.0),
            step.PRODUCTS: np.zeros((LANES, len(operators.quadratic)), precision),
        }
        self._arrays = {place: np.ascontiguousarray(array) for place, array in arrays.items()}
        for place, array in self._arrays.items():
            header[place] = array.ctypes.data
        header[[step.PROCESSES, step.NOISE_TERMS]] = self.noise_size, len(operators.noise)
        header[[step.STEP, step.THETA, step.TOLERANCE]] = scheme.dt, scheme.theta, scheme.tolerance
        header[step.FORCED_STEPS] = len(self._forcing)
        header[step.IS_SINGLE] = is_single
        header[step.ADVANCE_LANES] = self.lanes.advance.address

    def _inverse(self, slopes: np.ndarray, share: float) -> np.ndarray:
        """(I - share · θ Δt J)⁻¹, transposed as `slopes` is."""
        implicit = share * self.scheme.theta * self.scheme.dt
        try:
            return np.linalg.inv(np.eye(self.size) - implicit * slopes)
        except np.linalg.LinAlgError:
            raise SolverError("the Jacobian of the step is singular in the basis") from None

    def _rescue(self, n: int) -> None:
        """Newton's method on the lane that has failed, for ever larger shares of the step."""
        assert self.lanes is not None
        lane = int(np.argmax(self.lanes.work[:, step.HAS_FAILED]))
        work, normals = self.lanes.work[lane], self.lanes.normals[lane]
        operators, scheme, old = self.operators, self.scheme, work[: self.size].copy()
        reached = old.copy()

        def solve(share: float) -> None:
            new = reached.copy()
            for _ in range(_NEWTON_ITERATIONS):
                implicit = scheme.theta * scheme.dt * operators.drift(new)
                defect = old + share * (push + implicit) - new
                update = defect @ self._inverse(operators.slopes(new), share)
                new += update
                if (size := np.linalg.norm(operators.reach * update)) <= scheme.tolerance:
                    reached[:] = new
                    return
                if not size < np.inf:
                    break
            raise SolverError("Newton's method does not converge in the basis")

        with np.errstate(all="ignore"):
            push = (1 - scheme.theta) * scheme.dt * operators.drift(old)
            push += np.sqrt(scheme.dt) * operators.push(old, normals)
            push += self._forcing[min(n, len(self._forcing) - 1)]
            if not np.isfinite(push).all():
                raise SolverError("the drift or the noise is not finite")
            lengthen(solve)
        work[: self.size] = reached
        invoke(self.begin, work, normals, n + 1)
