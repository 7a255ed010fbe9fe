"""Forced models, which the steppers take for any other that depends on the time.

The equations at a time are Σ wₖ Fₖ, for a few models Fₖ that are built once. That is exact if a key
enters linearly, as a flux or a diffusivity does, and converges fast if it enters smoothly.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..compiling.kernel import Kernel
from ..model.coloured import sizes_of
from ..model.contract import Model
from ..model.family import Family
from ..model.sde import is_plain_sde, parts_of
from ..model.sde_kernel import build_kernel
from ..model.sde_parts import SdeParts
from .routines import BlendedFunction, ForcedKernels
from .schedule import Interpolation, Schedule
from .sizes import tell_sizes
from .wrapped import Wrapped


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
