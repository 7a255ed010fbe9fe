"""Keyed random numbers: Philox4x64-10 (Salmon et al. 2011), as in `numpy.random.Philox`.

Every number is a pure function of (seed, parameters, realization, segment, position). So any rank
can draw any part of any path's noise, in any order, and nothing needs saving for a restart.
NumPy's generator cannot serve in the stepping loop, because compiled code cannot set its counter.
"""

from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic
from scipy.special import log_ndtr, ndtr

from ..compiling.code_cache import cached_jit, jit
from ..compiling.kernel import LateRoutine, call, invoke

# The last word of the counter keeps the uses of one segment's key apart.
# From _STEPS on, each value belongs to one step of a black box.
_PATH, _CHOICE, _START, _STEPS = range(4)

_START_NORMALS = 2**61
"""A position in a segment's noise that no step comes to."""
_ROOT_OF_HALF = int(np.sqrt(0.5).view(np.int64))

# The numbers of the realizations whose noise the set-up uses. No run has them. Twenty more,
# from 2**40 on, size a run for a precision.
SCATTER_STREAM = 2**61
"""The first of those for the paths of a path basis."""
PILOT_STREAM = 2**62
"""The stream of the short runs that choose defaults."""
BASIS_CHECK_STREAM = 2**62 + 1
CHECK_STREAM = 2**62 + 2
"""The stream of the checks of the model and of the method."""
FORECAST_STREAM = 2**62 + 3
"""The first of the two streams of the forecast score's pilot."""
RAISED_STREAM = 2**62 + 5
"""The stream of the plain paths in a raised noise."""
CHOICE_STREAM = 2**62 + 1000
"""The first of those with which `method = "auto"` chooses."""
TRAINING_STREAM = 2**62 + 2000
"""The first of those from which a score is learned."""

SEGMENT, FIRST, COUNT = 3, 4, 5
"""The entries of a `Noise.request` that say which normals `fill_normals` is to draw."""


class KeyedGenerator(np.random.Generator):
    """A generator whose children are seeded by its own draws, since a key has no seed sequence."""

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        seeds = self.bit_generator.random_raw((n_children, 2))
        return [self._on(np.random.PCG64(seed)) for seed in seeds]

    def _on(self, bits: np.random.BitGenerator) -> np.random.Generator:
        return KeyedGenerator(bits)


