"""Forced models in compiled code: the functions of an `SDE`, and the kernels of other models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numba
import numpy as np

from ..clock import Clock
from ..compiling.kernel import SIGNATURE, Kernel, Routine, call
from ..model.contract import Model
from ..model.family import Family
from ..model.functions import StateFunction, UserFunction
from .schedule import Interpolation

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
