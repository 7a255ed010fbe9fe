"""Forced models, which the steppers take for any other that depends on the time.

The equations at a time are Σ wₖ Fₖ, for a few models Fₖ that are built once. That is exact if a key
enters linearly, as a flux or a diffusivity does, and converges fast if it enters smoothly.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numba
import numpy as np
from petsc4py import PETSc

from ..clock import Clock
from ..compiling.kernel import SIGNATURE, Kernel, Routine, call
from ..model.contract import Model, sizes_of
from ..model.family import Family
from ..model.functions import StateFunction, UserFunction
from ..model.sde import is_plain_sde, parts_of
from ..model.sde_kernel import build_kernel
from ..model.sde_parts import SdeParts
from .schedule import Interpolation, Schedule
from .sizes import tell_sizes
from .system import Wrapped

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


class Blend(Wrapped):
    """`inner` under a forcing, from the `models` at the nodes of an `interpolation`.

    Args:
        sources: If given, each model's drift is that of `inner` plus one of these vectors.
        has_same_noise: Whether all have the noise of `inner`.
        may_use_kernel: Whether they all have its algebraic equations, which a kernel may need to
            complete a stored state.
    """

    is_forced = True

    def __init__(
        self,
        inner: Model,
        family: Family,
        interpolation: Interpolation,
        dt: float,
        models: Sequence[Model],
        sources: Sequence[PETSc.Vec] | None,
        has_same_noise: bool,
        may_use_kernel: bool,
    ) -> None:
        super().__init__(inner)
        self._table, self._dt, self._sources = interpolation.weights, dt, sources
        self._drifts = models if sources is None else []
        self._noises = [] if has_same_noise else models
        self.members = [inner, *(self._drifts or self._noises)]
        self._weights: np.ndarray | None = None
        self._term, self._sums = inner.dm.createGlobalVec(), dict[str, PETSc.Mat]()
        self._kernels = None
        if is_plain_sde(inner):
            own, *others = [parts for each in self.members if (parts := parts_of(each))]
            if all(each.noise_pattern == own.noise_pattern for each in others):
                self.parts = self._blended_parts(own, others)
        elif may_use_kernel:
            self._kernels = ForcedKernels(family, interpolation, sources is not None)

    def set_time(self, time: float) -> None:
        super().set_time(time)
        self._weights = self._table[min(round(time / self._dt), len(self._table) - 1)]

    def rest(self) -> None:
        super().rest()
        self._weights = None

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        if self._weights is None or self._sources is not None:
            self.inner.residual(state, out)
        else:
            out.set(0.0)
        if self._weights is not None and self._sources is not None:
            out.maxpy(self._weights, self._sources)
        for weight, model in self._terms(self._drifts):
            model.residual(state, self._term)
            out.axpy(weight, self._term)

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._sum("jacobian", self._drifts, lambda model: model.jacobian(state))

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._sum("noise", self._noises, lambda model: model.noise(state))

    def kernel(self, step: float, theta: float, tolerance: float) -> Kernel | None:
        if self.parts is not None:
            return build_kernel(self.parts, step, theta, tolerance)
        return self._kernels.made(self.inner, step, theta, tolerance) if self._kernels else None

    def _terms(self, models: Sequence[Model]) -> Iterator[tuple[float, Model]]:
        return zip([] if self._weights is None else self._weights.tolist(), models, strict=False)

    def _sum(
        self, name: str, models: Sequence[Model], matrix_of: Callable[[Model], PETSc.Mat]
    ) -> PETSc.Mat:
        """In a matrix that the next call of this name overwrites.

        It has the entries of all the models at any time, since a solver keeps its first pattern.
        """
        if not models:
            return matrix_of(self.inner)
        if (total := self._sums.get(name)) is None:
            total = self._sums[name] = matrix_of(self.inner).copy()
            for model in models:
                total.axpy(1.0, matrix_of(model))
        total.zeroEntries()
        for weight, model in list(self._terms(models)) or [(1.0, self.inner)]:
            total.axpy(weight, matrix_of(model), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return total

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


class Rebuilt(Wrapped):
    """`inner` under a forcing that no blend follows. It is built anew for each time."""

    is_forced = True

    def __init__(self, inner: Model, family: Family, schedule: Schedule) -> None:
        super().__init__(inner)
        self._family, self._schedule = family, schedule
        self._time: float | None = None
        self._built: Model | None = None

    def set_time(self, time: float) -> None:
        super().set_time(time)
        self._time, self._built = time, None

    def rest(self) -> None:
        if self._built is not None:
            self._family.describe()
        super().rest()
        self._time = self._built = None

    def residual(self, state: PETSc.Vec, out: PETSc.Vec) -> None:
        self._present().residual(state, out)

    def jacobian(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._present().jacobian(state)

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._present().noise(state)

    def _present(self) -> Model:
        if self._time is None:
            return self.inner
        if self._built is None:
            values = self._schedule.at(round(self._time / self._schedule.clock.dt))
            self._built = self._family.on(self.comm, **values)
            tell_sizes(self._built, sizes_of(self.dm))
            self._built.set_time(self._time)
        return self._built
