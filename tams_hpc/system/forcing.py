"""Forced models, which the steppers take for any other that depends on the time.

The equations at a time are Σ wₖ Fₖ, for a few models Fₖ that are built once. That is exact if a key
enters linearly, as a flux or a diffusivity does, and converges fast if it enters smoothly.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numba
import numpy as np

from ..bindings import Mat, PETSc, Vec
from ..clock import Clock
from ..compiling.kernel import SIGNATURE, Kernel, Routine, call
from ..model.contract import Model, sizes_of
from ..model.functions import StateFunction, UserFunction
from ..model.sde_kernel import build_kernel
from ..model.sde_parts import SdeParts
from .family import Family
from .schedule import Interpolation, Schedule
from .system import Forcing, System

Term = StateFunction | np.ndarray


class BlendedFunction:
    """Σ wₖ(t) termₖ(x, t), where a term may be a constant array. Row n of `weights` is for step n.

    Args:
        own: The model's own term, which gives the shape.
        is_added: Whether the sum is added to that.
    """

    is_timed = True

    def __init__(
        self,
        own: Term,
        terms: Sequence[Term],
        weights: np.ndarray,
        dt: float,
        is_added: bool = False,
    ) -> None:
        self._terms, self._weights, self._dt = list(terms), weights, dt
        if is_added:
            self._terms.append(own)
            self._weights = np.column_stack([weights, np.ones(len(weights))])
        self.shape = own.shape
        self._compiled: dict[tuple[int, ...], tuple[Routine, list[Any]]] = {}

    @property
    def functions(self) -> list[UserFunction]:
        return [term for term in self._terms if isinstance(term, UserFunction)]

    def __call__(self, state: np.ndarray, time: float = 0.0) -> np.ndarray:
        weights = self._weights[min(round(time / self._dt), len(self._weights) - 1)]
        values = [term(state, time) if callable(term) else term for term in self._terms]
        return np.tensordot(weights, values, 1)

    def compile(self, size: int, clock: Clock) -> Routine | None:
        made: list[Any] = []
        for term in self._terms:
            made.append(term.compile(size, clock) if callable(term) else 0)
            if made[-1] is None:
                return None
        addresses = tuple(each and each.address for each in made)
        if addresses not in self._compiled:
            constants = [np.zeros(self.shape) if callable(each) else each for each in self._terms]
            arrays = np.array(addresses), np.reshape(constants, (len(made), -1)), self._weights
            self._compiled[addresses] = _blending(size, *arrays), [*made, arrays]
        return self._compiled[addresses][0]


def _blending(size: int, addresses: np.ndarray, constants: np.ndarray, weights: np.ndarray) -> Any:
    count, length = constants.shape

    def blend(work: Any, data: Any, n: int) -> int:
        row, term = min(n, len(weights) - 1), np.empty(length)
        for i in range(length):
            data[i] = 0.0
        for k in range(count):
            if addresses[k] and not call(addresses[k], numba.carray(work, size), term, n):
                return 0
            for i in range(length):
                data[i] += weights[row, k] * (term[i] if addresses[k] else constants[k, i])
        return 1

    return numba.cfunc(SIGNATURE)(blend)


class ForcedKernels:
    """Makes kernels whose constants follow the forcing.

    Args:
        has_same_jacobian: Whether the kernel's adjoint holds at all times.
    """

    def __init__(
        self, family: Family, interpolation: Interpolation, has_same_jacobian: bool
    ) -> None:
        self._family, self._interpolation = family, interpolation
        self._has_same_jacobian = has_same_jacobian
        self._routines: dict[tuple[float, ...], tuple[Routine, Routine]] = {}

    def made(self, model: Model, *scheme: float) -> Kernel | None:
        """`model.kernel(*scheme)` under the forcing; None if it does not name its constants."""
        if (kernel := model.kernel(*scheme)) is None or kernel.drift_constants is None:
            return None
        if scheme not in self._routines:
            nodes = self._interpolation.nodes
            others = [self._family.describe(**node).kernel(*scheme) for node in nodes]
            self._family.describe()
            works = [each.work for each in others if each and each.step is kernel.step]
            if len(works) < len(nodes):
                return None
            self._routines[scheme] = self._forced(kernel, works)
        begin, step = self._routines[scheme]
        adjoint = kernel.adjoint if self._has_same_jacobian else None
        return replace(kernel, begin=begin, step=step, adjoint=adjoint, keep_alive=(kernel, self))

    def _forced(self, kernel: Kernel, works: list[np.ndarray]) -> tuple[Routine, Routine]:
        assert kernel.drift_constants is not None
        numbers = np.arange(len(kernel.work))
        places = numbers[kernel.drift_constants]
        values = np.transpose([work[places] for work in works])
        is_changed = (values != kernel.work[places, np.newaxis]).any(axis=1)
        places, values = places[is_changed], np.ascontiguousarray(values[is_changed])
        is_drift = ~np.isin(places, numbers[kernel.noise_constants or slice(0)])
        table = places, values, self._interpolation.weights
        begin = _after_setting(kernel.begin.address, 0 * is_drift, *table)
        return begin, _after_setting(kernel.step.address, 1 * is_drift, *table)


def _after_setting(
    address: int, leads: np.ndarray, places: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Any:
    """The routine at `address`, with each of the `places` at its value `leads` steps ahead."""

    def forced(work: Any, data: Any, n: int) -> int:
        for i in range(len(places)):
            row, total = min(n + leads[i], len(weights) - 1), 0.0
            for k in range(values.shape[1]):
                total += weights[row, k] * values[i, k]
            work[places[i]] = total
        return int(call(address, numba.carray(work, 1), numba.carray(data, 1), n))

    return numba.cfunc(SIGNATURE)(forced)


class Blend(Forcing):
    """`inner` under a forcing, from the `models` at the nodes of an `interpolation`.

    Args:
        sources: If given, each model's drift is that of `inner` plus one of these vectors.
        has_same_noise: Whether all have the noise of `inner`.
        may_use_kernel: Whether they all have its algebraic equations, which a kernel may need to
            complete a stored state.
    """

    def __init__(
        self,
        inner: System,
        family: Family,
        interpolation: Interpolation,
        dt: float,
        models: Sequence[System],
        sources: Sequence[Vec] | None,
        has_same_noise: bool,
        may_use_kernel: bool,
    ) -> None:
        self.inner, self._table, self._dt, self._sources = inner, interpolation.weights, dt, sources
        self._drifts = models if sources is None else []
        self._noises = [] if has_same_noise else models
        self.members = self._drifts or self._noises
        self._term, self._sums = inner.dm.createGlobalVec(), dict[str, Mat]()
        self._kernels = None
        if (own := inner._parts) is not None:
            others = [each._parts for each in self.members if each._parts]
            if all(each.noise_pattern == own.noise_pattern for each in others):
                self.parts = self._blended_parts(own, others)
        elif may_use_kernel:
            self._kernels = ForcedKernels(family, interpolation, sources is not None)

    def drift(self, state: Vec, time: float, out: Vec) -> None:
        if self._sources is not None:
            self.inner.drift(state, time, out).maxpy(self._weights(time), self._sources)
            return
        out.set(0.0)
        for weight, model in zip(self._weights(time), self._drifts, strict=True):
            out.axpy(weight, model.drift(state, time, self._term))

    def matrix(self, name: str, state: Vec, time: float | None) -> Mat:
        """The sum, in a matrix that the next call of this name overwrites.

        It has the entries of all the models at any time, since a solver keeps its first pattern.
        """
        models = self._noises if name == "noise" else self._drifts
        matrix_of = methodcaller(name, state, time)
        if not models:
            return matrix_of(self.inner)
        if (total := self._sums.get(name)) is None:
            total = self._sums[name] = matrix_of(self.inner).copy()
            for model in models:
                total.axpy(1.0, matrix_of(model))
        total.zeroEntries()
        terms = (
            [(1.0, self.inner)] if time is None else zip(self._weights(time), models, strict=True)
        )
        for weight, model in terms:
            total.axpy(weight, matrix_of(model), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return total

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        if self.parts is not None:
            return build_kernel(self.parts, step, theta, tolerance)
        return self._kernels.made(self.inner, step, theta, tolerance) if self._kernels else None

    def _weights(self, time: float) -> list[float]:
        return list(self._table[min(round(time / self._dt), len(self._table) - 1)].tolist())

    def _blended_parts(self, own: SdeParts, others: list[SdeParts]) -> SdeParts:
        parts = replace(own)
        if self._sources is not None:
            sources = [each.array_r.copy() for each in self._sources]
            parts.drift = BlendedFunction(own.drift, sources, self._table, self._dt, is_added=True)
        else:
            parts.jacobian = None  # differences of the blend cost less than compiling each
            parts.drift = BlendedFunction(
                own.drift, [p.drift for p in others], self._table, self._dt
            )
        if self._noises:
            noises = [each.noise or each.first_noise for each in others]
            parts.noise = BlendedFunction(
                own.noise or own.first_noise, noises, self._table, self._dt
            )
        return parts


class Rebuilt(Forcing):
    """`inner` under a forcing that no blend follows. The model is built anew for each step."""

    def __init__(self, inner: System, family: Family, schedule: Schedule) -> None:
        self._inner, self._family, self._schedule = inner, family, schedule
        self._built: tuple[int, System] | None = None

    def drift(self, state: Vec, time: float, out: Vec) -> None:
        self._at(time).drift(state, time, out)

    def matrix(self, name: str, state: Vec, time: float | None) -> Mat:
        return getattr(self._inner if time is None else self._at(time), name)(state, time)

    def _at(self, time: float) -> System:
        n = round(time / self._schedule.clock.dt)
        if self._built is None or self._built[0] != n:
            self._built = n, self._family.on(self._inner.comm, **self._schedule.at(n))
            self._built[1].tell_sizes(sizes_of(self._inner.dm))
            self._inner.before_next_use(self._drop)
        return self._built[1]

    def _drop(self) -> None:
        """Make the job's own model the last again, since a factory may keep keys in globals."""
        self._built = None
        self._family.describe()
