"""A learned committor as a score, ln q, for the compiled loop and for engines in Python.

At the start and at the horizon it is `LOWEST`. All trajectories start alike, and a clone could go
nowhere from the horizon, so a record at either would only make the splitting die out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np

from ..compiling.code_cache import jit
from ..compiling.kernel import routine
from ..stepping.engine import require_one_length
from ..stepping.observable import LogCommittor
from .committor import Committor, Shapes, index_at
from .examples import NEGLIGIBLE
from .features import Features, event_features, state_features

LOWEST = -1000.0
_TIE_BREAK = 1e-9
"""The share of the index that is added, to keep scores apart where q rounds to a constant."""

(
    _SIZE, _FLOOR, _LEVEL, _WINDOW, _EARLIEST, _LAST, _ENTRIES, _MODES, _FEATURES, _BUMPS,
    _FROM_STATE, _STATE_STRIDE, _RED, _RED_STRIDE, _ARRAYS,
) = range(1, 16)  # fmt: skip


@dataclass(frozen=True)
class LearnedScore:
    """A `committor` of some `features`, and about the `chance` of a plain path to reach B."""

    features: Features
    committor: Committor
    chance: float

    @property
    def floor(self) -> float:
        """What is added to q. That keeps the order of the scores, and lets thinning and GPA know
        that a path is not lost if it gets more tries, or if the fit has not been held to q there.
        """
        return self.chance if self.committor.is_of_one_try else self.chance / NEGLIGIBLE

    def as_data(self) -> dict[str, Any]:
        """The score in terms that JSON has, once arrays are lists."""
        shapes = self.committor.shapes._asdict()
        fit = {name: getattr(self.committor, name) for name in ("coefficients", "is_of_one_try")}
        return vars(self.features) | shapes | fit | {"chance": self.chance}

    @classmethod
    def of_data(cls, data: dict[str, Any]) -> "LearnedScore":
        arrays = {name: np.array(value, float) for name, value in data.items()}
        level, window, earliest, last = data["event"]
        modes = arrays["modes"].reshape(len(arrays["modes"]), len(arrays["centre"]))
        event = float(level), window, earliest, last
        features = Features(event, arrays["centre"], arrays["spreads"], modes)
        shapes = Shapes(*(arrays[name] for name in Shapes._fields))
        committor = Committor(shapes, arrays["coefficients"], last, data["is_of_one_try"])
        return cls(features, committor, data["chance"])

    def __call__(self, entries: np.ndarray, past: np.ndarray, height: float, n: int) -> float:
        """The score of one point, from what a `View` gets."""
        if not n:
            return LOWEST
        require_one_length({len(entries), len(self.features.centre)})
        return float(_of_point(self._data, entries, past, height, n))

    def compiled(self, counts: Sequence[int], strides: Sequence[int], red: int) -> LogCommittor:
        """The score for a stepper on one rank. Its entries come from the state, then from the red
        noise, which begins at `red` in the past.
        """
        data = self._data.copy()
        data[[_FROM_STATE, _STATE_STRIDE, _RED, _RED_STRIDE]] = (
            counts[0],
            strides[0],
            red,
            strides[1],
        )
        return LogCommittor(routine(_evaluate), data, recall=routine(_recall), steps=self.last_step)

    @property
    def last_step(self) -> int:
        return self.committor.last_step

    @cached_property
    def _data(self) -> np.ndarray:
        """A header, room for the entries, the features and the shapes, and the constants."""
        features, shapes = self.features, self.committor.shapes
        sizes = len(features.centre), len(features.modes), features.count, len(shapes.sharpness)
        header = np.zeros(_ARRAYS)
        header[_FLOOR:_FROM_STATE] = self.floor, *features.event, *sizes
        room = np.zeros(len(features.centre) + features.count + shapes.size)
        arrays = header, room, features.centre, features.modes, *shapes, self.committor.coefficients
        data = np.concatenate([each.ravel() for each in arrays])
        data[_SIZE] = len(data)
        return data


@numba.njit(inline="always")
def _room(data: Any) -> Any:
    """The room in `data` for the entries and for the features."""
    middle = _ARRAYS + int(data[_ENTRIES])
    return data[_ARRAYS:middle], data[middle : middle + int(data[_FEATURES])]


@numba.njit(inline="always")
def _begin(data: Any, past: Any, height: float, n: int) -> None:
    event = data[_LEVEL], int(data[_WINDOW]), int(data[_EARLIEST]), int(data[_LAST])
    event_features(event, past, height, n, _room(data)[1])


@numba.njit(inline="always", error_model="numpy")
def _finish(data: Any, n: int) -> Any:
    """The score, once `_begin` has run and the entries are in their place."""
    if n == 0 or n >= data[_LAST]:
        return LOWEST
    entries, features = _room(data)
    length, count, bumps, modes = len(entries), len(features), int(data[_BUMPS]), int(data[_MODES])
    room, rest = _cut(data[_ARRAYS + length + count :], 1 + count + bumps)
    centre, rest = _cut(rest, length)
    patterns, rest = _cut(rest, modes * length)
    state_features(centre, patterns, entries, features[count - modes :])
    shift, rest = _cut(rest, count)
    scale, rest = _cut(rest, count)
    metric, rest = _cut(rest, count)
    centres, rest = _cut(rest, count * bumps)
    sharpness, coefficients = _cut(rest, bumps)
    shapes = shift, scale, metric, centres, sharpness
    index = index_at(shapes, coefficients, int(data[_LAST]), features, n, room)
    if not abs(index) < np.inf:
        return LOWEST
    return np.log(math.erfc(-index / np.sqrt(2.0)) / 2 + data[_FLOOR]) + _TIE_BREAK * index


@numba.njit(inline="always")
def _cut(data: Any, count: int) -> Any:
    return data[:count], data[count:]


@jit
def _of_point(
    data: np.ndarray, entries: np.ndarray, past: np.ndarray, height: float, n: int
) -> float:
    room = _room(data)[0]
    for i in range(len(room)):
        room[i] = entries[i]
    _begin(data, past, height, n)
    return _finish(data, n)  # type: ignore[no-any-return]


def _recall(past: Any, pointer: Any, n: int) -> int:
    data = numba.carray(pointer, int(pointer[_SIZE]))
    entries, first = _room(data)[0], int(data[_FROM_STATE])
    for i in range(len(entries) - first):
        entries[first + i] = past[int(data[_RED]) + i * int(data[_RED_STRIDE])]
    _begin(data, past, data[0], n)
    return 1


def _evaluate(work: Any, pointer: Any, n: int) -> int:
    data = numba.carray(pointer, int(pointer[_SIZE]))
    entries, stride = _room(data)[0], int(data[_STATE_STRIDE])
    for i in range(int(data[_FROM_STATE])):
        entries[i] = work[i * stride]
    data[0] = _finish(data, n)
    return 1
