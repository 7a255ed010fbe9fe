"""Paths under a given noise: how near they come to B, and their states in either direction."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used

from ..bindings import MPI, Vec
from ..errors import SolverError, survivable
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.runner import Runner
from ..stepping.segments import SaveAt, SegmentOptions

PATH_BYTES = 2**28
"""A path whose states would take more than this on a rank is replayed from checkpoints."""

_NUDGE = 1e-3
_ANY = Noise(0, 0, CHECK_STREAM)


class Approach(NamedTuple):
    """How a path fares.

    Attributes:
        step: Where it enters B or, if it does not, where its coordinate is highest.
        margin: Positive if it enters B. Else the highest coordinate, less the level.
    """

    step: int
    margin: float


class ForcedPaths:
    """Runs from `start` under a noise z, whose row k holds the standard normals of step k.

    Every call is collective over the model's ranks, and z is whole on each of them.

    Args:
        draw: If given, it makes the stored start from `start_size` normals. Those fill further
            rows of z, after the last step's.

    Attributes:
        shape: That of a whole z.
    """

    def __init__(
        self,
        runner: Runner,
        start: Vec,
        last_step: int,
        draw: Callable[[np.ndarray], np.ndarray] | None = None,
        start_size: int = 0,
    ) -> None:
        self.stepper, self.target, self.last_step = runner.stepper, runner.target, last_step
        self._runner, self._start = runner, runner.stepper.pack(start)
        self._draw, self.start_size, width = draw, start_size, runner.stepper.noise_size
        self.shape = last_step - (-start_size // width), width
        # A replay differs by the solver's tolerance, which must not let it end early in B.
        self._replayer = Runner(runner.stepper, runner.coordinate, self.target.unreachable(), None)
        state_bytes = 8 * self.stepper.comm.allreduce(runner.pool.rows.shape[1], MPI.MAX)
        self._stride = 1 if last_step * state_bytes <= PATH_BYTES else math.isqrt(last_step) + 1
        self._last_hit: tuple[np.ndarray, Approach] | None = None
        self._checkpoints: np.ndarray | None = None  # of that hit
        self._last_miss: tuple[np.ndarray, Approach] | None = None

    def approach(self, noise: np.ndarray) -> Approach:
        """The last hit and the last miss are remembered, since a search comes back to them."""
        for known in self._last_hit, self._last_miss:
            if known is not None and np.array_equal(noise, known[0]):
                return known[1]
        is_kept = not self.stepper.is_compiled  # else it is quicker to run a path twice
        options = SegmentOptions(self.last_step, keep_states=False, tilt=noise, noise_scale=0.0)
        if is_kept:
            options = replace(options, save_at=SaveAt.PATH, stride=self._stride, keep_states=True)
        path = self._runner.path(_ANY, self._start_of(noise), 0, options)
        (steps, values, handles), (margin,) = path.points, path.margins.tolist()
        if is_kept:
            self._runner.pool.release(handles)
        if not path.reached[0]:
            nearest = Approach(int(steps[np.argmax(values)]), min(margin, -1e-300))
            self._last_miss = noise.copy(), nearest
            return nearest
        self._last_hit = noise.copy(), Approach(int(steps[-1]), margin)
        self._checkpoints = self._runner.pool.rows[handles] if is_kept else None
        return self._last_hit[1]

    def attempt(self, noise: np.ndarray) -> Approach:
        """`approach` for a trial noise, which may be far too strong for the model."""
        try:
            return self.approach(noise)
        except survivable(self.stepper.model.comm.size > 1):
            return Approach(0, -np.inf)

    def just_enough(self, noise: np.ndarray, precision: float) -> np.ndarray | None:
        """The multiple of `noise` that just reaches B, if one up to 2.5 does, and none does not."""
        too_little = 0.97
        for enough in (1.06, 1.16, 1.3, 1.6, 2.5) if noise.any() else ():
            if (margin := self.attempt(enough * noise).margin) > 0:
                factor = self.least_factor(noise, enough, too_little, precision)
                return factor * noise if factor else None
            if margin == -np.inf:
                break
            too_little = enough
        return None

    def least_factor(
        self, noise: np.ndarray, enough: float, too_little: float, precision: float = 1e-6
    ) -> float:
        """The factor on `noise` with which the path just reaches B, as it does with `enough`.

        `too_little` is a guess, and is lowered until it is too little. `precision` is relative.
        """
        margins: dict[float, float] = {}

        def margin(factor: float) -> float:
            if factor not in margins:
                margins[factor] = self.approach(factor * noise).margin
            return margins[factor]

        if margin(enough) <= 0:  # now, while it may still be remembered
            raise SolverError(
                "one noise gave two different paths, as if the model drew random numbers of its own"
            )
        while margin(too_little) > 0:
            if too_little == 0:
                return 0.0
            enough, too_little = too_little, max(too_little - 3 * (enough - too_little), 0.0)
        scipy.optimize.brentq(margin, too_little, enough, xtol=1e-300, rtol=precision, disp=False)
        return min(factor for factor, value in margins.items() if value > 0)

    def backward(self, noise: np.ndarray, end: int) -> Iterator[tuple[int, np.ndarray]]:
        """The stored states of steps 0 to `end`, in pieces from the last, each with its first step.

        Each state has its past. The first piece is the state at `end` alone. A long path holds
        about 2 √end at a time.
        """
        stride, hit, checkpoints = self._stride, self._last_hit, self._checkpoints
        options = SegmentOptions(end, SaveAt.PATH, tilt=noise, noise_scale=0.0)
        if checkpoints is None or not (
            hit and hit[1].step == end and np.array_equal(noise, hit[0])
        ):
            checkpoints = _states(
                self._replayer, self._start_of(noise), 0, replace(options, stride=stride)
            )
        yield end, checkpoints[-1:]
        if stride == 1:
            yield 0, checkpoints[:-1]
            return
        for first in reversed(range(0, end, stride)):
            piece = replace(options, last_step=min(first + stride, end) - 1)
            yield first, _states(self._replayer, checkpoints[first // stride], first, piece)

    def start_gradient(self, noise: np.ndarray, sensitivity: Vec) -> np.ndarray:
        """The rows of dh/dz that drive the start, from dh/dx there."""
        rows = np.zeros(noise[self.last_step :].shape)
        for i in range(self.start_size):
            assert self._draw is not None
            ends = []
            for nudge in _NUDGE, -_NUDGE:
                normals = noise[self.last_step :].flatten()[: self.start_size]
                normals[i] += nudge
                ends.append(sensitivity.dot(state := self.stepper.unpack(self._draw(normals))))
                state.destroy()
            rows.flat[i] = (ends[0] - ends[1]) / (2 * _NUDGE)
        return rows

    def _start_of(self, noise: np.ndarray) -> np.ndarray:
        if self._draw is None:
            return self._start
        return self._draw(noise[self.last_step :].ravel()[: self.start_size])

    def noiseless(self, stride: int) -> np.ndarray:
        """Every `stride`-th state of the path with no noise, up to the horizon."""
        options = SegmentOptions(self.last_step, SaveAt.PATH, stride=stride, noise_scale=0.0)
        return _states(self._replayer, self._start, 0, options)[:, : self.stepper.size]

    def scattered(self, noise: np.ndarray, stream: Noise, stride: int) -> np.ndarray:
        """Every `stride`-th state under `noise` plus that of `stream`, as far as B."""
        options = SegmentOptions(self.last_step, SaveAt.PATH, stride=stride, tilt=noise)
        return _states(self._runner, self._start, 0, options, stream)[:, : self.stepper.size]


def _states(
    runner: Runner, state: np.ndarray, n: int, options: SegmentOptions, stream: Noise = _ANY
) -> np.ndarray:
    handles = runner.path(stream, state, 0, options, n).points.handles
    runner.pool.release(handles)
    return runner.pool.rows[handles]
