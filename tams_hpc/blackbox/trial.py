"""A few steps of a black box on one rank, which show whether a run of it would be right.

A model with slow steps is called at most 40 times. A quick one gets more where they tell more.
"""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import ModelError
from .state_files import size_of
from .stores import StoredState
from .trial_paths import PATH, WINDOW, Step, Steps, TrialPaths
from .walker import Conditions, Walker, names_in

_SEARCH_SECONDS, _SEARCH_STEPS, _SLOW_SEARCH = 2.0, 20_000, 16
"""How long a quick model, and for how many steps a slow one, is searched for signs of its noise."""
_BRANCHES, _REPEATS, _STARTS = 4, 5, 9
ROUNDS = 7
"""A test that a die passes at most one time in four is passed so often before it counts."""
_LARGEST_MEMORY = 2**24
_LATER = 0.618, 0.236, 0.999
"""Shares of the horizon, at which a step is compared with the first."""


class Finding(NamedTuple):
    passed: bool
    detail: str


class Branch(NamedTuple):
    """A path from the trial's one origin, on the noise with this number."""

    noise: int
    steps: Steps


class Trial(TrialPaths):
    """Constructing it takes no step. `findings` does, and raises if one fails.

    Args:
        clones: Whether the job's method goes on from saved states.
    """

    def __init__(
        self, conditions: Conditions, last_step: int, clones: bool, folder: Path, stack: ExitStack
    ) -> None:
        super().__init__(conditions, last_step, folder, stack)
        self._clones, self._at_last = clones, stack.enter_context(ExitStack())
        self._start: StoredState | None = None
        self._start_value: float | None = None
        self._jitter, self._is_seamless = 0.0, True

    @cached_property
    def first(self) -> Step:
        """The first step that the model takes, which shows its habits."""
        return self._first_step()

    def findings(self) -> Iterator[tuple[str, Finding]]:
        """The checks by name. They build on each other, so none follows one that has failed."""
        self._explore()
        checks = {"coordinate": self._on_coordinate, "seed": self._on_seed}
        checks |= {"restart": self._on_restart, "repeating": self._on_repeating}
        for name, check in checks.items():
            yield name, (finding := check())
            if not finding.passed:
                return

    def start_values(self) -> list[float]:
        """The coordinates of a few starts. A program has one only after a step, maybe a far one."""
        value, target = self.first.coordinate, self.conditions.target
        if self._start_value is None:
            for noise in range(1, _STARTS):
                if target.sign * value > target.height and not target.earliest:
                    value = self._path(noise, 1)[0].coordinate
            return [value]
        walker, values, begun = self._walker_in_use(), [self._start_value], time.monotonic()
        while len(values) < _STARTS and time.monotonic() - begun < _SEARCH_SECONDS / 4:
            with self._explaining(0):
                values.append(walker.start(self._noise_of(0, start=len(values))))
                walker.leave()
        return values

    def is_timed(self) -> bool | None:
        """Whether the same step gives another coordinate at a later time; None if unknown."""
        if not self.conditions.behaviour.repeats:
            return None
        now, later = self._branches[0].steps[0].coordinate, map(self._step_at, self._later_steps())
        for value in later:
            if value is None:
                return None
            if not math.isclose(value, now, rel_tol=1e-11, abs_tol=10 * self._jitter):
                return True
        return False

    def probe(self, names: Collection[str] | None = None) -> dict[str, float]:
        """Coordinates that tell this model from an edited one: these, or all that can be had.

        They are single steps, since a chaotic model's path differs on another processor.
        """
        steps = self._opening_steps()
        found = {f"step {n}": each.coordinate for n, each in enumerate(steps, 1)}
        later = self._probed_steps()
        if names is not None:
            later = [int(name.split()[-1]) for name in names if name.startswith("step from")]
        if later and self._start is None:
            self._keep_start()
        values = {f"step from {n}": self._step_at(n) for n in later}
        return found | {name: value for name, value in values.items() if value is not None}

    def steady_probe(self) -> dict[str, float]:
        """The `probe`, if it is the same each time."""
        if not self.conditions.behaviour.repeats:
            return {}
        one = self.probe()
        if (
            self.conditions.behaviour.is_exact and self._is_seamless
        ):  # the check of restarts has shown it
            return one
        other = {f"step {n}": each.coordinate for n, each in enumerate(self._path(0, 2), 1)}
        common = one.keys() & other.keys()
        return one if all(abs(one[n] - other[n]) <= self.resolution / 10 for n in common) else {}

    def entry_names(self) -> list[str]:
        """The names of the numbers that a score is learned from."""
        names = list[str]()
        self._path(0, 1, look=lambda walker: names.extend(names_in(walker.features())))
        return names

    @property
    def first_branch(self) -> list[float]:
        """The coordinate by which format version 2 knew a model, if it can be had."""
        return [self._branches[0].steps[0].coordinate]

    @property
    def is_mended(self) -> bool:
        """Whether the model would have been run wrongly up to format version 2."""
        return False

    @property
    def resolution(self) -> float:
        """The least change of a coordinate that is no rounding."""
        return 1e-4 * self._scale + 1e-9 * max(map(abs, self._seen))

    @abstractmethod
    def _on_own_noise(self) -> Finding:
        """The verdict on a model whose steps do not repeat."""

    def _first_step(self) -> Step:
        def look(walker: Walker) -> None:
            self.has_score = walker.has_score
            walker.diagnostics()
            if walker.has_score:
                walker.score(1)

        self._keep_start()
        return self._path(0, 1, keep={1}, look=look)[0]

    def _keep_start(self) -> None:
        walker = self._walker_in_use()
        with self._explaining(0):
            self._start_value, self._start = walker.start(self._noise_of(0)), walker.keep()
            walker.leave()

    def _origin(self) -> tuple[StoredState | None, int]:
        """The state from which the branches go, or None for the start, and its step."""
        return self._start, 0

    def _branch(self, noise: int, length: int, **how: Any) -> Branch:
        """A branch on a new model, so that a model which remembers its past still repeats."""
        origin, n = self._origin()
        steps = self._path(noise, length, origin, n, is_clone=True, is_fresh=True, **how)
        return Branch(noise, steps)

    def _long_branch(self, noise: int, length: int) -> Branch:
        """The first of two branches that are searched for a sign of noise."""
        return self._branch(noise, length)

    def _explore(self) -> None:
        """Take branches on different noises until they part, and then some of them again."""
        self._seen.add(self.first.coordinate)
        n, before, begun = self._origin()[1], self.calls, time.monotonic()
        self._branches = [self._branch(noise, 1, keep={n + 1}) for noise in range(_BRANCHES)]
        self._parted = _parting(self._branches, lambda step: step.coordinate)
        self._differs = bool(_parting(self._branches, lambda step: step.digest))
        self._longest, room = 1, self._last_step - n
        for noise in count(_BRANCHES, 2):
            length = min(6 * self._longest, room)
            steps, seconds = self.calls - before + 2 * length, time.monotonic() - begun
            has_time = self._is_quick and steps < _SEARCH_STEPS and seconds < _SEARCH_SECONDS
            if self._parted or not (steps <= _SLOW_SEARCH or has_time):
                break
            one = self._long_branch(noise, length)
            pair = [one, self._branch(noise + 1, length, beside=one.steps)]
            self._parted = _parting(pair, lambda step: step.coordinate)
            self._differs |= bool(_parting(pair, lambda step: step.digest))
            self._longest = length
        self._scale = max(self._seen) - min(self._seen)
        self._judge_repeating()

    def _judge_repeating(self) -> None:
        """A die may show the same face again by chance, so its throws are repeated more often."""
        firsts = [each.steps[0] for each in self._branches]
        is_rich = len({each.coordinate for each in firsts}) == _BRANCHES
        pair = self._parted or self._branches[:2]
        repeats = is_exact = True
        self._jitter, begun = 0.0, self.calls
        for _ in range(1 if is_rich or not self._parted else _REPEATS):
            for branch in pair:
                again = self._branch(branch.noise, len(branch.steps)).steps
                self._jitter = max(self._jitter, distance(again, branch.steps))
                is_exact &= [s.digest for s in again] == [s.digest for s in branch.steps]
                if not (repeats := self._agree(again, branch.steps) and repeats):
                    break
            after_another = self.calls - begun + 2 * len(pair[0].steps)
            if not repeats or (after_another > 2 * _REPEATS and not self._is_quick):
                break
        self._is_rich = is_rich
        repeats &= bool(self._parted) or is_exact or not self._differs
        self._note(repeats=repeats, is_exact=repeats and is_exact)

    def _on_coordinate(self) -> Finding:
        if len(self._seen) == 1 and not self.has_score:
            return Finding(
                False,
                f"the coordinate never moves: it is {self.first.coordinate:.12g} after each of "
                f"{self.calls:,} steps. {self._coordinate_remedy}{self._if_late}",
            )
        is_whole = self._longest == self._last_step - self._origin()[1] and self._is_quick
        if is_whole and self._differs and not (self._parted or self.has_score):
            return Finding(
                False,
                "the coordinate does not follow the state: on paths whose states differ, it is "
                f"the same at every step up to the horizon. {self._coordinate_remedy}",
            )
        return Finding(True, "it moves with the state")

    _coordinate_remedy = "Let it measure how far the state has come toward B"

    _if_memoryless = ""

    def _on_seed(self) -> Finding:
        if not self.conditions.behaviour.repeats:
            return Finding(True, "the model has noise of its own")
        is_parted = self._parted and distance(*(b.steps for b in self._parted)) > 10 * self._jitter
        if is_parted or (self._differs and self.conditions.behaviour.is_exact):
            return Finding(True, "another seed gives another path")
        if not self._clones:
            paths = (self._path(0, 1, start=number)[0] for number in range(1, _STARTS))
            if any(each[:2] != self.first[:2] for each in paths):
                return Finding(True, "the steps have no noise, but the starts are drawn")
        return Finding(
            False,
            "the seed does not matter: all paths from one state were the same. So clones never "
            "part, and a fixed seed of the model's own would make the error bar false. Let it draw "
            "its noise from the seed that it is given or, if it is chaotic and has no noise, "
            'perturb its state with that. If only its start is random, use method = "monte_carlo"'
            + self._if_late,
        )

    @property
    def _if_late(self) -> str:
        """The remedy for a sound model that was not followed far enough to show its noise."""
        if self._longest >= self._last_step - self._origin()[1]:
            return ""
        return (
            f". The trial followed it for {self._longest:,} steps from the start; if its noise "
            "comes only later, or seldom, start later or let each step cover more time"
        )

    def _on_restart(self) -> Finding:
        if self.conditions.behaviour.repeats and (n := self._broken_restart()) is not None:
            return Finding(
                False,
                f"a restart does not continue the path: from its saved state at time "
                f"{self.conditions.clock.at(n):g}, the model went another way than it had on the "
                "same noise. It remembers something outside its state, or saving that loses a part "
                "of it. Clones would lack that; keep all its memory in the state, with all its "
                "digits, and none of it in an array that the model holds too",
            )
        if not self.conditions.behaviour.repeats:
            return Finding(True, "steps that never repeat cannot be compared")
        if self._ignores_state():
            return Finding(
                False,
                "a restart does not continue the path: two different states led to the same next "
                f"one. The model must go on from the state that it is given{self._if_memoryless}",
            )
        return Finding(True, "a saved state continues the path")

    def _on_repeating(self) -> Finding:
        if self.conditions.behaviour.repeats:
            return Finding(True, "the same seed gives the same path")
        return self._on_own_noise()

    def _on_memory_in(self, files: list[Path]) -> Finding | None:
        """A failure, if a step does repeat once these files have their old content again."""
        files = [each for each in files if size_of(each) < _LARGEST_MEMORY]
        (origin, n), last = self._origin(), None
        for _ in range(3 if self._is_rich else ROUNDS):
            before = {path: _content(path) for path in files}
            value = self._path(0, 1, origin, n, is_clone=True)[0].coordinate
            # A log only grows, and nothing is touched that the model has not just replaced.
            written = [path for path, then in before.items() if not _content(path).startswith(then)]
            if not written or value == last:
                return None
            for path in written:
                path.write_bytes(before[path])
            if (last := self._path(0, 1, origin, n, is_clone=True)[0].coordinate) != value:
                return None
        return Finding(
            False,
            f"a step depends on {written[0].name}, which the step before has written. Paths would "
            "get each other's past. Keep all the model's memory in its state, and if that is a "
            "file, write a new one in each step",
        )

    def _unbroken_path(self, length: int, look: Callable[[Any], None] | None = None) -> Steps:
        """A path of the user's own object in a plain loop, with a few of its states saved."""
        places = {min(2, length - 1)}
        if length > PATH:
            places |= {int(share * length) for share in (0.25, 0.5, 0.75, 0.9)}
        steps = self._path(0, length, keep=places, is_fresh=True, is_strict=True, look=look)
        return self._measured(steps)

    def _measured(self, steps: Steps) -> Steps:
        """Return `steps`, and let their usual change count toward the scale."""
        changes = np.abs(np.diff([each.coordinate for each in steps]))
        self._scale = max(self._scale, float(np.median(changes)) if len(changes) else 0.0)
        return steps

    @cached_property
    def _unbroken(self) -> Steps:
        return self._unbroken_path(min(self._last_step, PATH))

    def _broken_restart(self, path: Steps | None = None) -> int | None:
        """The first step of the `_unbroken` path from which our way of running it goes astray."""
        path = path or self._unbroken
        states = {0: None} | {n: each.state for n, each in enumerate(path[:-1], 1) if each.state}
        for n, state in states.items():
            expected = path[n : n + (WINDOW if n else 2)]
            once = self._window(len(expected), state, n)
            self._is_seamless &= not distance(once, expected)
            if self._agree(once, expected) and _have_same_numbers(once, expected, once):
                continue
            again = self._window(len(expected), state, n)
            if self._agree(once, again):
                if not (self._agree(once, expected) and _have_same_numbers(once, expected, again)):
                    return n
            elif n or self._start_value is None:  # else only its start is drawn in its own way
                self._note(repeats=False, is_exact=False)
                break
        return None

    def _window(self, length: int, state: StoredState | None, n: int) -> Steps:
        return self._path(0, length, state, n, is_fresh=True, is_strict=True, is_copied=True)

    def _ignores_state(self) -> bool:
        """Two walks may meet at a wall, so it takes the same on several noises."""
        n, pair = self._origin()[1] + 1, _parting(self._branches, lambda step: step.coordinate)
        if pair is None or n >= self._last_step:
            return False
        for noise in range(12 if self._is_quick else 3):
            one, other = (self._path(noise, 1, each.steps[0].state, n)[0] for each in pair)
            if one.coordinate != other.coordinate or (
                self.conditions.behaviour.is_exact and one.digest != other.digest
            ):
                return False
        return True

    def _agree(self, steps: Steps, others: Steps) -> bool:
        """Whether an error of this size in each window stays a hundredth of a step's change."""
        share = np.clip(0.01 * WINDOW / self._last_step, 1e-7, 1e-3)
        return distance(steps, others) <= share * self._scale + 1e-12 * max(map(abs, self._seen))

    def _opening_steps(self) -> Steps:
        """The first two steps from the start, on the first noise."""
        return self._path(0, 2)

    def _later_steps(self) -> list[int]:
        return sorted({int(share * self._last_step) for share in _LATER} - {0})

    def _probed_steps(self) -> list[int]:
        return self._later_steps()[-1:]

    def _step_at(self, n: int) -> float | None:
        """The coordinate after a step from the start, as if that lay at step `n`."""
        try:
            return self._path(0, 1, self._start, n, delay=n, is_clone=True)[0].coordinate
        except ModelError:  # a model may refuse a time that its state does not have
            return None