@dataclass(frozen=True)
class Noise:
    """The random numbers of one realization."""

    seed: int
    parameter_hash: int
    realization: int

    @property
    def purpose(self) -> str:
        """What a message calls the paths on this noise."""
        is_reserved = self.realization >= SCATTER_STREAM
        return "a path of the set-up" if is_reserved else f"realization {self.realization}"

    def request(self, segment: int = 0, first: int = 0, count: int = 0) -> np.ndarray:
        return np.array(
            [self.seed, self.parameter_hash, self.realization, segment, first, count], np.uint64
        )

    def normals(self, segment: int, first: int, count: int) -> np.ndarray:
        """Part of a segment's noise. With m processes, step k starts at position k·m."""
        out = np.empty(count)
        invoke(fill_normals, out, self.request(segment, first, count), 0)
        return out

    def start_normals(self, segment: int, count: int) -> np.ndarray:
        """The normals that drive a segment's random start, if that is to be pushed."""
        return self.normals(segment, _START_NORMALS, count)

    def components(self, segments: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The products of the start of each segment's noise with the rows `directions`."""
        request = self.request(count=directions.shape[1])
        return _components(fill_normals.address, request, segments, directions)

    def later(self, count: int) -> "Noise":
        """The noise of the realization whose number is higher by `count`."""
        return replace(self, realization=self.realization + count)

    def uniforms(self, segments: np.ndarray) -> np.ndarray:
        """A number in (0, 1) for each segment, to choose its parent with."""
        return _uniforms(self.request(), segments)

    def generator(self, segment: int) -> np.random.Generator:
        """A generator to draw a segment's starting state with."""
        key = np.array([self.seed, self.parameter_hash], np.uint64)
        counter = np.array([0, segment, self.realization, _START], np.uint64)
        return KeyedGenerator(np.random.Philox(key=key, counter=counter))


class StepNoise:
    """The generators that a black box gets, one for each step of each segment.

    Making one takes longer than a cheap step. So there is a single one, whose counter is set.
    """

    def __init__(self, stream: Noise) -> None:
        self.stream, self._generator = stream, stream.generator(0)
        self._bits = self._generator.bit_generator
        self._state: dict[str, Any] = dict(self._bits.state)
        self._counter = self._state["state"]["counter"] = [0, 0, stream.realization, 0]
        self._state["state"]["key"] = [stream.seed, stream.parameter_hash]
        self._state["buffer"] = [0] * 4  # NumPy reads lists faster than its own arrays

    def at(self, segment: int, n: int) -> np.random.Generator:
        """The generator of the step from `n`, or with -1 of the start, until the next call."""
        self._counter[1], self._counter[3] = segment, _STEPS + n
        self._bits.state = self._state
        return self._generator


@intrinsic
def _high_product(_: Any, a: Any, b: Any) -> Any:
    """The upper 64 bits of a·b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@numba.njit(inline="always")
def _philox(request: Any, position: Any, segment: Any, use: Any) -> Any:
    key0, key1 = request[0], request[1]
    a, b, c, d = uint64(position), uint64(segment), request[2], uint64(use)
    first, second = uint64(0xD2E7470EE14C6C93), uint64(0xCA5A826395121157)
    for _ in range(10):
        a, b, c, d = (
            _high_product(second, c) ^ b ^ key0,
            second * c,
            _high_product(first, a) ^ d ^ key1,
            first * a,
        )
        key0 += uint64(0x9E3779B97F4A7C15)
        key1 += uint64(0xBB67AE8584CAA73B)
    return a, b, c, d


@numba.njit(inline="always")
def _unit(bits: Any) -> Any:
    """52 random bits as a number strictly between 0 and 1."""
    return (np.int64(bits >> uint64(12)) + 0.5) * 2.0**-52


@numba.njit(inline="always", error_model="numpy")
def _log(x: Any) -> Any:
    """ln x for positive x. Unlike a call to the C library, it lets the loop around it vectorize."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_OF_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)  # between √½ and √2
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = 0.0 * s
    for n in 21, 19, 17, 15, 13, 11, 9, 7, 5, 3, 1:
        series = series * (s * s) + 2 / n
    return np.int32(exponent) * np.log(2.0) + s * series


@numba.njit(inline="always")
def _on_circle(turns: Any) -> Any:
    """cos and sin of 2π · turns, for turns in (0, 1), in a form that vectorizes.

    A quarter of the angle from π is so small that Taylor's series is exact to rounding.
    """
    x = (turns - 0.5) * (np.pi / 2)
    cosine = sine = 1.0
    for n in 16, 14, 12, 10, 8, 6, 4, 2:
        cosine = 1.0 - cosine * (x * x * (1 / (n * (n - 1))))
        sine = 1.0 - sine * (x * x * (1 / (n * (n + 1))))
    sine *= x
    cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
    return sine * sine - cosine * cosine, -2 * cosine * sine


@LateRoutine
def fill_normals(out: Any, data: Any, _: int) -> int:
    """Box and Muller's transform, which unlike a ziggurat takes a fixed count of bits."""
    request = numba.carray(data, 6).view(np.uint64)
    first, count = np.int64(request[FIRST]), np.int64(request[COUNT])
    blocks = (first + count + 3) // 4 - first // 4
    normals = np.empty(4 * blocks)
    for i in range(blocks):
        a, b, c, d = _philox(request, first // 4 + i, request[SEGMENT], _PATH)
        normals[4 * i], normals[4 * i + 1] = _unit(a), _unit(b)
        normals[4 * i + 2], normals[4 * i + 3] = _unit(c), _unit(d)
    for i in range(2 * blocks):
        radius = np.sqrt(-2.0 * _log(normals[2 * i]))
        cosine, sine = _on_circle(normals[2 * i + 1])
        normals[2 * i], normals[2 * i + 1] = radius * cosine, radius * sine
    for i in range(count):
        out[i] = normals[first % 4 + i]
    return 1


def _draw_uniforms(request: np.ndarray, segments: np.ndarray) -> np.ndarray:
    out = np.empty(len(segments))
    for i, segment in enumerate(segments):
        out[i] = _unit(_philox(request, 0, segment, _CHOICE)[0])
    return out


def _find_components(
    fill: int, request: np.ndarray, segments: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    normals, out = np.empty(directions.shape[1]), np.empty((len(segments), len(directions)))
    for i, segment in enumerate(segments):
        request[SEGMENT] = segment
        call(fill, normals, request, 0)
        for k in range(len(directions)):
            total = 0.0
            for j in range(len(normals)):
                total += normals[j] * directions[k, j]
            out[i, k] = total
    return out


_uniforms, _components = cached_jit(_draw_uniforms), cached_jit(_find_components)


class DrivenGenerator(KeyedGenerator):
    """A generator that makes its normal, uniform and exponential draws from given `normals`.

    Any other draw, and any beyond those normals, comes from its `bits` as usual.

    Attributes:
        used: How many normals it has been asked for.
    """

    def __init__(self, bits: np.random.BitGenerator, normals: np.ndarray) -> None:
        super().__init__(bits)
        self._normals, self.used = normals, 0

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        """NumPy's `multivariate_normal` draws through this too."""
        return _delivered(self._next(size, out), dtype, out)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        inside = ndtr(self._next(size, out)).clip(1e-300, 1 - np.finfo(dtype).epsneg)
        return _delivered(inside, dtype, out)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = None, out: Any = None
    ) -> Any:
        return _delivered(-log_ndtr(-self._next(size, out)), dtype, out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + np.multiply(scale, self.standard_normal(_shape(size, loc, scale)))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + np.subtract(high, low) * self.random(_shape(size, low, high))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return np.multiply(scale, self.standard_exponential(_shape(size, scale)))

    def _next(self, size: Any, out: Any) -> np.ndarray:
        shape = out.shape if out is not None else () if size is None else size
        drawn = np.asarray(super().standard_normal(shape))
        given = self._normals[self.used : self.used + drawn.size]
        drawn.reshape(-1)[: len(given)] = given
        self.used += drawn.size
        return drawn


def _shape(size: Any, *parameters: Any) -> Any:
    return np.broadcast(*parameters).shape if size is None else size


def _delivered(values: np.ndarray, dtype: Any, out: Any) -> Any:
    if out is None:
        found = np.asarray(values, dtype)
        return found if found.ndim else float(found)
    out[...] = values
    return out


# Red noise as a filter on the standard normals ξ of a path.
#
# A step gets u = √((1 - ρ)/(1 + ρ)) z, where z is a stationary AR(1) series of unit variance. So
#
#     u₀ = √((1 - ρ)/(1 + ρ)) ξ₀,    uₙ = ρ uₙ₋₁ + (1 - ρ) ξₙ.
#
# The ξ stay independent. Tilts, lines and likelihood ratios act on them, and need not know of this.


def first_gain(correlation: float) -> float:
    return float(np.sqrt((1 - correlation) / (1 + correlation)))


def reddened(normals: np.ndarray, correlation: float) -> np.ndarray:
    """u, a row for each step."""
    if not correlation:
        return normals
    return _summed(_gains(len(normals), correlation) * normals, correlation)


def carried_back(gradient: np.ndarray, correlation: float) -> np.ndarray:
    """The gradient of a function with respect to ξ, from that with respect to u."""
    if not correlation:
        return gradient
    return _gains(len(gradient), correlation) * _summed(gradient[::-1].copy(), correlation)[::-1]


def _gains(steps: int, correlation: float) -> np.ndarray:
    gains = np.full((steps, 1), 1 - correlation)
    gains[:1] = first_gain(correlation)
    return gains


@jit
def _summed(rows: np.ndarray, correlation: float) -> np.ndarray:
    for n in range(1, len(rows)):
        for j in range(rows.shape[1]):
            rows[n, j] += correlation * rows[n - 1, j]
    return rows
