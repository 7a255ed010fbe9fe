"""Small models, given as NumPy functions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..compiling.kernel import Kernel
from ..errors import InputError, SolverError
from .contract import Model, StateSearch
from .functions import UserFunction
from .grid import Grid
from .picture import Picture, split_label
from .real import ComplexError, real_array
from .sde_kernel import build_kernel
from .sde_parts import SdeParts

_MOST_DIAGNOSTICS = 8


class SDE(Model):
    """The Itô equation dX = drift(X) dt + noise(X) dW, for a state that fits one core.

    Args:
        drift: A function of the state, a one-dimensional array.
        noise: A number, a vector (the diagonal) or a matrix with a column for each Wiener
            process; or a function of the state that returns one of these.
        start: The state A, or a function that draws a start from a NumPy generator.
        end: The state B. Not needed if there is a `coordinate`.
        saddle: The unstable state between them, which sets η in the default coordinate.
        jacobian: The derivative of `drift`. Without it, finite differences are used.
        coordinate: A function of the state; B is where it exceeds the level.
        score: A function of the state and the time that steers the sampling.
        names: One for each unknown, with its unit in parentheses if it has one: "T (K)".
        time_unit: What results and figures call the unit of time.
    """

    distributed = False

    def __init__(
        self,
        drift: Callable[[np.ndarray], ArrayLike],
        noise: ArrayLike | Callable[[np.ndarray], ArrayLike],
        start: ArrayLike | Callable[[np.random.Generator], ArrayLike],
        end: ArrayLike | None = None,
        *,
        saddle: ArrayLike | None = None,
        jacobian: Callable[[np.ndarray], ArrayLike] | None = None,
        coordinate: Callable[[np.ndarray], float] | None = None,
        score: Callable[[np.ndarray, float], float] | None = None,
        names: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        functions = {"drift": drift, "jacobian": jacobian, "coordinate": coordinate, "score": score}
        for role, function in functions.items():
            if not callable(function) and (function is not None or role == "drift"):
                raise InputError(f"the {role} must be a function of the state, not {function!r}")
        self._given = {"drift": drift, "noise": noise, "start": start, "jacobian": jacobian}
        self._draw = start if callable(start) else None
        if callable(start):
            generator = np.random.default_rng(0)
            start = np.mean([_state(start(generator), "start") for _ in range(256)], axis=0)
        first = _state(start, "start")
        self.size = n = len(first)
        self._states = {"A": first} | {
            name: _state(state, role, n)
            for name, role, state in (("B", "end", end), ("C", "saddle", saddle))
            if state is not None
        }
        self.coordinate, self.score = coordinate, score
        self._names = {} if names is None else _by_name(names, n)
        if self._names:
            self.diagnostic_labels = self._names
        if time_unit is not None:
            vars(self)["time_unit"] = str(time_unit)
        sample = _at_start(
            "noise", lambda x: real_array(noise(x) if callable(noise) else noise, "noise"), first
        )
        if sample.ndim > 2 or sample.size == 0 or (sample.ndim > 0 and len(sample) != n):
            raise InputError(
                f"the noise has shape {sample.shape}, but it must be a number, a vector of length "
                f"{n}, or a matrix of {n} rows; every realization would fail at time 0"
            )
        self._parts = SdeParts(
            UserFunction(drift, "drift", (n,)),
            None if jacobian is None else UserFunction(jacobian, "jacobian", (n, n)),
            UserFunction(noise, "noise", sample.shape) if callable(noise) else None,
            sample,
            np.ones(n),
        )
        for checked in filter(None, (self._parts.drift, self._parts.jacobian)):
            _at_start(checked.role, checked, first)

    def setup(self) -> None:
        self.dm = Grid(self.comm, (self.size,), ("x",)).dm
        self._parts = self._parts.copy()
        self._jacobian = PETSc.Mat().createAIJ(
            (self.size, self.size), nnz=self.size, comm=self.comm
        )
        self._noise_matrix = self._as_matrix(self._parts.first_noise, None)
        if (draw := self._draw) is not None:
            self.draw_start = lambda random: self._vector(_state(draw(random), "start", self.size))

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        out.setArray(self._parts.drift(state.array_r))

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        parts, x = self._parts, state.array_r
        if parts.jacobian is None or type(self).residual is not SDE.residual:
            slope = parts.slopes(x, parts.sizes, self._drift_of)
        else:
            slope = parts.jacobian(x)
        everything = np.arange(self.size, dtype=PETSc.IntType)
        # petsc4py reads the memory row by row, whatever the order of the array.
        self._jacobian.setValues(everything, everything, np.ascontiguousarray(slope))
        self._jacobian.assemble()
        return self._jacobian

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        if self._parts.noise is not None:
            self._as_matrix(self._parts.noise(state.array_r), self._noise_matrix)
        return self._noise_matrix

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        """The states as given. For random starts, A is the steady state near their mean, if any."""
        states = {name: self._vector(state) for name, state in self._states.items()}
        if self._draw is not None and "B" in states:
            with suppress(SolverError):
                steady = search.newton(states["A"])
                if (steady - states["A"]).norm() < 0.25 * (states["B"] - states["A"]).norm():
                    states["A"] = steady
        return states

    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]:
        if self._names:
            return dict(zip(self._names, state.array_r.tolist(), strict=True))
        if self.size > _MOST_DIAGNOSTICS:
            return {"mean": float(state.array_r.mean()), **super().diagnostics(state)}
        return {f"x{i}": float(value) for i, value in enumerate(state.array_r)}

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        if not self._names:
            return super().pictures(whole)
        labels = self._names.values()
        return {label: Picture(np.array(x), {}) for label, x in zip(labels, whole, strict=True)}

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel:
        return build_kernel(self._parts, step, theta, tolerance)

    def _drift_of(self, x: np.ndarray) -> np.ndarray:
        """F as `residual` gives it, which a subclass may have changed."""
        if type(self).residual is SDE.residual:
            return self._parts.drift(x)
        state, out = self._vector(x), self._vector(x)
        self.residual(state, out)
        return np.array(out.array_r)

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        vector = self.dm.createGlobalVec()
        vector.setArray(values)
        return vector

    def _as_matrix(self, noise: np.ndarray, out: PETSc.Mat | None) -> PETSc.Mat:
        """Every entry that can differ from zero is stored, so that the pattern never changes."""
        pattern = scipy.sparse.csr_matrix(
            np.ones(noise.shape) if noise.ndim == 2 else scipy.sparse.eye(self.size)
        )
        values = np.broadcast_to(noise.ravel(), pattern.nnz).copy()
        if out is None:
            return PETSc.Mat().createAIJ(
                pattern.shape, csr=(pattern.indptr, pattern.indices, values), comm=self.comm
            )
        out.setValuesCSR(pattern.indptr, pattern.indices, values)
        out.assemble()
        return out


def parts_of(model: Model) -> SdeParts | None:
    """The functions that `model` is made of, if it is an `SDE`."""
    return model._parts if isinstance(model, SDE) else None


def given_states(model: Model) -> dict[str, np.ndarray]:
    """The states that `model` was told, if it is an `SDE`."""
    return model._states if isinstance(model, SDE) else {}


def ingredients(model: SDE) -> dict[str, Any]:
    """What `model` was made from, and the attributes that were given to it since."""
    ours = "_given", "_draw", "_states", "_parts", "_names", "size"
    others = {name: value for name, value in vars(model).items() if name not in ours}
    return model._given | model._states | others


def _by_name(labels: Any, size: int) -> dict[str, str]:
    """The labels of the unknowns, by their names alone."""
    given = list(labels) if isinstance(labels, list | tuple | np.ndarray) else [labels]
    named = {split_label(each)[0]: str(each) for each in given if isinstance(each, str)}
    if not len(named) == len(given) == size or named.keys() & {"", "."}:
        raise InputError(
            f"the names must be {size} different texts, one for each unknown, not {labels!r}"
        )
    return named


def _state(values: Any, role: str, size: int | None = None) -> np.ndarray:
    try:
        state = np.atleast_1d(real_array(values, role))
    except ComplexError:
        raise
    except (TypeError, ValueError):
        state = np.empty(0)
    if state.ndim != 1 or not state.size or not np.isfinite(state).all():
        raise InputError(f"the {role} must be a vector of finite numbers, not {values!r}")
    if size is not None and len(state) != size:
        raise InputError(f"the {role} has {len(state)} entries, but the start has {size}")
    return state


def _at_start(role: str, function: Callable[..., np.ndarray], start: np.ndarray) -> np.ndarray:
    """The value of a user's function at the start, where a mistake shows before any work."""
    verdict = "every realization would fail at time 0"
    try:
        value = function(start.copy())
    except ComplexError:
        raise
    except Exception as error:
        raise InputError(f"{verdict}: the {role} gave {type(error).__name__}: {error}") from error
    if not np.isfinite(value).all():
        raise InputError(f"{verdict}: the {role} is not finite at the start")
    return value
