"""Importance sampling's noise if there are several routes to B, or moments for a transition.

Each path draws one *push* θₖ with the chance πₖ, and adds it to its standard normals. With the sum
z, up to its entry into B, it counts with the weight

    w = 1 / Σₖ πₖ exp(θₖ·z - |θₖ|² / 2).

That is its exact likelihood ratio to the whole mixture, so a path that was pushed
along one route and took another is not weighted too heavily.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from ..compiling.code_cache import jit
from ..stepping.noise import Noise
from ..stepping.segments import SegmentOptions


@dataclass(frozen=True)
class Mixture:
    """Push k is `factors[k]` times the noise number `routes[k]`, later by `delays[k]` steps.

    Attributes:
        noises: A stack of tilts, which end with zeros after their `lengths`.
        shares: The chances π, which add up to one.
        starts: For each of the `noises`, what it adds to the normals that drive a random start.
    """

    noises: np.ndarray
    lengths: np.ndarray
    routes: np.ndarray
    delays: np.ndarray
    factors: np.ndarray
    shares: np.ndarray
    starts: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of_one(cls, noise: np.ndarray) -> "Mixture":
        zero, one = np.zeros(1, np.int64), np.ones(1)
        return cls(noise[np.newaxis], np.array([len(noise)]), zero, zero, one, one)

    @property
    def width(self) -> int:
        """The normals of a step."""
        return int(self.noises.shape[2])

    def drawn(self, stream: Noise, segments: np.ndarray) -> np.ndarray:
        """The push of each segment."""
        running = self.shares.cumsum()
        return np.searchsorted(running, running[-1] * stream.uniforms(segments))

    def tilt_factors(self, pushes: np.ndarray) -> np.ndarray:
        """The factors on the `noises`, in a row for each of these pushes."""
        factors = np.zeros((len(pushes), len(self.noises)))
        factors[np.arange(len(pushes)), self.routes[pushes]] = self.factors[pushes]
        return factors

    def start_normals(self, stream: Noise, segments: np.ndarray) -> np.ndarray | None:
        """The pushed normals that drive the starts of these segments; None if none is pushed."""
        if not self.starts.size:
            return None
        plain = [stream.start_normals(each, self.starts.shape[1]) for each in segments.tolist()]
        return np.asarray(plain + self.tilt_factors(self.drawn(stream, segments)) @ self.starts)

    def pushed(
        self, options: SegmentOptions, stream: Noise, segments: np.ndarray
    ) -> SegmentOptions:
        """`options` for these segments, each with its push."""
        pushes = self.drawn(stream, segments)
        return replace(
            options,
            tilt=self.noises,
            tilt_factors=self.tilt_factors(pushes),
            tilt_delays=self.delays[pushes],
            start_normals=self.start_normals(stream, segments),
        )

    def log_weights(self, stream: Noise, segments: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """ln w of the segments that entered B after so many `steps`."""
        width, out = self.width, []
        columns = segments, self.drawn(stream, segments), steps
        for segment, push, end in zip(*(each.tolist() for each in columns), strict=True):
            normals = stream.normals(segment, 0, end * width).reshape(end, width)
            delay, noise = int(self.delays[push]), self.noises[self.routes[push]]
            kept = noise[max(-delay, 0) : max(end - delay, 0)]
            normals[max(delay, 0) :][: len(kept)] += self.factors[push] * kept
            start = self.start_normals(stream, np.array([segment]))
            out.append(self.log_weight(normals, None if start is None else start[0]))
        return np.array(out)

    def log_weight(self, normals: np.ndarray, start: np.ndarray | None = None) -> float:
        """ln w of a path that these normals drove, a row for each step, and these its `start`."""
        pushes = self.lengths, self.routes, self.delays, self.factors
        exponents = _exponents(normals, self.noises, *pushes) + np.log(self.shares)
        if start is not None:
            shifts = self.factors[:, np.newaxis] * self.starts[self.routes]
            exponents += (shifts * (start - shifts / 2)).sum(axis=1)
        return -float(logsumexp(exponents))


@jit
def _exponents(
    normals: np.ndarray,
    noises: np.ndarray,
    lengths: np.ndarray,
    routes: np.ndarray,
    delays: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    out, width = np.empty(len(routes)), normals.shape[1]
    for k, route in enumerate(routes):
        first, last = max(-delays[k], 0), min(lengths[route], len(normals) - delays[k])
        push = noises[route].ravel()[first * width : max(first, last) * width]
        drawn, total = normals.ravel()[(first + delays[k]) * width :], 0.0
        for i in range(len(push)):
            total += push[i] * (drawn[i] - factors[k] * push[i] / 2)
        out[k] = factors[k] * total
    return out