def _parting(branches: list[Branch], what: Callable[[Step], object]) -> list[Branch] | None:
    """The first branch and one that differs from it, both cut off where they do."""
    first = branches[0]
    for other in islice(branches, 1, None):
        for length, (a, b) in enumerate(zip(first.steps, other.steps, strict=False), 1):
            if what(a) != what(b):
                return [each._replace(steps=each.steps[:length]) for each in (first, other)]
    return None


def _content(path: Path) -> bytes:
    with suppress(OSError):
        return path.read_bytes()
    return b""


def distance(steps: Steps, others: Steps) -> float:
    return max(abs(a.coordinate - b.coordinate) for a, b in zip(steps, others, strict=False))


def _have_same_numbers(steps: Steps, expected: Steps, again: Steps) -> bool:
    """Whether two paths have the same states, which may show in the coordinate only much later.

    Counts are left out, and so is what differs even `again`, such as a timing.
    """
    rows = [[each.numbers for each in path[: len(steps)]] for path in (steps, expected, again)]
    if (
        len({getattr(row, "shape", None) for each in rows for row in each}) > 1
        or len(set(map(len, rows))) > 1
    ):
        return True
    found, wanted, repeated = (
        np.nan_to_num(np.array(each, float), posinf=0, neginf=0) for each in rows
    )
    room = 1e-3 * np.ptp(wanted, axis=0) + 1e-6 * np.abs(wanted).max(initial=0.0)
    counts = (found == repeated) & (wanted != np.round(wanted))
    return not (counts & (np.abs(found - wanted) > room)).any()
