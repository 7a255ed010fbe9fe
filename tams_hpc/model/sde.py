"""Models that fit one core, given as NumPy functions."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..bindings import Mat, PETSc, Vec
from ..compiling.kernel import Kernel
from ..compiling.time_argument import of_state_and_time, takes_time, time_place
from ..errors import InputError, SolverError
from .base import Picture, split_label
from .contract import Model, StateSearch, start_ranks, vector_of
from .functions import ComplexError, UserFunction, real_array
from .grid import Grid
from .sde_kernel import build_kernel
from .sde_parts import MOST_DENSE, NoisePattern, SdeParts

_MOST_DIAGNOSTICS = 8
_EQUATIONS = "residual", "jacobian", "noise", "mass", "set_time", "distance_weights", "kernel"


class SDE(Model):
    """The Itô equation dX = drift(X) dt + noise(X) dW, for a state that fits one core.

    The drift, the noise, the Jacobian and the coordinate get the time too, if they have a
    parameter named `t` or `time`, or any second one without a default.

    Args:
        drift: A function of the state, a one-dimensional array.
        noise: A number, a vector (the diagonal) or a dense or sparse matrix with a column for
            each Wiener process; or a function of the state that returns one of these.
        start: The state A, or a function that draws a start from a NumPy generator.
        end: The state B. Not needed if there is a `coordinate`.
        saddle: The unstable state between them, which sets η in the default coordinate.
        jacobian: The derivative of `drift`, dense or sparse. Without it, differences are used.
        sparsity: A matrix that is not zero wherever the Jacobian may not be. By default it is
            found for a state of over 200 unknowns.
        coordinate: A function of the state; B is where it exceeds the level.
        score: A function of the state and the time that steers the sampling.
        names: One for each unknown, with its unit in parentheses if it has one: "T (K)".
        time_unit: What results and figures call the unit of time.
    """

    distributed = False
    _parts: SdeParts

    def __init__(
        self,
        drift: Callable[..., ArrayLike],
        noise: ArrayLike | Callable[..., ArrayLike],
        start: ArrayLike | Callable[[np.random.Generator], ArrayLike],
        end: ArrayLike | None = None,
        *,
        saddle: ArrayLike | None = None,
        jacobian: Callable[..., Any] | None = None,
        sparsity: Any = None,
        coordinate: Callable[..., float] | None = None,
        score: Callable[[np.ndarray, float], float] | None = None,
        names: Sequence[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        start_ranks()
        functions = {"drift": drift, "jacobian": jacobian, "coordinate": coordinate, "score": score}
        for role, function in functions.items():
            if not callable(function) and (function is not None or role == "drift"):
                raise InputError(f"the {role} must be a function of the state, not {function!r}")
        for role, each in {**functions, "noise": noise}.items():
            time_place(each, role)  # which refuses arguments that could be mixed up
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

        noise_now = of_state_and_time(noise, "noise") if callable(noise) else lambda *_: noise

        def noise_at(x: np.ndarray) -> Any:
            value: Any = noise_now(x, 0.0)
            if not scipy.sparse.issparse(value):
                return real_array(value, "noise")
            return value.tocsr() if n > MOST_DENSE else real_array(value.toarray(), "noise")

        sample = _at_start("noise", noise_at, first)
        if sample.ndim > 2 or 0 in sample.shape or sample.shape[:1] not in ((), (n,)):
            raise InputError(
                f"the noise has shape {sample.shape}, but it must be a number, a vector of length "
                f"{n}, or a matrix of {n} rows; every realization would fail at time 0"
            )
        pattern = None
        if scipy.sparse.issparse(sample):
            pattern = NoisePattern([sample, *_values_near(noise_now, first)])
            sample = pattern.entries(sample)
        varying = UserFunction(noise, "noise", sample.shape) if callable(noise) else None
        if varying and pattern:
            varying = UserFunction(pattern.entries_of(noise_now), "noise", sample.shape)
            varying.is_timed = takes_time(noise)
        self._parts = SdeParts(
            UserFunction(drift, "drift", (n,)),
            None if jacobian is None else UserFunction(jacobian, "jacobian", (n, n)),
            varying,
            sample,
            np.ones(n),
            list(self._states.values()),
            None if sparsity is None else _pattern(sparsity, n),
            noise_pattern=pattern,
        )
        for role, checked in ("drift", self._parts.drift), ("jacobian", self._parts.jacobian):
            if checked is not None:
                _at_start(role, checked, first)

    def setup(self) -> None:
        for name in _EQUATIONS:
            if name in vars(self) or getattr(type(self), name) is not getattr(SDE, name):
                raise InputError(
                    f"an SDE's equations are the functions that it is given, so its {name} cannot "
                    "be replaced; give it other functions, or write a subclass of tams_hpc.Model"
                )
        self.dm = Grid(self.comm, (self.size,), ("x",)).dm
        self._parts = self._parts.copy()
        self._jacobian: Mat | None = None
        self._noise_matrix = self._as_matrix(self._parts.first_noise, None)
        if (draw := self._draw) is not None:
            self.draw_start = lambda random: vector_of(
                self.dm, _state(draw(random), "start", self.size)
            )

    def residual(self, state: Vec, out: Vec) -> None:
        out.setArray(self._parts.drift(state.array_r, self._parts.time))

    def set_time(self, time: float) -> None:
        self._parts.time = time

    def jacobian(self, state: Vec) -> Mat:
        slopes, n = self._parts.derivative(state.array_r, self._parts.time), self.size
        if not scipy.sparse.issparse(slopes):
            everything = np.tile(np.arange(n), n), np.arange(0, n * n + 1, n)
            slopes = scipy.sparse.csr_matrix((slopes.ravel(), *everything), (n, n))
        self._jacobian = self._assembled(slopes, self._jacobian)
        return self._jacobian

    def noise(self, state: Vec) -> Mat:
        if self._parts.noise is not None:
            self._as_matrix(self._parts.noise(state.array_r, self._parts.time), self._noise_matrix)
        return self._noise_matrix

    def find_states(self, search: StateSearch) -> dict[str, Vec]:
        """The states as given. For random starts, A is the steady state near their mean, if any."""
        states = {name: vector_of(self.dm, state) for name, state in self._states.items()}
        if self._draw is not None and "B" in states:
            with suppress(SolverError):
                steady = search.newton(states["A"])
                if (steady - states["A"]).norm() < 0.25 * (states["B"] - states["A"]).norm():
                    states["A"] = steady
        return states

    def diagnostics(self, state: Vec) -> dict[str, float]:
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

    def _use_differences(self) -> None:
        self._parts.jacobian = None

    def _is_timed(self) -> bool:
        return self._parts.is_timed

    def _ingredients(self) -> dict[str, Any]:
        ours = "_given", "_draw", "_states", "_parts", "_names", "size"
        others = {name: value for name, value in vars(self).items() if name not in ours}
        return self._given | self._states | others

    def _exercise(self, step: float) -> None:
        """The state is one that they have never met."""
        random, start = np.random.default_rng(), self._states["A"]
        state = start + 1e-6 * random.random() * np.where(start, abs(start), 1.0)
        given = self._ingredients()
        for role in "drift", "noise", "jacobian", "coordinate", "score", "start":
            with suppress(Exception):  # it is no function, or the run will say what is wrong
                if role == "start":
                    given[role](random)
                else:
                    of_state_and_time(given[role], role)(state.copy(), random.random())

    def _as_matrix(self, noise: np.ndarray, out: Mat | None) -> Mat:
        """Every entry that can differ from zero is stored, so that the pattern never changes."""
        if self._parts.noise_pattern is not None:
            return self._assembled(self._parts.noise_pattern.matrix(noise), out)
        pattern = scipy.sparse.csr_matrix(
            np.ones(noise.shape) if noise.ndim == 2 else scipy.sparse.eye(self.size)
        )
        pattern.data = np.broadcast_to(noise.ravel(), pattern.nnz).copy()
        return self._assembled(pattern, out)

    def _assembled(self, rows: Any, out: Mat | None) -> Mat:
        """A SciPy matrix as PETSc's, in `out` if that came from the same pattern."""
        if out is None:
            arrays = rows.indptr, rows.indices, rows.data
            return PETSc.Mat().createAIJ(rows.shape, csr=arrays, comm=self.comm)
        out.setValuesCSR(rows.indptr, rows.indices, rows.data)
        out.assemble()
        return out


