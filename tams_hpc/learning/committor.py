"""The form of a learned committor q, the chance of reaching B from a point on a path.

    q = Φ(f),    f = Σ c_j(t) b_j(z).

The functions b of the features z are one, each feature, and any *bumps* 1 / (1 + |z - zⱼ|² / wⱼ²)².
Each c(t) is linear between knots, which are even in the root of the time that is left. So they are
closest near the horizon, where q changes fastest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np

from ..compiling.code_cache import jit


class Paths(NamedTuple):
    """Points along segments that ran on one noise level, in order. Their ends are left out.

    A clone's segment begins at the point where it branched off. From there on it is an ordinary
    path, whatever chose that point, so its end is a fair draw of what follows from each point.

    Attributes:
        heights: The default score at each point, which a learned one has to beat.
        counts: The number of points of each segment.
        hits: Whether each segment ended in B.
        are_plain: Whether each began at the start.
        noise_scale: The factor on the model's noise.
        chance: About that of a plain path to reach B.
    """

    features: np.ndarray
    steps: np.ndarray
    heights: np.ndarray
    counts: np.ndarray
    hits: np.ndarray
    are_plain: np.ndarray
    noise_scale: float = 1.0
    chance: float = 1.0

    @classmethod
    def joined(cls, parts: Sequence["Paths"]) -> "Paths":
        *arrays, noise_scale, chances = zip(*parts, strict=True)
        columns = [np.concatenate(each) for each in arrays]
        return cls(*columns, noise_scale[0], float(np.mean(chances)))  # type: ignore[arg-type,call-arg]

    @property
    def owners(self) -> np.ndarray:
        """The number of each point's segment."""
        return np.arange(len(self.counts)).repeat(self.counts)

    def take(self, kept: np.ndarray) -> "Paths":
        """A copy with only the `kept` points."""
        counts = np.bincount(self.owners[kept], minlength=len(self.counts))
        features, steps, heights = self.features[kept], self.steps[kept], self.heights[kept]
        return self._replace(features=features, steps=steps, heights=heights, counts=counts)


KNOTS = 14


class Shapes(NamedTuple):
    """The functions b.

    Attributes:
        shift: What is taken from the features, before they are multiplied by `scale`.
        metric: The weight of each feature so scaled in a bump's squared distance.
        centres: The first feature of all bumps, then the second, and so on.
        sharpness: 1 / w² of each.
    """

    shift: np.ndarray
    scale: np.ndarray
    metric: np.ndarray
    centres: np.ndarray
    sharpness: np.ndarray

    @property
    def size(self) -> int:
        return 1 + len(self.shift) + len(self.sharpness)

    def without_bumps(self) -> "Shapes":
        return self._replace(centres=np.empty(0), sharpness=np.empty(0))

    def values(self, features: np.ndarray) -> np.ndarray:
        """A row of them for each row of features."""
        return np.asarray(_values(tuple(self), features))


@dataclass(frozen=True)
class Committor:
    """A fitted q.

    Attributes:
        coefficients: A row of c for each knot, from the horizon back to the start.
        is_of_one_try: Whether q is the chance of reaching B before falling back to A.
    """

    shapes: Shapes
    coefficients: np.ndarray
    last_step: int
    is_of_one_try: bool

    def index(self, features: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """f at these points."""
        arguments = tuple(self.shapes), self.coefficients.ravel(), self.last_step
        return np.asarray(_indices(*arguments, features, steps))

    def indices(self, paths: Paths) -> np.ndarray:
        """f at their points, for the scale of their noise."""
        return self.index(paths.features, paths.steps) / paths.noise_scale


def knots_of(steps: np.ndarray, last_step: int) -> tuple[np.ndarray, np.ndarray]:
    """The knot before each step, and the share of the next."""
    place = (KNOTS - 1) * np.sqrt(1 - steps / last_step)
    knots = np.minimum(place.astype(np.int64), KNOTS - 2)
    return knots, place - knots


@numba.njit(inline="always", error_model="numpy")
def _shape_values(shapes: Any, features: Any, out: Any) -> None:
    shift, scale, metric, centres, sharpness = shapes
    bumps, out[0] = out[1 + len(shift) :], 1.0
    for j in range(len(bumps)):
        bumps[j] = 0.0
    for i in range(len(shift)):
        out[1 + i] = z = (features[i] - shift[i]) * scale[i]
        row, weight = centres[i * len(bumps) :], metric[i]
        for j in range(len(bumps)):
            bumps[j] += weight * (z - row[j]) ** 2
    for j in range(len(bumps)):
        bumps[j] = 1 / (1 + bumps[j] * sharpness[j]) ** 2


@numba.njit(inline="always", error_model="numpy")
def index_at(
    shapes: Any, coefficients: Any, last_step: int, features: Any, n: int, room: Any
) -> Any:
    """f at one point, with `room` for the shapes. `coefficients` has its rows end to end."""
    _shape_values(shapes, features, room)
    place = (KNOTS - 1) * np.sqrt(max(1 - n / last_step, 0.0))
    knot, earlier, later = min(int(place), KNOTS - 2), 0.0, 0.0
    first, second = coefficients[knot * len(room) :], coefficients[(knot + 1) * len(room) :]
    for j in range(len(room)):
        later += first[j] * room[j]
        earlier += second[j] * room[j]
    return later + (place - knot) * (earlier - later)


@jit
def _values(shapes: Any, features: np.ndarray) -> np.ndarray:
    out = np.empty((len(features), 1 + len(shapes[0]) + len(shapes[4])))
    for i in range(len(features)):
        _shape_values(shapes, features[i], out[i])
    return out


@jit
def _indices(
    shapes: Any, coefficients: np.ndarray, last_step: int, features: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    out, room = np.empty(len(steps)), np.empty(len(coefficients) // KNOTS)
    for i in range(len(steps)):
        out[i] = index_at(shapes, coefficients, last_step, features[i], steps[i], room)
    return out
