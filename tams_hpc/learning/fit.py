"""Fitting a committor to paths: a linear probit, with bumps if cross-validation wants them."""

import warnings
from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
import scipy  # which loads `cluster` only when it is used
from scipy.linalg import cho_factor, cho_solve
from scipy.special import log_ndtr, ndtr

from ..stepping.engine import UnlearnableError
from .committor import KNOTS, Committor, Paths, Shapes, knots_of
from .examples import RISE, Examples, examples_of, has_many_tries
from .features import Features, spreads_of

_LOG_ROOT_OF_TWO_PI = np.log(2 * np.pi) / 2
_FREE = 1e-3
"""The share of the penalty on sizes that the constant bears."""
_LEAST = 1.0
"""The least penalty on a change, which holds a knot that has few examples."""
_HALVINGS = 12

Equations = tuple[np.ndarray, np.ndarray]
"""The matrix and the right-hand side of a least-squares problem."""


class Penalty(NamedTuple):
    """The penalty on the square of each coefficient, and of its change from knot to knot.

    A change counts for less the nearer it is to the horizon, where all chances fall to zero.
    """

    size: float
    change: float

    def matrix(self, width: int) -> np.ndarray:
        changes, weights = np.diff(np.eye(KNOTS), axis=0), np.linspace(0, 1, KNOTS)[1:] ** 4
        in_time = changes.T * np.maximum(self.change * weights, _LEAST) @ changes
        sizes = np.diag([_FREE, *np.ones(width - 1)])
        return np.kron(self.size * np.eye(KNOTS), sizes) + np.kron(in_time, np.eye(width))


class Design:
    """The linear map from a committor's coefficients to the indices of some points.

    Stronger noise divides the index, as it does exactly for a linear model.
    """

    def __init__(
        self,
        shapes: Shapes,
        features: np.ndarray,
        steps: np.ndarray,
        noise_scale: np.ndarray,
        last_step: int,
    ) -> None:
        values, (knots, shares) = shapes.values(features), knots_of(steps, last_step)
        values /= noise_scale[:, np.newaxis]
        both = np.hstack([values * (1 - shares[:, np.newaxis]), values * shares[:, np.newaxis]])
        self._width, self._count = shapes.size, len(steps)
        self._blocks = [
            (slice(k * self._width, (k + 2) * self._width), rows, both[rows])
            for k in range(KNOTS - 1)
            if len(rows := np.flatnonzero(knots == k))
        ]

    def indices(self, coefficients: np.ndarray) -> np.ndarray:
        out = np.empty(self._count)
        for columns, rows, block in self._blocks:
            out[rows] = block @ coefficients.ravel()[columns]
        return out

    def equations(self, targets: np.ndarray, weights: np.ndarray) -> Equations:
        """The equations for the coefficients whose indices come closest to `targets`."""
        matrix, right = np.zeros((KNOTS * self._width,) * 2), np.zeros(KNOTS * self._width)
        for columns, rows, block in self._blocks:
            rooted = block * np.sqrt(weights[rows, np.newaxis])
            matrix[columns, columns] += rooted.T @ rooted
            right[columns] += (weights * targets)[rows] @ block
        return matrix, right

    def improved(
        self, coefficients: np.ndarray, labels: np.ndarray, weights: np.ndarray, penalty: np.ndarray
    ) -> np.ndarray:
        """The coefficients after one step toward the least penalized, weighted `losses`."""
        targets, curvatures = linearized(self.indices(coefficients), labels)
        step = solved(self.equations(targets, weights * curvatures), penalty) - coefficients

        def total(trial: np.ndarray) -> float:
            cost = trial.ravel() @ penalty @ trial.ravel() / 2
            return float(weights @ losses(self.indices(trial), labels) + cost)

        before = total(coefficients)
        for _ in range(_HALVINGS):
            if total(coefficients + step) <= before:
                return np.asarray(coefficients + step)
            step /= 2
        return coefficients