def _by_name(labels: Any, size: int) -> dict[str, str]:
    """The labels of the unknowns, by their names alone."""
    given = list(labels) if isinstance(labels, list | tuple | np.ndarray) else [labels]
    named = {split_label(each)[0]: str(each) for each in given if isinstance(each, str)}
    if not len(named) == len(given) == size or named.keys() & {"", "."}:
        raise InputError(
            f"the names must be {size} different texts, one for each unknown, not {labels!r}"
        )
    return named


def _pattern(sparsity: Any, size: int) -> Any:
    with suppress(TypeError, ValueError):
        if (entries := scipy.sparse.csr_matrix(sparsity)).shape == (size, size):
            return entries
    raise InputError(
        f"the sparsity must be a dense or sparse matrix of shape {(size, size)}, which is not zero "
        "wherever the Jacobian may not be"
    )


def _values_near(noise: Callable[..., Any], start: np.ndarray) -> list[Any]:
    """The noise at irregular states, where entries that vanish at the start do not."""
    values, nudges = [], 1e-3 * np.where(start, start, 1.0) * (2 + np.sin(np.arange(len(start))))
    for state, time in (start + nudges, 0.0), (start - nudges, 0.618):
        with suppress(Exception):  # it lies outside the model's domain
            values.append(noise(state, time))
    return values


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


def _at_start(role: str, function: Callable[..., Any], start: np.ndarray) -> Any:
    """The value of a user's function at the start, where a mistake shows before any work."""
    verdict = "every realization would fail at time 0"
    try:
        value = function(start.copy())
    except ComplexError:
        raise
    except Exception as error:
        raise InputError(f"{verdict}: the {role} gave {type(error).__name__}: {error}") from error
    if not np.isfinite(value.data if scipy.sparse.issparse(value) else value).all():
        raise InputError(f"{verdict}: the {role} is not finite at the start")
    return value
