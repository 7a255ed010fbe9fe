"""The most likely transition: the shortest noise z* that takes the model to B by the horizon.

Each direction u of the noise has a least length r(u) that reaches B. The adjoint gives the normal n
of the set of such noises at r u, and with it the gradient u - n / (n·u) of ln r. The search goes
down that gradient, with the step lengths of Barzilai and Borwein (1988), until u and n agree.
That finds a local minimum, so it starts again from two mirror images, to look for other routes.
Given the routes of a coarser grid, it only goes down from those.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..bindings import Vec
from ..errors import InputError
from ..farm.journal import UNWATCHED, Journal
from ..messages import say
from ..stepping.noise import Noise, carried_back, reddened
from ..stepping.target import running_sums
from .adjoint import adjoint_of
from .forced import ForcedPaths

Gradient = Callable[[Vec, int], Vec]
"""The gradient of a function of a state and the number of its step."""

_ALIGNED = 0.99995
"""The cosine between u and n at which the search ends."""
_SAME_ROUTE = 0.95
"""Two noises with a larger cosine count as one route."""
NEGLIGIBLE = 14.0
"""A route whose |z|² exceeds the least by this is a thousand times less likely."""
_STILL = 1e-6
"""A path stays at A if it goes at most this share of the way to B."""
_LEFT_OVER = 0.1
_MOST_ROUNDS = 100
_MOST_KNOTS = 200
_KNOT_BYTES = 2**28
"""What the kept states and sensitivities of a path may take in all, unless it has only 16 each."""


@dataclass(frozen=True)
class Instanton:
    """A most likely path from A to B.

    Attributes:
        noise: z*, a row of standard normals for each step up to the entry into B. It has no rows
            if the path needs no noise.
        steps: The steps at which the path is kept, from 0 to its entry into B.
        states: x* at those steps.
        sensitivities: The adjoint λ at those steps, scaled so that its noise gradient is z*.
        alignment: The cosine between z* and that gradient, which is one at a minimum.
        window: If B is defined by a mean, what each of its states but the last adds to the height's
            excess over the level, summed from the first; a row for x* and one for the `calm`.
        gain: What λ gives for a unit of that excess.
        calm: The path with no noise at the `steps`. It is empty if that stays at A.
    """

    noise: np.ndarray
    steps: np.ndarray
    states: list[Vec]
    sensitivities: list[Vec]
    alignment: float
    window: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    gain: float = 0.0
    calm: list[Vec] = field(default_factory=list)

    @property
    def noise_norm(self) -> float:
        return float(np.linalg.norm(self.noise))


class InstantonSearch:
    """The search for a model's instantons. Every call is collective over the model's ranks.

    Args:
        states: The model's "A" and, if it has one, "B".
        slope: The gradient of the reaction coordinate.
        journal: Keeps the noise that each descent has come to.
    """

    def __init__(
        self,
        paths: ForcedPaths,
        states: Mapping[str, Vec],
        slope: Gradient,
        journal: Journal = UNWATCHED,
    ) -> None:
        self.journal = journal
        self._paths, self._states, self._slope = paths, states, slope
        self._stepper = paths.stepper
        self._shape = paths.shape
        # First guesses are taken along a noisy path, lest a symmetry hold the search on a ridge.
        normals = Noise(0, 0, 0).normals(0, 0, math.prod(self._shape))
        self._rough = normals.reshape(self._shape) / 2
        self.adjoint = adjoint_of(paths.stepper, states["A"])

    def find(self, starts: Sequence[np.ndarray] = ()) -> list[Instanton]:
        """The routes found that matter, the most likely first.

        Args:
            starts: The noises of all routes, as a cheaper model has them.
        """
        routes: list[np.ndarray] = []
        for start in starts:
            whole = np.pad(start, ((0, self._shape[0] - len(start)), (0, 0)))
            if (noise := self._paths.just_enough(whole, 2e-3)) is not None:
                found = self._descend(noise, routes)
                routes += [] if _is_among(found, routes) else [found]
        routes = [self._shortened(noise, 1e-4, 1e-6) for noise in routes or self._from_nothing()]
        routes.sort(key=np.linalg.norm)
        most = np.vdot(routes[0], routes[0]) + NEGLIGIBLE
        return [self._trace(noise) for noise in routes if np.vdot(noise, noise) <= most]

    def gradient(self, noise: np.ndarray, end: int, slope: Gradient | None = None) -> np.ndarray:
        """dh/dz for the height h at step `end`, or for that of a coordinate with this `slope`."""
        gradient = np.zeros(self._shape)
        for _ in self._sweep(noise, end, slope or self._slope, gradient):
            pass
        if self._paths.start_size:
            rows = self._paths.start_gradient(noise, self.adjoint.sensitivity())
            gradient[self._paths.last_step :] = rows
        return gradient

    def finished(self, noise: np.ndarray) -> Instanton:
        """The path of a noise that about just reaches B, after the last steps down from it."""
        return self._trace(self._shortened(self.descend(noise, lambda _: False), 1e-4, 1e-6))

    def _from_nothing(self) -> list[np.ndarray]:
        if self._paths.approach(np.zeros(self._shape)).margin > 0:
            return [np.zeros(self._shape)]
        guess, end = self._first_guess()
        routes = [self._descend(guess, [])]
        for direction in -unit(routes[0]), self._push(-self._rough, end):
            for noise in (factor * np.linalg.norm(guess) * direction for factor in (1.0, 1.5)):
                if not _is_among(noise, routes) and self._paths.attempt(noise).margin > 0:
                    say("most likely path: looking for another route")
                    found = self._descend(self._shortened(noise, 0.3), routes)
                    routes += [] if _is_among(found, routes) else [found]
                    break
        return routes

    def _sweep(
        self,
        noise: np.ndarray,
        end: int,
        slope: Gradient,
        gradient: np.ndarray,
        stops: Collection[int] = (),
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Fill `gradient` with dh/dz, from `end` down.

        Yields:
            `end` and each of the `stops` below it, with its state. The adjoint is just past it.
        """
        pieces, comm = self._paths.backward(noise, end), self._stepper.comm
        size = self._stepper.size
        target = self._paths.target
        correlation = self._stepper.scheme.correlation
        normals = reddened(noise, correlation)
        averaged = range(max(end - target.window + 1, 1), end)

        def source(stored: np.ndarray, n: int) -> tuple[Vec, Vec, int]:
            state = self._stepper.unpack(stored[:size])
            return state, slope(state, n) * (target.sign / target.window), n

        last = next(pieces)[1][0]
        self.adjoint.begin(*source(last, end))
        yield end, last
        for first, states in pieces:
            later = first + len(states)
            halts = {first, *(n for n in (*stops, *averaged) if first <= n < later)}
            for step in sorted(halts, reverse=True):
                if step < later:
                    passed = states[step - first : later - first, :size], normals[step:later]
                    rows = self.adjoint.back(*passed, step)
                    gradient[step:later], later = np.hstack(comm.allgather(rows)), step
                    if step in averaged:
                        self.adjoint.add(*source(states[step - first], step))
                    if step in stops:
                        yield step, states[step - first]
        gradient[:] = carried_back(gradient, correlation)

    def _first_guess(self) -> tuple[np.ndarray, int]:
        """A noise that just reaches B, and the step by which it was made to push."""
        best: np.ndarray | None = None
        nearest, highest = np.zeros(self._shape), -np.inf
        fate = self._paths.attempt(self._rough)
        last = fate.step if fate.margin > 0 else self._paths.last_step
        ends = list(dict.fromkeys(max(last // parts, 1) for parts in (2, 1, 8)))
        best_end = ends[0]
        for end in ends:
            direction = self._push(self._rough, end)
            lengths = 2.0 ** np.arange(12) if best is None else [float(np.linalg.norm(best))]
            for length in lengths if direction.any() else ():
                margin = self._paths.attempt(length * direction).margin
                if margin > 0:
                    best, best_end = self._shortened(length * direction, 0.5), end
                elif margin > highest:
                    nearest, highest = length * direction, margin
                if not -np.inf < margin < 0:
                    break
        return self._climb(nearest) if best is None else best, best_end

    def _push(self, rough: np.ndarray, end: int) -> np.ndarray:
        """The direction that best pushes the path of the noise `rough` toward B by step `end`."""
        model = self._stepper.model
        if model.coordinate is not None:
            return unit(self.gradient(rough, end))
        # Near A, the default coordinate says less about the way to B than the line to B does.
        toward = model.distance_weights() * (self._states["B"] - self._states["A"])
        return unit(self.gradient(rough, end, lambda *_: toward))

    def _shortened(
        self, noise: np.ndarray, gain: float, precision: float | None = None
    ) -> np.ndarray:
        """`noise`, which reaches B, scaled to just reach it; about the share `gain` may go.

        The normal hardly changes along a ray, so by default a part of that gain is left.
        """
        precision = precision or max(_LEFT_OVER * gain, 1e-6)
        return noise * self._paths.least_factor(noise, 1.0, 1 - gain, precision)

    def _climb(self, noise: np.ndarray) -> np.ndarray:
        """Where no straight push reaches B, raise the path's highest coordinate step by step."""
        now, stride = self._paths.approach(noise), max(float(np.linalg.norm(noise)) / 4, 1.0)
        for _ in range(_MOST_ROUNDS):
            uphill = unit(self.gradient(noise, now.step))
            while (trial := self._paths.attempt(noise + stride * uphill)).margin <= now.margin:
                if (stride := stride / 4) < 1e-6:
                    break
            if trial.margin <= now.margin:
                break
            noise, now, stride = noise + stride * uphill, trial, 2 * stride
            if now.margin > 0:
                return self._shortened(noise, 0.1)
        level, sign = self._paths.target[:2]
        raise InputError(
            f"[event] level = {level:g} was not reached by any noise that the search for the most "
            f"likely path tried; the reaction coordinate got to {level + sign * now.margin:.4g}. "
            "Check that the noise can take the model to B in time and that the coordinate is "
            'smooth, or use [sampling] method = "tams" with score = "coordinate"',
            key="event.level",
        )

    def _descend(self, noise: np.ndarray, known: list[np.ndarray]) -> np.ndarray:
        """Go down from a noise that just reaches B, to a minimum or to one of the `known`."""
        journal = self.journal.part(len(known), f"{noise.sum():.2g}")
        if (entry := journal.recall()) and self._paths.attempt(entry.values["noise"]).margin > 0:
            noise = entry.values["noise"]
        noise = self.descend(noise, lambda z: _is_among(z, known), journal=journal, speaks=True)
        journal.close(noise=noise)
        return noise

    def descend(
        self,
        noise: np.ndarray,
        is_known: Callable[[np.ndarray], bool],
        rounds: int = _MOST_ROUNDS,
        aligned: float = _ALIGNED,
        journal: Journal = UNWATCHED,
        speaks: bool = False,
    ) -> np.ndarray:
        """Turn a noise that just reaches B downhill, until it `is_known` or this well `aligned`."""
        stride, before = 0.6, None
        for number in range(rounds):
            if is_known(noise):
                break
            length, direction = float(np.linalg.norm(noise)), unit(noise)
            normal = unit(self.gradient(noise, self._paths.approach(noise).step))
            cosine = float(np.vdot(normal, direction))
            if speaks and (number < 10 or number % 10 == 0):
                say(f"most likely path: |z| = {length:.4f}, alignment {cosine:.5f}")
            downhill = (normal - cosine * direction) / max(cosine, 0.3)
            if cosine > aligned or not downhill.any():
                break
            if before is not None:
                moved, turned = direction - before[0], before[1] - downhill
                curvature = float(np.vdot(moved, turned))
                stride = curvature / np.vdot(turned, turned) if curvature > 0 else 2 * stride
                stride = float(np.clip(stride, 0.02, 1 / np.linalg.norm(downhill)))
            before = direction, downhill
            while (
                self._paths.attempt(trial := length * unit(direction + stride * downhill)).margin
                < 0
            ):
                if (stride := stride / 3) < 1e-3:
                    return noise
            noise = self._shortened(trial, min(stride * float(np.vdot(downhill, downhill)), 0.5))
            journal.note(None, noise=noise)
        return noise

    def _trace(self, noise: np.ndarray) -> Instanton:
        end, theta = self._paths.approach(noise).step, self._stepper.scheme.theta
        steps = self._knots(noise[:end])
        kept, states, sensitivities = set(steps.tolist()), [], []
        stops, gradient, later = kept | {n + 1 for n in kept}, np.zeros(self._shape), None
        for step, stored in self._sweep(noise, end, self._slope, gradient, stops):
            if step == end:
                sums = self._sums(stored, end)
            if step in kept:
                # The multipliers of the steps on either side of a state give its λ to second order.
                sensitivity = self.adjoint.sensitivity()
                if later is not None:
                    sensitivity.axpby(theta, 1 - theta, later)
                states.append(self._stepper.unpack(stored[: self._stepper.size]))
                sensitivities.append(sensitivity)
            if step - 1 in kept:
                later = self.adjoint.sensitivity()
        if not noise.any():
            return Instanton(noise[:0], steps, states[::-1], [], 1.0)
        gain = float(np.linalg.norm(noise) / (np.linalg.norm(gradient) or np.inf))
        for sensitivity in sensitivities:
            sensitivity.scale(gain)
        alignment = float(np.vdot(unit(gradient), unit(noise)))
        path = noise[:end].copy(), steps, states[::-1], sensitivities[::-1]
        calm, calm_sums = self._calm(steps)
        start = self._states["A"]
        if max((x - start).norm() for x in calm) <= _STILL * (states[0] - start).norm():
            calm = []
        return Instanton(*path, alignment, np.array([sums, calm_sums]), gain, calm)

    def _calm(self, steps: np.ndarray) -> tuple[list[Vec], np.ndarray]:
        """The path with no noise at these steps, and its row of `Instanton.window`."""
        end, size, calm = int(steps[-1]), self._stepper.size, []
        for first, states in self._paths.backward(np.zeros(self._shape), end):
            if first == end:
                sums = self._sums(states[0], end)
            within = steps[(first <= steps) & (steps < first + len(states))]
            calm += [self._stepper.unpack(states[n - first, :size]) for n in within[::-1]]
        return calm[::-1], sums

    def _sums(self, stored: np.ndarray, end: int) -> np.ndarray:
        """A row of `Instanton.window`, from a path's state at the step `end`."""
        if (length := self._paths.target.window) == 1:
            return np.zeros(1)
        sums = running_sums(stored[self._stepper.size :], length, end)[:-1]
        return np.asarray(sums - sums[0]) / length

    def _knots(self, noise: np.ndarray) -> np.ndarray:
        """Steps to keep: half of them even in time, and half in the noise spent."""
        spent = np.concatenate([[0.0], np.cumsum((noise**2).sum(axis=1))])
        progress = np.linspace(0, 1, len(spent)) + spent / (spent[-1] or 1.0)
        count = np.clip(_KNOT_BYTES // (16 * self._states["A"].getSize()), 16, _MOST_KNOTS)
        return np.unique(np.searchsorted(progress, np.linspace(0, progress[-1], count)))


def unit(vector: np.ndarray) -> np.ndarray:
    scaled = vector / (abs(vector).max() or 1.0)
    return scaled / (np.linalg.norm(scaled) or 1.0)


def _is_among(noise: np.ndarray, routes: list[np.ndarray]) -> bool:
    return any(np.vdot(unit(noise), unit(route)) > _SAME_ROUTE for route in routes)
