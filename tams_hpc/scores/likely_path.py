"""The most likely transition: the shortest noise z* that takes the model to B by the horizon.

Each direction u of the noise has a least length r(u) that reaches B. The adjoint gives the normal n
of the set of such noises at r u, and with it the gradient u - n / (n·u) of ln r. The search goes
down that gradient, with the step lengths of Barzilai and Borwein (1988), until u and n agree.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..stepping.adjoint import ThetaAdjoint
from ..stepping.forced import Approach, ForcedPaths
from ..stepping.noise import Stream

Gradient = Callable[[PETSc.Vec], PETSc.Vec]

_ALIGNED = 0.99995
"""The cosine between u and n at which the search ends."""
_MOST_ROUNDS = 100
_MOST_KNOTS = 200
_KNOT_BYTES = 2**28
"""What the kept states and sensitivities of a path may take in all, unless it has only 16 each."""


@dataclass(frozen=True)
class LikelyPath:
    """A path from A to B.

    Attributes:
        noise: z*, a row of standard normals for each step up to the entry into B. It has no rows
            if the path needs no noise.
        steps: The steps at which the path is kept, from 0 to its entry into B.
        states: x* at those steps.
        sensitivities: The adjoint λ at those steps, scaled so that its noise gradient is z*.
        alignment: The cosine between z* and that gradient, which is one at a minimum.
    """

    noise: np.ndarray
    steps: np.ndarray
    states: list[PETSc.Vec]
    sensitivities: list[PETSc.Vec]
    alignment: float

    @property
    def noise_norm(self) -> float:
        return float(np.linalg.norm(self.noise))


class PathSearch:
    """Every call is collective over the model's ranks.

    Args:
        states: The model's "A" and, if it has one, "B".
        slope: The gradient of the reaction coordinate.
        say: Shows a line of progress.
    """

    def __init__(
        self,
        paths: ForcedPaths,
        states: Mapping[str, PETSc.Vec],
        slope: Gradient,
        say: Callable[[str], None],
    ) -> None:
        self._paths, self._states, self._slope, self._say = paths, states, slope, say
        self._stepper = paths.stepper
        self._shape = paths.last_step, paths.stepper.noise_size
        self.adjoint = ThetaAdjoint(paths.stepper, states["A"])

    def find(self) -> LikelyPath:
        noise = np.zeros(self._shape)
        if self._paths.approach(noise).margin < 0:
            noise = self._descend(self._first_guess())
        return self._trace(noise)

    def gradient(self, noise: np.ndarray, end: int, slope: Gradient | None = None) -> np.ndarray:
        """dh/dz for the coordinate h at step `end`, or for the function that has this `slope`."""
        rows = [row for _, _, row in self._sweep(noise, end, slope or self._slope)]
        return self._whole(rows[1:])

    def _sweep(
        self, noise: np.ndarray, end: int, slope: Gradient
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From `end` down: the step, its state and its dh/dz, with the adjoint just past it."""
        states = self._paths.backward(noise, end)
        last = next(states)
        state = self._stepper.unpack(last)
        self.adjoint.begin(state, slope(state))
        yield end, last, np.empty(0)
        for step, stored in zip(reversed(range(end)), states, strict=True):
            yield step, stored, self.adjoint.back(stored, noise[step])

    def _whole(self, rows: list[np.ndarray]) -> np.ndarray:
        """The gradient on all ranks, from each one's rows in reverse order."""
        gradient = np.zeros(self._shape)
        if rows:
            gradient[: len(rows)] = np.hstack(self._stepper.model.comm.allgather(rows[::-1]))
        return gradient

    def _try(self, noise: np.ndarray) -> Approach:
        """A trial noise may be far too strong for the model."""
        try:
            return self._paths.approach(noise)
        except SolverError:
            return Approach(0, -np.inf)

    def _first_guess(self) -> np.ndarray:
        """A noise that just reaches B."""
        best: np.ndarray | None = None
        nearest, highest = np.zeros(self._shape), -np.inf
        for direction in self._directions():
            lengths = 2.0 ** np.arange(12) if best is None else [float(np.linalg.norm(best))]
            for length in lengths:
                margin = self._try(length * direction).margin
                if margin > 0:
                    best = direction * self._paths.least_factor(direction, length, length / 2)
                elif margin > highest:
                    nearest, highest = length * direction, margin
                if not -np.inf < margin < 0:
                    break
        return self._climb(nearest) if best is None else best

    def _directions(self) -> Iterator[np.ndarray]:
        """The noises that best push the model toward B by various times, while it is near A.

        They are taken along a noisy path, lest a symmetry hold the search on a ridge.
        """
        rough = Stream(0, 0, 0).normals(0, 0, int(np.prod(self._shape))).reshape(self._shape) / 2
        slope, model = self._slope, self._stepper.model
        if model.coordinate is None:
            toward = model.distance_weights() * (self._states["B"] - self._states["A"])
            slope = lambda _: toward  # noqa: E731
        fate = self._paths.approach(rough)
        last = fate.step if fate.margin > 0 else self._paths.last_step
        for end in dict.fromkeys(max(last // parts, 1) for parts in (2, 1, 8)):
            gradient = self.gradient(rough, end, slope)
            if gradient.any():
                yield _unit(gradient)

    def _climb(self, noise: np.ndarray) -> np.ndarray:
        """Where no straight push reaches B, raise the path's highest coordinate step by step."""
        now, stride = self._paths.approach(noise), max(float(np.linalg.norm(noise)) / 4, 1.0)
        for _ in range(_MOST_ROUNDS):
            uphill = _unit(self.gradient(noise, now.step))
            while (trial := self._try(noise + stride * uphill)).margin <= now.margin:
                if (stride := stride / 4) < 1e-6:
                    break
            if trial.margin <= now.margin:
                break
            noise, now, stride = noise + stride * uphill, trial, 2 * stride
            if now.margin > 0:
                return noise * self._paths.least_factor(noise, 1.0, 0.9)
        level = self._paths.level
        raise InputError(
            f"[event] level = {level:g} was not reached by any noise that the search for the most "
            f"likely path tried; the reaction coordinate rose to {level + now.margin:.4g}. Check "
            "that the noise can take the model to B within the horizon and that the coordinate is "
            'smooth, or use [sampling] method = "tams" with score = "coordinate"'
        )

    def _descend(self, noise: np.ndarray) -> np.ndarray:
        length, direction, stride = float(np.linalg.norm(noise)), _unit(noise), 0.6
        before: tuple[np.ndarray, np.ndarray] | None = None
        for number in range(_MOST_ROUNDS):
            noise = length * direction
            normal = _unit(self.gradient(noise, self._paths.approach(noise).step))
            cosine = float(np.vdot(normal, direction))
            if number < 10 or number % 10 == 0:
                self._say(f"most likely path: |z| = {length:.4f}, alignment {cosine:.5f}")
            if cosine > _ALIGNED:
                break
            downhill = (normal - cosine * direction) / max(cosine, 0.3)
            if before is not None:
                moved, turned = direction - before[0], before[1] - downhill
                curvature = float(np.vdot(moved, turned))
                stride = curvature / np.vdot(turned, turned) if curvature > 0 else 2 * stride
                stride = float(np.clip(stride, 0.02, 1 / np.linalg.norm(downhill)))
            before = direction, downhill
            while self._try(length * (trial := _unit(direction + stride * downhill))).margin < 0:
                if (stride := stride / 3) < 1e-3:
                    return noise
            gain = min(stride * float(np.vdot(downhill, downhill)), 0.5)
            length, direction = self._paths.least_factor(trial, length, (1 - gain) * length), trial
        return length * direction

    def _trace(self, noise: np.ndarray) -> LikelyPath:
        end, theta = self._paths.approach(noise).step, self._stepper.scheme.theta
        steps = self._knots(noise[:end])
        kept, rows, states, sensitivities = set(steps.tolist()), [], [], []
        later = None
        for step, stored, row in self._sweep(noise, end, self._slope):
            rows.append(row)
            if step in kept:
                # The multipliers of the steps on either side of a state give its λ to second order.
                sensitivity = self.adjoint.sensitivity()
                if later is not None:
                    sensitivity.axpby(theta, 1 - theta, later)
                states.append(self._stepper.unpack(stored))
                sensitivities.append(sensitivity)
            if step - 1 in kept:
                later = self.adjoint.sensitivity()
        if not noise.any():
            return LikelyPath(noise[:0], steps, states[::-1], [], 1.0)
        gradient = self._whole(rows[1:])
        for sensitivity in sensitivities:
            sensitivity.scale(np.linalg.norm(noise) / (np.linalg.norm(gradient) or np.inf))
        alignment = float(np.vdot(_unit(gradient), _unit(noise)))
        return LikelyPath(noise[:end].copy(), steps, states[::-1], sensitivities[::-1], alignment)

    def _knots(self, noise: np.ndarray) -> np.ndarray:
        """Steps to keep: half of them even in time, and half in the noise spent."""
        spent = np.concatenate([[0.0], np.cumsum((noise**2).sum(axis=1))])
        progress = np.linspace(0, 1, len(spent)) + spent / (spent[-1] or 1.0)
        count = np.clip(_KNOT_BYTES // (16 * self._states["A"].getSize()), 16, _MOST_KNOTS)
        return np.unique(np.searchsorted(progress, np.linspace(0, progress[-1], count)))


def _unit(vector: np.ndarray) -> np.ndarray:
    scaled = vector / (abs(vector).max() or 1.0)
    return scaled / (np.linalg.norm(scaled) or 1.0)
