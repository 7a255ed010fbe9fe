"""Whether the event is a transition: paths that pass the level go on to B once their noise is off.

With the default coordinate and no level in the job, the level is chosen so that they do.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, survivable
from ..model.sde import parts_of
from ..problem.cache import Artifact
from ..problem.equations import Setup
from ..problem.event import require_level
from ..problem.fast_paths import affordable_steps, fastest, variant
from ..problem.starts import impatient, loud_hits
from ..scores.coordinate import coordinate_value, reaction_coordinate
from ..stepping.noise import CHECK_STREAM, Stream
from ..stepping.runner import Runner
from ..stepping.segments import SaveAt, SegmentOptions
from ..stepping.target import Target
from ..system.system import is_timed

_NOISE = Stream(0, 2, CHECK_STREAM)
_RADII = 0.25, 0.18, 0.125, 0.09, 0.06, 0.04
"""After the usual level, those of balls about B with these shares of the distance from A to B."""
_MARGIN = 1.15
"""Such a ball is tried this much larger, since only some of the ways into it are."""
_HITS, _HITS_OF_OWN_LEVEL, _SHARE, _SECONDS = 64, 16, 1 / 3, 0.3
_ARRIVED = 0.02
"""A path is at A or at B within this share of the distance between them."""
_HORIZONS, _LEAST_STEPS = 20, 5000
"""A path with no noise gets so many horizons, and at least so many steps, to get there."""
_RARELY_INSIDE = 0.02
_REMEDY = "Give the model a coordinate that says what tipping is, and the job an [event] level"


def settle_level(setup: Setup) -> None:
    """Give the set-up its level if the job has none, or refuse. Collective."""
    settings = setup.settings
    if setup.own.coordinate is not None:
        require_level(settings)
    elif not settings.has_level and "B" in setup.states and settings.target.sign > 0:
        found = setup.artifact("level", partial(_chosen, setup), *setup.question)
        if (level := float(found.values["level"])) != settings.event.level:
            setup.say(f"the level is {level:g}, since paths may turn back from a lower one")
        for each in setup, setup.twin or setup:
            each.settings = each.settings.with_level(level)


def on_hits(setup: Setup) -> str | None:
    """A note if paths that pass the job's own level do not go on to B. Collective."""
    if "B" not in setup.states:
        return None

    def compute() -> Artifact:
        trial = _Trial(fastest(setup))
        level, sign = setup.settings.target[:2]
        states = trial.hits(Target(level, sign), _HITS_OF_OWN_LEVEL, 0) or trial.crossing()
        fates = [fate for fate in map(trial.goes_on, states) if fate is not None]
        return Artifact(values={"tried": len(fates), "astray": fates.count(False)})

    found = setup.artifact("hits", compute, *setup.question).values
    if not found["astray"]:
        return None
    return (
        f"passing the level {setup.settings.event.level:g} is not always a transition: with the "
        f"noise turned off there, {found['astray']} of {found['tried']} trial paths did not go on "
        "to the state B. The probability is that of passing the level; for that of a transition, "
        "put [event] level nearer to B"
    )


def _chosen(setup: Setup) -> Artifact:
    trial, eta = _Trial(fastest(setup)), setup.eta
    usual, highest = setup.settings.event.level, coordinate_value(eta, 1.0, 0.0)
    balls = [(round(coordinate_value(eta, (1 - r) ** 2, r**2), 5), _MARGIN) for r in _RADII]
    for level, margin in (usual, 1.0), *(ball for ball in balls if ball[0] > usual):
        if not eta < level < highest:  # far from A and B, the coordinate tends to η
            continue
        ends = [trial.states[name] for name in "AC" if name in trial.states]
        ways = ends + trial.hits(Target(level), _HITS, 8)
        fates = (trial.goes_on(trial.on_ball(way, level, margin)) for way in ways)
        if next(fates) and all(fate is not False for fate in fates):
            trial.require_occupied(level)
            return Artifact(values={"level": level})
    raise InputError(
        "the job gives no [event] level, and the default coordinate has none from which paths go "
        "on to the state B once their noise is off. Check that B is stable, and that any saddle "
        f"lies between A and B. {_REMEDY}",
        key="event",
    )


