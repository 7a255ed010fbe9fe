"""Paths under a given noise: how near they come to B, and their states in either direction."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used
from mpi4py import MPI
from petsc4py import PETSc

from ..stepping.noise import Stream
from ..stepping.runner import Runner
from ..stepping.segments import IN_TARGET, SaveAt, SegmentOptions

PATH_BYTES = 2**26
"""A path whose states would take more than this on a rank is replayed from checkpoints."""

_ANY = Stream(0, 0, 0)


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
    """

    def __init__(self, runner: Runner, start: PETSc.Vec, last_step: int) -> None:
        self.stepper, self.level, self.last_step = runner.stepper, runner.level, last_step
        self._runner, self._start = runner, runner.stepper.pack(start)
        # A replay differs by the solver's tolerance, which must not let it end early in B.
        self._replayer = Runner(runner.stepper, runner.coordinate, np.inf, None)
        self._state_bytes = 8 * self.stepper.model.comm.allreduce(self.stepper.size, MPI.MAX)

    def approach(self, noise: np.ndarray) -> Approach:
        options = SegmentOptions(self.last_step, keep_states=False, tilt=noise, noise_scale=0.0)
        steps, highs, _ = self._runner.path(_ANY, self._start, 0, options).points
        if highs[-1] < IN_TARGET:
            return Approach(int(steps[-1]), min(float(highs[-1]) - self.level, -1e-300))
        if len(highs) < 3:
            return Approach(int(steps[-1]), 1.0)
        # Carried on to the horizon at its last rate, the margin is nearly smooth through zero.
        rate = (highs[-2] - highs[-3]) / (steps[-2] - steps[-3])
        margin = highs[-2] - self.level + rate * (self.last_step - steps[-2])
        return Approach(int(steps[-1]), float(max(margin, 1e-3 * rate, 1e-300)))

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

        while margin(too_little) > 0:
            if too_little == 0:
                return 0.0
            enough, too_little = too_little, max(too_little - 3 * (enough - too_little), 0.0)
        scipy.optimize.brentq(margin, too_little, enough, xtol=1e-300, rtol=precision, disp=False)
        return min(factor for factor, value in margins.items() if value > 0)

    def backward(self, noise: np.ndarray, end: int) -> Iterator[np.ndarray]:
        """The stored states of steps `end` down to 0. A long path holds about 2 √end at a time."""
        options = SegmentOptions(end, SaveAt.PATH, tilt=noise, noise_scale=0.0)
        if end * self._state_bytes <= PATH_BYTES:
            yield from _states(self._replayer, self._start, 0, options)[::-1]
            return
        stride = math.isqrt(end) + 1
        checkpoints = _states(self._replayer, self._start, 0, replace(options, stride=stride))
        yield checkpoints[-1]
        for first in reversed(range(0, end, stride)):
            piece = replace(options, last_step=min(first + stride, end) - 1)
            yield from _states(self._replayer, checkpoints[first // stride], first, piece)[::-1]

    def scattered(self, noise: np.ndarray, stream: Stream, stride: int) -> np.ndarray:
        """Every `stride`-th stored state under `noise` plus that of `stream`, as far as B."""
        options = SegmentOptions(self.last_step, SaveAt.PATH, stride=stride, tilt=noise)
        return _states(self._runner, self._start, 0, options, stream)


def _states(
    runner: Runner, state: np.ndarray, n: int, options: SegmentOptions, stream: Stream = _ANY
) -> np.ndarray:
    handles = runner.path(stream, state, 0, options, n).points.handles
    runner.pool.release(handles)
    return runner.pool.rows[handles]
