"""Looking for the routes to B that the search has missed, in a way that needs no score.

Plain paths in a raised noise reach B by every route. Their hits are taken in order of how little
the known routes explain them. Each is stripped of the noise that does not help it, and improved
until it is a known route, or a new one. So a route is judged by its |z|, not by how often it
shows in the raised noise. A random start counts as a part of the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..errors import survivable
from ..stepping.noise import CHECK_STREAM, Noise
from .forced import ForcedPaths
from .moments import moved, overlaps
from .search import NEGLIGIBLE, InstantonSearch, unit

MOST_ROUTES = 32
_NEAR = 2.5
"""A known route θ covers a noise z that just reaches B if θ·z is at most this far below |θ|²."""
_ROUGHLY, _CLOSELY = 0.8, 0.95
"""The bounds on the cosine that this calls for."""
_ROUNDS, _ALIGNED = 20, 0.999
_EASIER = 0.98
_FAR_START, _MATTERS = 3.0, 6.0
"""A hurried copy with such a |z|² in its start, and at most so much more in all, needs a push of
its own."""
_OWN_START = 1.0
"""A route whose start has a larger |z|² than this rests on an unusual start."""
_MOST_UNEXPLAINED, _MOST_CALMINGS, _MOST_CORRECTIONS = 1, 10, 8
_NUDGE, _NUDGES_EACH, _MOST_DIRECTIONS, _GROWTH = 0.3, 25, 160, 1.4
_ANY = Noise(0, 4, CHECK_STREAM)


@dataclass
class Survey:
    """What the hits have shown. Each noise has the `shape` of the paths, and just reaches B.

    Attributes:
        known: The routes of the search, and then those that were found, however unlikely.
        rough: The numbers of those among them along which the adjoint does not lead.
        hurried: The numbers of those that are only another one, hurried to arrive early.
        doubt: Why there may be more, if so.
    """

    known: list[np.ndarray]
    rough: set[int] = field(default_factory=set)
    hurried: set[int] = field(default_factory=set)
    doubt: str = ""

    @property
    def routes(self) -> dict[int, np.ndarray]:
        return {n: each for n, each in enumerate(self.known) if n not in self.hurried}


class Surveyor:
    """Every call is collective over the model's ranks.

    Args:
        is_cheap: Whether thousands of paths can be afforded.
    """

    def __init__(self, paths: ForcedPaths, search: InstantonSearch, is_cheap: bool) -> None:
        self._paths, self._search, self._is_cheap = paths, search, is_cheap
        self._survey, self._failures = Survey([]), survivable(paths.stepper.model.comm.size > 1)

    def survey(self, routes: Sequence[np.ndarray], hits: Sequence[np.ndarray]) -> Survey:
        """`routes` are those of the search, from a fixed start. `hits` are noises that reach B."""
        self._survey = survey = Survey([self._with_start(route) for route in routes])
        explained, unexplained, quiet = np.full(len(hits), -np.inf), 0, 0
        seen = 0  # routes that `explained` allows for
        while quiet < (12 if self._is_cheap else 4) and (explained < np.inf).any():
            for route in survey.known[seen:]:
                shares = [self._match(hit, route)[0] / np.vdot(route, route) for hit in hits]
                explained = np.maximum(explained, shares)
            seen, number = len(survey.known), int(explained.argmin())
            explained[number] = np.inf
            try:
                unexplained += not self._explain(hits[number])
            except self._failures:
                unexplained += 1
            quiet = quiet + 1 if seen == len(survey.known) else 0
            if unexplained > _MOST_UNEXPLAINED:
                survey.doubt = "paths in a raised noise reach B in ways that no route explains"
                break
            if len(survey.routes) > (MOST_ROUTES if self._is_cheap else MOST_ROUTES // 4):
                survey.doubt = f"there are over {len(survey.routes) - 1} routes to B"
                break
        return survey

    def has_own_start(self, noise: np.ndarray) -> bool:
        return bool((noise[self._paths.last_step :] ** 2).sum() > _OWN_START)

    def _with_start(self, route: np.ndarray) -> np.ndarray:
        """The route in the shape of the paths, with any start that makes it more likely."""
        noise = np.pad(route, ((0, self._paths.shape[0] - len(route)), (0, 0)))
        if self._paths.shape[0] == self._paths.last_step:
            return noise
        try:
            if (found := self._reaching(unit(noise), float(np.linalg.norm(noise)))) is not None:
                return self._search.descend(found, lambda _: False, 2 * _ROUNDS, _ALIGNED)
        except self._failures:  # the hits will show what the start does
            pass
        return noise

    def _explain(self, hit: np.ndarray) -> bool:
        """Whether `hit` leads to a route, which is added if it is new."""
        if (fate := self._paths.approach(hit)).margin <= 0:  # it hit by the solver's last digits
            return True
        for _ in range(_MOST_CALMINGS if self._is_cheap else 2):
            normal = unit(self._search.gradient(hit, fate.step))
            push, near = float(np.vdot(normal, hit)), self._nearest(normal, not self._is_cheap)
            found = near if near is not None else self._reaching(normal, push)
            if found is not None or not push or (calmer := self._calmer(hit, fate.step)) is None:
                break
            hit, fate = calmer, self._paths.approach(calmer)
        is_smooth = found is not None and self._leads(hit, found, push)
        if found is not None and is_smooth:
            if near is None:
                found = self._search.descend(found, self._is_known, _ROUNDS, _ALIGNED)
        elif (found := self._by_sampling(hit, fate.step)) is None:
            return False
        if not self._is_known(found) and not self._is_hurried(found):
            self._add(self._unhurried(found, is_smooth), is_smooth)
        self._add(found, is_smooth)
        return True

    def _add(self, noise: np.ndarray, is_smooth: bool) -> None:
        survey = self._survey
        if self._is_known(noise):
            return
        least = min((np.vdot(each, each) for each in survey.known), default=np.inf)
        if self._is_hurried(noise):
            survey.hurried.add(len(survey.known))
        elif not is_smooth and np.vdot(noise, noise) < least + NEGLIGIBLE:
            survey.rough.add(len(survey.known))
        survey.known.append(noise)

    def _unhurried(self, noise: np.ndarray, is_smooth: bool) -> np.ndarray:
        """The route of `noise` with more time, if that makes it easier.

        A descent cannot put the entry into B off by whole steps, so it keeps an early hit early.
        """
        paths, steps = self._paths, self._paths.last_step
        while not self.has_own_start(noise) and (end := paths.approach(noise).step) < steps:
            later = np.vstack([moved(noise[:steps], steps, min(end, steps - end)), noise[steps:]])
            if (found := paths.just_enough(later, 1e-2)) is None:
                break
            if is_smooth:
                found = self._search.descend(found, lambda _: False, _ROUNDS, _ALIGNED)
            else:
                found = self._by_sampling(found, paths.approach(found).step)
            if found is None or np.vdot(found, found) > _EASIER * np.vdot(noise, noise):
                break
            noise = found
        return noise

    def _calmer(self, hit: np.ndarray, step: int) -> np.ndarray | None:
        """A weaker `hit`, brought back into B by Newton's method. A small B is easy to pass by.

        It must not enter B much before the `step` of `hit`, or it may have changed its route.
        """
        for kept in 0.6, 0.85:
            noise = kept * hit
            for _ in range(_MOST_CORRECTIONS if self._is_cheap else 2):
                if not -np.inf < (fate := self._paths.attempt(noise)).margin <= 0:
                    break
                slope = self._search.gradient(noise, fate.step)
                move = -1.3 * fate.margin / (np.linalg.norm(slope) or np.inf)
                noise = noise + min(move, np.linalg.norm(noise) / 4) * unit(slope)
            if (fate := self._paths.attempt(noise)).margin > 0 and fate.step > 0.7 * step:
                return noise
        return None

    def _is_hurried(self, noise: np.ndarray) -> bool:
        """Whether `noise` is the end of a known route, and gets easier if it takes its time."""
        steps, length = self._paths.last_step, float(np.linalg.norm(noise))
        is_far = (noise[steps:] ** 2).sum() > _FAR_START
        for route in self._survey.routes.values():
            if is_far and length**2 < np.vdot(route, route) + _MATTERS:
                continue
            # Each copy that is earlier by 1, 2 and so on steps, without its beginning.
            left = np.cumsum((route[:steps] ** 2).sum(axis=1)[::-1])[::-1][1:]
            products = overlaps(noise[:steps], route[:steps])[:steps:-1]
            if not len(left) or np.linalg.norm(route) > length:
                continue
            cosines = products / np.sqrt(np.maximum(left, 1e-6 * np.vdot(route, route)))
            if cosines.max() > _ROUGHLY * np.linalg.norm(noise[:steps]):
                halfway = moved(route[:steps], steps, -(int(cosines.argmax() + 1) // 2))
                halfway = np.vstack([halfway, (route[steps:] + noise[steps:]) / 2])
                if self._paths.attempt(length * unit(halfway)).margin > 0:
                    return True
        return False

    def _leads(self, hit: np.ndarray, route: np.ndarray, push: float) -> bool:
        """Whether `hit`, which has this `push` along `route`, owes its fate to that.

        The adjoint does not see a switch, so it points along the usual route even from a path that
        has passed one. Noises between the two then miss B.
        """
        if push > np.linalg.norm(route) / 2:
            return True
        between = (hit + share * (1.2 * route - hit) for share in (0.5, 0.25, 0.75))
        return all(self._paths.attempt(noise).margin > 0 for noise in between)

    def _by_sampling(self, hit: np.ndarray, step: int) -> np.ndarray | None:
        """The shortest noise near `hit`, by which way random nudges at the edge of B tip it."""
        paths, (rows, width) = self._paths, self._paths.shape
        lags = np.cumsum([0, *np.floor(_GROWTH ** np.arange(60))])
        edges = np.union1d((step - lags).clip(0).astype(int), np.arange(paths.last_step, rows + 1))
        blocks = [(a, b) for a, b in pairwise(edges) if not step <= a < paths.last_step]
        if not self._is_cheap or len(blocks) * width > _MOST_DIRECTIONS:
            return None
        basis = np.zeros((rows, len(blocks)))
        for column, (first, last) in enumerate(blocks):
            basis[first:last, column] = (last - first) ** -0.5
        count, total = _NUDGES_EACH * len(blocks) * width, np.zeros((len(blocks), width))
        noise: np.ndarray | None = hit * paths.least_factor(hit, 1.0, 0.8, 1e-3)
        for attempt in range(3):
            assert noise is not None
            nudges = _ANY.normals(attempt, 0, count * total.size).reshape(count, *total.shape)
            tips = np.array([paths.attempt(noise + _NUDGE * basis @ z).margin > 0 for z in nudges])
            total = total * (attempt > 1) + np.tensordot(tips - tips.mean(), nudges, 1)
            normal = unit(basis @ total)
            noise = self._reaching(normal, float(np.vdot(normal, noise)))
            if noise is None or self._is_known(noise):
                break
        return noise

    def _reaching(self, direction: np.ndarray, guess: float) -> np.ndarray | None:
        """The multiple of `direction` that just reaches B, if one near the length `guess` does."""
        too_little, guess = 0.7 * max(guess, 1.0), max(guess, 1.0)
        for length in guess * 1.3 ** np.arange(8) if direction.any() else ():
            if self._paths.attempt(length * direction).margin > 0:
                factor = self._paths.least_factor(direction, length, too_little, 1e-2)
                return factor * direction if factor else None
            too_little = length
        return None

    def _is_known(self, noise: np.ndarray) -> bool:
        return self._nearest(unit(noise), not self._is_cheap) is not None

    def _nearest(self, direction: np.ndarray, is_rough: bool) -> np.ndarray | None:
        """The copy of a known route, at any moment, that covers this `direction`."""
        for route in self._survey.known:
            (overlap, delay), square = self._match(direction, route), float(np.vdot(route, route))
            least = _ROUGHLY if is_rough else np.clip(1 - _NEAR / square, _ROUGHLY, _CLOSELY)
            if overlap > least * square**0.5:
                if not delay:
                    return route
                steps = self._paths.last_step
                return np.vstack([moved(route[:steps], steps, delay), route[steps:]])
        return None

    def _match(self, noise: np.ndarray, route: np.ndarray) -> tuple[float, int]:
        """The greatest product of `noise` with a copy of `route`, and the delay of that."""
        steps = self._paths.last_step
        if self.has_own_start(route):
            return float(np.vdot(noise, route)), 0
        products = overlaps(noise[:steps], route[:steps])
        best = int(products.argmax())
        delay = best - 2 * steps * (best > steps)
        return float(products[best] + np.vdot(noise[steps:], route[steps:])), delay
