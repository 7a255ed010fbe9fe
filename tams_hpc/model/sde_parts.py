"""The functions that an `SDE` is made of, and their finite differences."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from ..clock import Clock
from .differences import Function, Sparsity, central_steps, found_sparsity, given_sparsity
from .functions import SlowModelWarning, StateFunction, UserFunction, dense, real_array


class NoisePattern:
    """The entries that a sparse noise may have. Its value is then the vector of those entries.

    Args:
        samples: Its values at some states. An entry that they store counts even if it is zero.
    """

    def __init__(self, samples: Iterable[Any]) -> None:
        marks = [scipy.sparse.csr_matrix(each, copy=True) for each in samples]
        for each in marks:
            each.data = np.ones(len(each.data))
        self._marks = sum(marks[1:], marks[0])
        self._marks.sum_duplicates()
        self.shape, self.starts = self._marks.shape, self._marks.indptr
        self.columns = self._marks.indices
        self._places = self._flat(self._marks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NoisePattern) and np.array_equal(self._places, other._places)

    def entries(self, noise: Any) -> np.ndarray:
        rows = scipy.sparse.csr_matrix(noise)
        if rows.shape != self.shape:
            raise ValueError(f"the noise has shape {rows.shape}, not {self.shape}")
        values = real_array(rows.data, "noise")
        values, wanted = values[values != 0], self._flat(rows)[values != 0]
        places = np.searchsorted(self._places, wanted)
        if (np.append(self._places, -1)[places] != wanted).any():
            raise ValueError(
                "the sparse noise has an entry that it lacked near the start; store the same "
                "entries at every state, even where they are zero"
            )
        return np.bincount(places, values, len(self._places))

    def entries_of(self, noise: Callable[[np.ndarray, float], Any]) -> Callable[..., np.ndarray]:
        return lambda x, time: self.entries(noise(x, time))

    def matrix(self, entries: np.ndarray) -> Any:
        return scipy.sparse.csr_matrix((entries, self.columns, self.starts), self.shape)

    def _flat(self, rows: Any) -> np.ndarray:
        numbers = np.repeat(np.arange(self.shape[0]), np.diff(rows.indptr))
        return np.asarray(numbers * self.shape[1] + rows.indices)


MOST_DENSE = 200
"""The most unknowns for which the Jacobian and the noise are dense in any case."""
_SLOW_IF_DENSE = 1000


@dataclass
class SdeParts:
    """A set-up model has its own copy, which remembers how each function is to be evaluated.

    Attributes:
        noise: None if the noise is constant.
        first_noise: Its value at the start.
        sizes: Of the unknowns. Difference steps and the kernel's tolerance follow them.
        states: Those that the model was told, near which its sparsity is looked for.
        entries: The sparsity that the user gave, if any.
        times: At which the sparsity is looked for.
        noise_pattern: That of a sparse noise, whose values are then vectors of its entries.
        clock: That of the job, once there is one.
        time: That of the model's PETSc methods.
    """

    drift: StateFunction
    jacobian: StateFunction | None
    noise: StateFunction | None
    first_noise: np.ndarray
    sizes: np.ndarray
    states: Sequence[np.ndarray] = ()
    entries: Any = None
    times: Sequence[float] = (0.0,)
    noise_pattern: NoisePattern | None = None
    clock: Clock | None = None
    time: float = 0.0
    is_set_up: bool = False
    _observed: dict[tuple[int, str], UserFunction] = field(default_factory=dict)

    def copy(self) -> "SdeParts":
        drift, jacobian, noise = map(copy.copy, (self.drift, self.jacobian, self.noise))
        assert drift is not None
        own: dict[str, Any] = {"sizes": np.ones(len(self.sizes)), "time": 0.0, "_observed": {}}
        return replace(self, drift=drift, jacobian=jacobian, noise=noise, is_set_up=True, **own)

    @property
    def is_timed(self) -> bool:
        return any(each.is_timed for each in (self.drift, self.jacobian, self.noise) if each)

    @property
    def is_dense(self) -> bool:
        """Whether the Jacobian is dense. A large one is taken to be sparse until the set-up."""
        return self.sparsity is None if self.is_set_up else len(self.sizes) <= MOST_DENSE

    @cached_property
    def sparsity(self) -> Sparsity | None:
        """The pattern of the Jacobian, or None if that is dense."""

        def drift(x: np.ndarray) -> np.ndarray:
            """A drift that depends on an unknown if the model's does at any of the times."""
            times = self.times if self.drift.is_timed else self.times[:1]
            return np.asarray(sum(self.drift(x, t) * (1 + np.sin(n)) for n, t in enumerate(times)))

        if self.entries is not None:
            return given_sparsity(self.entries, drift, self.states, self.sizes)
        if len(self.sizes) <= MOST_DENSE:
            return None
        found, size = found_sparsity(drift, self.states, self.sizes), len(self.sizes)
        if found is None and size > _SLOW_IF_DENSE:
            note = (
                f"the drift couples each of its {size:,} unknowns to too many others for a sparse "
                "Jacobian, so implicit steps are slow. Take theta = 0 and a short step, or write "
                "any sum or Fourier transform of the whole state with neighbours alone"
            )
            warnings.warn(note, SlowModelWarning, stacklevel=1)
        return found

    def observed(self, function: Callable[..., float], role: str) -> UserFunction:
        """A "coordinate" or a "score"; the same object at each call."""
        made = UserFunction(function, role, ())
        return self._observed.setdefault((id(function), role), made)

    def derivative(self, state: np.ndarray, time: float) -> Any:
        """The Jacobian, sparse or dense as `sparsity` says."""
        sparsity = self.sparsity
        if self.jacobian is not None:
            given = self.jacobian(state, time)
            return dense(given) if sparsity is None else sparsity.picked(given)
        drift = partial(self.drift, time=time)
        if sparsity is None:
            return self.slopes(state, self.sizes, drift)
        return sparsity.differences(drift, state, self.sizes)

    def slopes(
        self, state: np.ndarray, sizes: np.ndarray, drift: Function | None = None
    ) -> np.ndarray:
        """The dense Jacobian by central differences."""
        steps = central_steps(state, sizes)
        return np.transpose(
            [_column(drift or self.drift, state, *each) for each in enumerate(steps)]
        )

    def linear_size(self, state: np.ndarray, unknown: int, guess: float) -> float:
        """A size near `guess` for an unknown that nothing moves, at which its slope is sound."""
        for power in sorted(range(-30, 31, 3), key=abs):
            step = float(central_steps(state[unknown], guess * 10.0**power))
            try:
                near, far = (_column(self.drift, state, unknown, h * step)[unknown] for h in (1, 9))
            except Exception:  # the step left the model's domain
                continue
            if abs(far - near) < 1e-5 * abs(near):
                return guess * 10.0**power
        return guess


def _column(drift: Function, state: np.ndarray, unknown: int, step: float) -> np.ndarray:
    ahead, behind = np.array(state), np.array(state)
    ahead[unknown] += step
    behind[unknown] -= step
    return np.asarray((drift(ahead) - drift(behind)) / (ahead[unknown] - behind[unknown]))
