"""Whether the event is a transition: paths that pass the level go on to B once their noise is off.

With the default coordinate and no level in the job, the level is chosen so that they do.
"""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from ..bindings import Vec
from ..errors import InputError, survivable
from ..messages import say
from ..problem.equations import E, Equations
from ..problem.event import require_level
from ..problem.fast_paths import affordable_steps, fastest, variant
from ..problem.starts import hits_in_raised_noise, impatient
from ..scores.coordinate import coordinate_value, reaction_coordinate
from ..stepping.noise import CHECK_STREAM, Noise
from ..stepping.runner import Runner
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.target import Target

_NOISE = Noise(0, 2, CHECK_STREAM)
_RADII = 0.25, 0.18, 0.125, 0.09, 0.06, 0.04
"""The radii of the balls about B that are tried after the usual level, as shares of |B - A|."""
_MARGIN = 1.15
"""The factor by which such a ball is enlarged, since only some of the ways into it are tried."""
_HITS, _HITS_OF_OWN_LEVEL, _SHARE, _SECONDS = 64, 16, 1 / 3, 0.3
_ARRIVED = 0.02
"""A path is at A or at B within this share of the distance between them."""
_HORIZONS, _LEAST_STEPS = 20, 5000
"""A path with no noise gets so many horizons, and at least so many steps, to get there."""
_RARELY_INSIDE = 0.02
_REMEDY = "Give the model a coordinate that says what tipping is, and the job an [event] level"


def with_level(problem: E) -> E:
    """The problem with a level, which is chosen if the job has none, or a refusal. Collective."""
    settings = problem.settings
    if problem.own.coordinate is not None:
        require_level(settings)
    elif not settings.has_level and "B" in problem.states and settings.target.sign > 0:
        level = float(problem.answer("level", partial(_chosen, problem))["level"])
        if level != settings.event.level:
            say(f"the level is {level:g}, since paths may turn back from a lower one")
        return problem.changed(level=level)
    return problem


def on_hits(problem: Equations) -> str | None:
    """A note if paths that pass the job's own level do not go on to B. Collective."""
    if "B" not in problem.states:
        return None

    def compute() -> dict[str, int]:
        trial = _Trial(fastest(problem))
        level, sign = problem.settings.target[:2]
        states = trial.hits(Target(level, sign), _HITS_OF_OWN_LEVEL, 0) or trial.crossing()
        fates = [fate for fate in map(trial.goes_on, states) if fate is not None]
        return {"tried": len(fates), "astray": fates.count(False)}

    found = problem.answer("hits", compute)
    if not found["astray"]:
        return None
    return (
        f"passing the level {problem.settings.event.level:g} is not always a transition: with the "
        f"noise turned off there, {found['astray']} of {found['tried']} trial paths did not go on "
        "to the state B. The probability is that of passing the level; for that of a transition, "
        "put [event] level nearer to B"
    )


def _chosen(problem: Equations) -> dict[str, float]:
    trial, eta = _Trial(fastest(problem)), problem.eta
    usual, highest = problem.settings.event.level, coordinate_value(eta, 1.0, 0.0)
    balls = [(round(coordinate_value(eta, (1 - r) ** 2, r**2), 5), _MARGIN) for r in _RADII]
    for level, margin in (usual, 1.0), *(ball for ball in balls if ball[0] > usual):
        if not eta < level < highest:  # far from A and B, the coordinate tends to η
            continue
        ends = [trial.states[name] for name in "AC" if name in trial.states]
        ways = ends + trial.hits(Target(level), _HITS, 8)
        fates = (trial.goes_on(trial.on_ball(way, level, margin)) for way in ways)
        if next(fates) and all(fate is not False for fate in fates):
            trial.require_occupied(level)
            return {"level": level}
    raise InputError(
        "the job gives no [event] level, and the default coordinate has none from which paths go "
        "on to the state B once their noise is off. Check that B is stable, and that any saddle "
        f"lies between A and B. {_REMEDY}",
        key="event",
    )