class _Trial:
    """Paths toward the level, and on from there in the model at rest. Every call is collective."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self.states, rest = setup, setup.states, setup
        if is_timed(setup.model):
            rest = variant(setup, replace(setup.settings, forcing={}), at_rest=True)
        # A kernel of the model's own works out the time itself.
        is_plain = parts_of(rest.own) is not None or not is_timed(rest.own)
        self._stepper = stepper = rest.full_stepper() if is_plain else rest.matrix_stepper()
        halves = reaction_coordinate(stepper, self.states["A"], self.states["B"], 0.5)
        self._calm = Runner(stepper, halves, Target(np.inf), None)
        self._weights, self._steps = (
            setup.model.distance_weights(),
            affordable_steps(setup, _SECONDS),
        )

    def hits(self, target: Target, wanted: int, least_paths: int) -> list[PETSc.Vec]:
        """The states in which some loud paths pass the level."""
        setup, stepper = self._setup, impatient(self._setup.full_stepper())
        paths = int(np.clip(self._steps // setup.settings.last_step, least_paths, 6 * wanted))
        hits = loud_hits(setup, setup.runner(stepper, target=target), _SHARE, paths * (paths >= 8))
        return [stepper.unpack(hit.state) for hit in islice(hits, wanted)]

    def crossing(self) -> list[PETSc.Vec]:
        """The first state past the level on the straight line from A to B, if there is one."""
        setup, start, target = self._setup, self.states["A"], self._setup.settings.target
        shares = np.linspace(0.02, 1, 50).tolist()
        line = (start + share * (self.states["B"] - start) for share in shares)
        return list(
            islice((x for x in line if target.sign * setup.coordinate_at(x) > target.height), 1)
        )

    def on_ball(self, toward: PETSc.Vec, level: float, margin: float) -> PETSc.Vec:
        """The state at which the default coordinate falls to `level`, from B `toward` another."""
        end, back = self.states["B"], self.states["A"] - self.states["B"]
        way, whole = toward - end, self._product(back, back)
        way.scale((whole / (self._product(way, way) or whole)) ** 0.5)
        radii, cosine = np.linspace(0, 1, 2001), self._product(way, back) / whole
        values = coordinate_value(self._setup.eta, 1 - 2 * cosine * radii + radii**2, radii**2)
        return end + float(margin * radii[np.argmax(np.append(values[:-1], -1) <= level)]) * way

    def goes_on(self, state: PETSc.Vec) -> bool | None:
        """Whether the path with no noise goes from `state` to B; None if it cannot be run."""
        last_step, stored = self._setup.settings.last_step, self._stepper.pack(state)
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
        setup, stepper = self._setup, self._stepper
        coordinate = reaction_coordinate(stepper, self.states["A"], self.states["B"], setup.eta)
        runner = Runner(stepper, coordinate, Target(np.inf), None)
        steps = min(setup.settings.last_step, self._steps // 2 + 20, 2000)
        values = np.concatenate([[], *self._about_end(runner, steps)])
        tipped = values[values > setup.eta]
        if len(tipped) >= 20 and np.mean(tipped > level) < _RARELY_INSIDE:
            raise InputError(
                "the job gives no [event] level, and the default coordinate has none that suits: "
                f"the noise keeps paths about B below {level:g}, so they would tip uncounted. "
                f"{_REMEDY}",
                key="event",
            )

    def _about_end(self, runner: Runner, steps: int) -> Iterator[np.ndarray]:
        """The coordinate in the second half of some plain paths from B."""
        options, end = (
            SegmentOptions(steps, SaveAt.PATH, False),
            self._stepper.pack(self.states["B"]),
        )
        for number in range(int(np.clip(self._steps // (2 * steps), 1, 16))):
            try:
                yield runner.path(_NOISE, end, number, options).points.scores[steps // 2 :]
            except survivable(runner.is_collective):
                return

    def _product(self, first: PETSc.Vec, second: PETSc.Vec) -> float:
        return float((self._weights * first).dot(second))