def solved(equations: Equations, penalty: np.ndarray) -> np.ndarray:
    """The coefficients, a row for each knot."""
    try:
        factors = cho_factor(equations[0] + penalty, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise UnlearnableError("its fit broke down on the values of the features") from None
    return np.asarray(cho_solve(factors, equations[1], check_finite=False)).reshape(KNOTS, -1)


def losses(indices: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The cross-entropy of the chances Φ(`indices`) against labels between zero and one."""
    return np.asarray(-labels * log_ndtr(indices) - (1 - labels) * log_ndtr(-indices))


def linearized(indices: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertex and the curvature of the parabola that matches each of the `losses`."""
    density = -(indices**2) / 2 - _LOG_ROOT_OF_TWO_PI
    up, down = np.exp(density - log_ndtr(indices)), np.exp(density - log_ndtr(-indices))
    curvatures = labels * up * (up + indices) + (1 - labels) * down * (down - indices)
    curvatures = np.maximum(curvatures, 1e-300)
    return indices + (labels * up - (1 - labels) * down) / curvatures, curvatures


_BUMPS, _NEIGHBOUR, _MEANS_ROUNDS = 32, 3, 8
_PENALTIES = [Penalty(size, change) for change in (1e5, 1e4, 1e3, 100) for size in (3, 0.3, 0.03)]
_AS_GOOD = 1.005
"""The factor on the least loss within which the simplest fit is taken."""
_MANY_FEATURES, _CLEARLY_BETTER = 8, 1.03
"""The features above which bumps must lower the loss by this factor. They also fit the pilots' own
lineages there, which the folds share: that gains 1% or 2% even where the truth is linear."""
_FIRST_PENALTY = Penalty(0.3, 1e3)
_FOLDS = 3
_PASSES, _SWEEPS = 3, 5
_TRUST = 5.0
"""The most that a label counts for in one sweep, as a multiple of what the fit expects."""


def fitted(
    features: Features, sets: Sequence[Paths], guesses: Sequence[np.ndarray], most_examples: int
) -> Committor:
    """`guesses` has an index for each point of each set, at the scale of its own noise.

    Each pass draws its examples, and its bumps, by the fit of the pass before.
    """
    last_step, penalty = features.event[-1], _FIRST_PENALTY
    for number in range(_PASSES):
        one_try = has_many_tries(sets[0], guesses[0], last_step)
        examples = examples_of(sets, guesses, one_try, most_examples)
        problem = _Problem(_shapes(features, examples.features), examples, last_step)
        coefficients = problem.swept(penalty)
        if number == _PASSES - 1:
            problem, penalty = problem.chosen(coefficients)
            coefficients = problem.swept(penalty)
        committor = Committor(problem.shapes, coefficients, last_step, one_try)
        guesses = [committor.indices(paths) for paths in sets] if number < _PASSES - 1 else ()
    return committor


class _Problem:
    """The regression on some examples, whose labels and weights follow from the fit so far."""

    def __init__(self, shapes: Shapes, examples: Examples, last_step: int) -> None:
        self.shapes, self._examples, self._last_step = shapes, examples, last_step
        self._design = Design(shapes, *examples[:3], last_step)
        later = examples.later_features, examples.later_steps
        self._at_stops = Design(
            shapes, *later, examples.noise_scale[examples.are_stopped], last_step
        )

    def swept(self, penalty: Penalty) -> np.ndarray:
        """The coefficients, from those that come closest to the examples' guesses."""
        guesses, matrix = self._examples.guesses, penalty.matrix(self.shapes.size)
        coefficients = solved(self._design.equations(guesses, np.ones(len(guesses))), matrix)
        for _ in range(_SWEEPS):
            coefficients = self._design.improved(coefficients, *self._labels(coefficients), matrix)
        return coefficients

    def chosen(self, coefficients: np.ndarray) -> tuple["_Problem", Penalty]:
        """The fit with the shapes and penalty that best predict segments which were left out."""
        (labels, weights), folds = self._labels(coefficients), self._examples.groups % _FOLDS
        guesses = self._design.indices(coefficients)
        targets, curvatures = linearized(guesses, labels)
        trials: list[tuple[float, _Problem, Penalty]] = []
        for shapes in self.shapes.without_bumps(), self.shapes:
            problem = _Problem(shapes, self._examples._replace(guesses=guesses), self._last_step)
            design, totals = problem._design, np.zeros(len(_PENALTIES))
            for fold in range(_FOLDS):
                out = folds == fold
                equations = design.equations(targets, weights * curvatures * ~out)
                for number, penalty in enumerate(_PENALTIES):
                    indices = design.indices(solved(equations, penalty.matrix(shapes.size)))
                    totals[number] += weights[out] @ losses(indices[out], labels[out])
            trials += zip(totals.tolist(), repeat(problem), _PENALTIES, strict=False)
        least, linear = min(trial[0] for trial in trials), trials[: len(_PENALTIES)]
        least_linear = min(trial[0] for trial in linear)
        if len(self.shapes.shift) > _MANY_FEATURES and least_linear < _CLEARLY_BETTER * least:
            least, trials = least_linear, linear
        return next(trial[1:] for trial in trials if trial[0] <= _AS_GOOD * least)

    def _labels(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A label is zero or about `RISE` times its example's chance, which sets its weight."""
        labels = self._examples.hits.astype(float)
        labels[self._examples.are_stopped] = ndtr(self._at_stops.indices(coefficients))
        chances = np.maximum(ndtr(self._design.indices(coefficients)), self._examples.floors)
        expected = np.minimum(RISE * chances, 1.0)
        return np.minimum(labels, _TRUST * expected), 1 / expected


def _shapes(features: Features, sample: np.ndarray) -> Shapes:
    """Shapes with bumps at the k-means of a `sample` of the features."""
    shift, (spreads, varies) = sample.mean(axis=0), spreads_of(sample)
    scale = np.divide(1.0, spreads, out=np.zeros(len(shift)), where=varies)
    metric = np.ones(len(shift))
    if len(features.modes):  # a POD coordinate of little variance is to count for little
        of_state = spreads[features.of_event :]
        metric[features.of_event :] = (of_state / (of_state.max() or 1.0)) ** 2
    points = ((sample - shift) * scale * np.sqrt(metric))[:: -(-len(sample) // 3000)]
    centres = _means(points)
    gaps = np.sort(((centres[:, np.newaxis] - centres) ** 2).sum(axis=2), axis=1)
    widths = gaps[:, min(_NEIGHBOUR, len(centres) - 1)]
    unweighted = centres[widths > 0] / np.sqrt(np.where(metric > 0, metric, 1.0))
    return Shapes(shift, scale, metric, unweighted.T.ravel(), 0.5 / widths[widths > 0])


def _means(points: np.ndarray) -> np.ndarray:
    """The k-means of `points`, from first centres that are each the farthest from those before."""
    chosen, gaps = [0], np.full(len(points), np.inf)
    for _ in range(_BUMPS - 1):
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen += [int(gaps.argmax())] if gaps.max() > 0 else []
    with warnings.catch_warnings(action="ignore"):  # of a cluster that has lost all its points
        return np.asarray(scipy.cluster.vq.kmeans2(points, points[chosen], _MEANS_ROUNDS)[0])