class _Trial:
    """Paths toward the level, and on from there in the model at rest. Every call is collective."""

    def __init__(self, problem: Equations) -> None:
        self._problem, self.states, rest = problem, problem.states, problem
        if problem.system.is_timed:
            rest = variant(problem, at_rest=True, forcing={})
        # A kernel of the model's own works out the time itself.
        is_plain = rest.own._parts is not None or not rest.own.is_timed
        self._stepper = stepper = rest.full_stepper() if is_plain else rest.matrix_stepper()
        halves = reaction_coordinate(stepper, self.states["A"], self.states["B"], 0.5)
        self._calm = Runner(stepper, halves, Target(np.inf), None)
        self._weights = problem.system.distance_weights()
        self._steps = affordable_steps(problem, _SECONDS)

    def hits(self, target: Target, wanted: int, least_paths: int) -> list[Vec]:
        """The states in which some paths in a raised noise pass the level."""
        problem, stepper = self._problem, impatient(self._problem.full_stepper())
        paths = int(np.clip(self._steps // problem.settings.last_step, least_paths, 6 * wanted))
        hits = hits_in_raised_noise(
            problem, problem.runner(stepper, target=target), _SHARE, paths * (paths >= 8)
        )
        return [stepper.unpack(hit.state) for hit in islice(hits, wanted)]

    def crossing(self) -> list[Vec]:
        """The first state past the level on the straight line from A to B, if there is one."""
        problem, start, target = self._problem, self.states["A"], self._problem.settings.target
        shares = np.linspace(0.02, 1, 50).tolist()
        line = (start + share * (self.states["B"] - start) for share in shares)
        return list(
            islice((x for x in line if target.sign * problem.coordinate_at(x) > target.height), 1)
        )

    def on_ball(self, toward: Vec, level: float, margin: float) -> Vec:
        """The state at which the default coordinate falls to `level`, from B `toward` another."""
        end, back = self.states["B"], self.states["A"] - self.states["B"]
        way, whole = toward - end, self._product(back, back)
        way.scale((whole / (self._product(way, way) or whole)) ** 0.5)
        radii, cosine = np.linspace(0, 1, 2001), self._product(way, back) / whole
        values = coordinate_value(self._problem.eta, 1 - 2 * cosine * radii + radii**2, radii**2)
        return end + float(margin * radii[np.argmax(np.append(values[:-1], -1) <= level)]) * way

    def goes_on(self, state: Vec) -> bool | None:
        """Whether the path with no noise goes from `state` to B; None if it cannot be run."""
        last_step, stored = self._problem.settings.last_step, self._stepper.pack(state)
        most = max(_HORIZONS * last_step, min(_LEAST_STEPS, 10 * self._steps))
        steps = int(np.clip(self._steps, -(-last_step // 2), most))
        at_start, at_end = (
            coordinate_value(0.5, s**2, (1 - s) ** 2) for s in (_ARRIVED, 1 - _ARRIVED)
        )
        options = SegmentOptions(steps, SaveAt.END, floor=at_start, ceiling=at_end, noise_scale=0.0)
        self._stepper.load(stored)
        first = before = self._calm.coordinate.value(self._stepper)
        for _ in range(-(-most // steps)):
            try:
                _, (now,), (handle,) = self._calm.path(_NOISE, stored, 0, options).points
            except survivable(self._calm.is_collective):
                return None
            stored = self._calm.states(handle)
            self._calm.pool.clear()
            # B need not be quite steady, so it is enough to stay nearer to it than at first.
            is_near = now > max(min(first, 0.9), 0.55)
            if now > at_end or now < at_start or (is_near and now > before - 1e-6):
                break
            before = now
        return bool(is_near)

    def require_occupied(self, level: float) -> None:
        """Refuse a level that the noise keeps paths from, even after they have tipped."""
        problem, stepper = self._problem, self._stepper
        coordinate = reaction_coordinate(stepper, self.states["A"], self.states["B"], problem.eta)
        runner = Runner(stepper, coordinate, Target(np.inf), None)
        steps = min(problem.settings.last_step, self._steps // 2 + 20, 2000)
        values = np.concatenate([[], *self._about_end(runner, steps)])
        tipped = values[values > problem.eta]
        if len(tipped) >= 20 and np.mean(tipped > level) < _RARELY_INSIDE:
            raise InputError(
                "the job gives no [event] level, and the default coordinate has none that suits: "
                f"the noise keeps paths about B below {level:g}, so they would tip uncounted. "
                f"{_REMEDY}",
                key="event",
            )

    def _about_end(self, runner: Runner, steps: int) -> Iterator[np.ndarray]:
        """The coordinate in the second half of some plain paths from B."""
        options = SegmentOptions(steps, SaveAt.PATH, False)
        end = self._stepper.pack(self.states["B"])
        for number in range(int(np.clip(self._steps // (2 * steps), 1, 16))):
            try:
                yield runner.path(_NOISE, end, number, options).points.scores[steps // 2 :]
            except survivable(runner.is_collective):
                return

    def _product(self, first: Vec, second: Vec) -> float:
        return float((self._weights * first).dot(second))
