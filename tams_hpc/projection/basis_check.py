"""Comparing projected and full paths on the same noise.

A basis that is right near A can be wrong on the way to B, where ordinary noise seldom goes. So the
noise is raised until some of the full paths tip.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..bindings import PETSc, Vec
from ..errors import SolverError
from ..linalg.layout import from_pieces
from ..problem.equations import Equations
from ..problem.fast_paths import fastest
from ..problem.starts import one_start, start_of
from ..stepping.noise import BASIS_CHECK_STREAM, Noise
from ..stepping.runner import Runner
from ..stepping.segments import SaveAt, SegmentOptions, Segments
from ..stepping.stepper import Stepper

_STREAM = Noise(seed=0, parameter_hash=0, realization=BASIS_CHECK_STREAM)
"""No realization has this noise, and the verdict does not depend on the job's seed."""

_NOISE_SCALES = 1.5 ** np.arange(9)
_SNAPSHOTS = 20
_ALLOWED_ERROR = 0.1
"""A rule of thumb from the ocean, and no bound on the error of the probability."""


@dataclass(frozen=True)
class BasisCheck:
    """What pairs of paths showed.

    Attributes:
        noise_scale: The factor on the noise with which they ran.
        error: The mean over the pairs of ‖projected - full‖ / ‖full - A‖, in the model's distance
            and the 2-norm over time. Infinite if a projected step failed.
        tipped_full: How many of the full paths reached B.
        tipped_projected: How many of the projected paths did.
        disagreements: In how many pairs only one path did.
    """

    rank: int
    paths: int
    noise_scale: float
    error: float
    tipped_full: int
    tipped_projected: int
    disagreements: int

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> "BasisCheck":
        return cls(*(np.asarray(values[field.name]).item() for field in fields(cls)))

    @property
    def allowed_error(self) -> float:
        """The error allowed. It is less for a rarer event, which is more sensitive to the model."""
        return _ALLOWED_ERROR / self.noise_scale

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed_error and self.disagreements <= max(1, self.paths / 4)

    @property
    def summary(self) -> str:
        if self.error == np.inf:
            return (
                f"at rank {self.rank}, a projected step failed on noise that the full model takes"
            )
        return (
            f"at rank {self.rank}, projected and full paths on the same noise differ by "
            f"{_percent(self.error)} (allowed: {_percent(self.allowed_error)}); with the noise "
            f"times {self.noise_scale:.3g}, {self.tipped_projected} projected and "
            f"{self.tipped_full} full paths of {self.paths} tip"
        )

    @property
    def fault(self) -> str | None:
        if not self.passed:
            return f"the basis is too small: {self.summary}"
        if not self.tipped_full:
            return (
                "the basis could be checked only near A: no full path reached B, even with the "
                f"noise times {self.noise_scale:.3g}"
            )
        return None


def compare_paths(
    problem: Equations, projected: Stepper, paths: int, tilt: np.ndarray | None = None
) -> BasisCheck:
    """Run `paths` pairs to B or the horizon, with `tilt` added to their noise. Collective."""
    model, last_step = problem.system, problem.settings.last_step
    full = fastest(problem).runner(fastest(problem).full_stepper())
    reduced = problem.runner(projected)
    scale, ends = _tipping_noise(full, problem, paths, tilt)
    weights, errors, tipped = model.distance_weights(), [], []

    def squared(difference: Vec) -> float:
        return float((weights * difference).dot(difference))

    for number, end in enumerate(ends):
        stride = max(1, int(end.end_steps[0]) // _SNAPSHOTS)
        options = SegmentOptions(
            last_step, SaveAt.PATH, stride=stride, noise_scale=scale, tilt=tilt
        )
        truth = _run(full, problem, number, options)
        try:
            guess = _run(reduced, problem, number, options)
        except SolverError:
            errors.append(np.inf)
            break
        tipped.append(bool(guess.reached[0]))
        missed = moved = 0.0
        for step, handle in zip(truth.points.steps, truth.points.handles, strict=True):
            if step % stride == 0:
                state = full.stepper.unpack(full.states(handle))
                if full.stepper.model is not model:
                    state = from_pieces(model, [(0, state.array_r)])
                # A projected path that has reached B stays there.
                place = min(step // stride, len(guess.points.steps) - 1)
                other = projected.unpack(reduced.states(guess.points.handles[place]))
                missed += squared(other - state)
                moved += squared(state - problem.states["A"])
        errors.append(np.sqrt(missed / max(moved, problem.scheme.tolerance**2)))
        full.pool.clear()
        reduced.pool.clear()
        PETSc.garbage_cleanup(model.comm)
    truths = [bool(end.reached[0]) for end in ends]
    differ = sum(a != b for a, b in zip(truths, tipped, strict=False))
    error = float(np.mean(errors))
    return BasisCheck(projected.size, paths, scale, error, sum(truths), sum(tipped), differ)


def _tipping_noise(
    full: Runner, problem: Equations, paths: int, tilt: np.ndarray | None
) -> tuple[float, list[Segments]]:
    """The first noise scale at which a quarter of the paths tip, or else that at which most do.

    If none tips, it is the last that can be run. A very strong noise may throw every path far from
    both A and B, so the search ends when fewer tip than before.
    """
    found, most = None, 0
    for scale in map(float, _NOISE_SCALES):
        options = SegmentOptions(
            problem.settings.last_step, SaveAt.END, keep_states=False, noise_scale=scale, tilt=tilt
        )
        try:
            ends = [_run(full, problem, number, options) for number in range(paths)]
        except SolverError as error:
            if found is None:
                raise SolverError(f"the check of the basis, as {error}") from None
            break
        if (tipped := sum(end.reached[0] for end in ends)) < most:
            break
        found, most = (scale, ends), tipped
        if 4 * tipped >= paths:
            break
    assert found is not None
    return found


def _run(runner: Runner, problem: Equations, number: int, options: SegmentOptions) -> Segments:
    start = one_start(start_of(problem, runner.stepper), _STREAM, number)
    return runner.path(_STREAM, start, number, options)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
